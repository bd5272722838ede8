"""Running rules on problems, with one compilation for each problem."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from tbb_jax import problems as gallery
from tbb_jax._experiments.comparison import Comparison, Run
from tbb_jax._jax import tree
from tbb_jax._result import Result, Status
from tbb_jax._running.budget import DEFAULT_TOL
from tbb_jax.problems import Problem, Quadratic
from tbb_jax.rules import PAPER, Rule, Secant
from tbb_jax.rules._names import as_rule

ProblemLike = Problem | Quadratic | str


def compare(
    problems: Iterable[ProblemLike] | ProblemLike = gallery.PROFILED,
    rules: Mapping[str, Rule | str] | Iterable[Rule | str] = PAPER,
    *,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """Run every rule on every problem. The paper's results need float64.

    Args:
        problems: Each is a `problems.Problem`, a `problems.Quadratic`, or a name in
            `problems.NONLINEAR`, `problems.QP` or `problems.SUITESPARSE`. A name stands for the
            paper's set-up, with the paper's settings. The default is the 21 of its profiles.
        rules: A mapping from labels to rules, or a list of rules and names in `rules.PAPER`.
        progress: Whether to show a progress bar.
        **options: Arguments of the solver, such as `tol`. They override the problems' own.
            Every run stops on the paper's gradient test alone, unless `xtol` is given.

    >>> from tbb_jax import rules
    >>> mine = rules.harmonic(lambda secant: -1 / secant.bb1)
    >>> comparison = compare(["hager"], {"mine": mine, "bb1": "bb1"}, tol=1e-3, progress=False)
    >>> [(run["rule"], run["status"]) for run in comparison.records()]
    [('mine', 'CONVERGED'), ('bb1', 'CONVERGED')]
    """
    from tqdm import tqdm

    if "rule" in options:
        raise TypeError("compare takes rules=[...], not rule")
    labelled = _label(rules)
    chosen = [
        as_problem(p) for p in ([problems] if isinstance(problems, ProblemLike) else problems)
    ]
    _check_names("problems", [problem.name for problem in chosen])

    runs, candidates = [], tuple(labelled.values())
    with tqdm(total=len(chosen) * len(labelled), unit=" runs", disable=not progress) as bar:
        for problem in chosen:
            bar.set_postfix_str(problem.name)
            results, settings = [], {"tol": DEFAULT_TOL, **problem.options, **options}
            settings.pop("rule", None)
            for index in range(len(candidates)):
                result = problem.solve(rule=_OneOf(index, candidates), **settings)
                results.append(jax.device_get(result))
                bar.update()
            for label, result, minimum in zip(labelled, results, _minima(results), strict=True):
                runs.append(_as_run(problem.name, label, result, minimum))
    return Comparison(tuple(runs))


def as_problem(problem: ProblemLike) -> Problem | Quadratic:
    if isinstance(problem, Problem | Quadratic):
        return problem
    if not isinstance(problem, str):
        raise TypeError(
            "each of problems must be a name, a problems.Problem(name, fun, x0) or a "
            f"problems.Quadratic(name, A, b), got {type(problem).__name__}"
        )
    if problem in gallery.NONLINEAR:
        return gallery.paper_setup(problem)
    if problem in gallery.QP:
        return gallery.qp(problem)
    if problem in gallery.SUITESPARSE:
        return gallery.suitesparse(problem)
    raise ValueError(
        f"unknown problem {problem!r}; choose from {', '.join(gallery.NONLINEAR + gallery.QP)}, "
        "or the matrices in problems.SUITESPARSE"
    )


def _label(rules: Any) -> dict[str, Rule]:
    if isinstance(rules, Mapping):
        pairs = [(str(label), rule) for label, rule in rules.items()]
    else:
        single = isinstance(rules, str) or hasattr(rules, "update") or callable(rules)
        pairs = [(str(rule), rule) for rule in ([rules] if single else rules)]
    _check_names("rules", [label for label, _ in pairs])
    return {label: as_rule(rule) for label, rule in pairs}


def _check_names(what: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"{what} must not be empty")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{what} must have different names, but {name!r} is there {count} times")


class _OneOf(NamedTuple):
    """A rule that is chosen at run time, so that all the rules share one compilation."""

    choice: Any
    rules: tuple[Rule, ...]

    def init(self, dtype: DTypeLike) -> list[Any]:
        return [rule.init(dtype) for rule in self.rules]

    def update(self, secant: Secant, state: list[Any]) -> tuple[jax.Array, list[Any]]:
        def branch(index: int) -> tuple[jax.Array, list[Any]]:
            stepsize, new = self.rules[index].update(secant, state[index])
            states = [*state[:index], tree.cast_like(new, state[index]), *state[index + 1 :]]
            return jnp.asarray(stepsize, secant.sy.dtype), states

        branches = [functools.partial(branch, index) for index in range(len(self.rules))]
        return lax.switch(self.choice, branches)


def _minima(results: list[Result]) -> list[int | None]:
    """Number the minima that the converged runs reached, from 0 for the lowest."""
    found: list[Result] = []
    numbers: list[int | None] = [None] * len(results)
    for index, result in sorted(enumerate(results), key=lambda both: _finite(both[1].value) or 0):
        if result.success:
            if not found or _lies_above(result, found[-1]):
                found.append(result)
            numbers[index] = len(found) - 1
    return numbers


def _lies_above(high: Result, low: Result) -> bool:
    """In one convex basin, f(high) − f(low) ≤ ‖∇f(high)‖·‖high − low‖. Does that clearly fail?"""
    a, b = (np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(r.x)]) for r in (high, low))
    distance, rounding = np.linalg.norm(a - b), np.finfo(high.value.dtype).eps ** 0.5
    allowed = 10 * max(high.grad_norm, low.grad_norm) * distance + rounding * abs(low.value)
    return bool(high.value - low.value > allowed and distance > rounding * np.linalg.norm(a))


def _finite(value: jax.Array) -> float | None:
    return float(value) if math.isfinite(value) else None


def _as_run(problem: str, rule: str, result: Result, minimum: int | None) -> Run:
    return Run(
        problem=problem,
        rule=rule,
        status=Status(int(result.status)).name,
        num_steps=int(result.num_steps),
        num_evaluations=int(result.num_evaluations),
        value=_finite(result.value),
        grad_norm=_finite(result.grad_norm),
        minimum=minimum,
    )
