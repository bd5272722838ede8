"""Running solvers on problems. Rules with `update` share one compilation for each problem."""

import inspect
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import optax

from tbb_jax import _checks as checks
from tbb_jax import problems as gallery
from tbb_jax._experiments import bad_steps, optimisers, solvers
from tbb_jax._experiments.comparison import Comparison, Run
from tbb_jax._quadratic.solve import solve_quadratic
from tbb_jax._result import Result, Status
from tbb_jax._running import hosted
from tbb_jax._running.budget import DEFAULT_TOL
from tbb_jax.problems import Problem, Quadratic
from tbb_jax.rules import PAPER

ProblemLike = Problem | Quadratic | str


def compare(
    problems: Iterable[ProblemLike] | ProblemLike = gallery.PROFILED,
    rules: Mapping[str, Any] | Iterable[Any] = PAPER,
    *,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """Run every rule on every problem. The paper's results need float64.

    Args:
        problems: Each is a `problems.Problem`, a `problems.Quadratic`, or a name in
            `problems.NONLINEAR`, `problems.QP` or `problems.SUITESPARSE`. A name stands for the
            paper's set-up, with the paper's settings. The default is the 21 of its profiles.
        rules: A mapping from labels to solvers, or a list of them. A solver is a rule, a name in
            `rules.PAPER`, a dict of the options of `minimize`, or an optax optimiser. Each counts
            the start and every trial point as one evaluation.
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
    solvers.check_options("compare", options)
    labelled = solvers.labelled(rules)
    chosen = [
        as_problem(p) for p in ([problems] if isinstance(problems, ProblemLike) else problems)
    ]
    checks.different_names("problems", [problem.name for problem in chosen])

    runs, replaced, totals = [], Counter[str](), Counter[str]()
    shared = {label: rule for label, rule in labelled.items() if solvers.is_plain_rule(rule)}
    with tqdm(total=len(chosen) * len(labelled), unit=" runs", disable=not progress) as bar:
        for problem in chosen:
            bar.set_postfix_str(problem.name)
            results, settings = [], {"tol": DEFAULT_TOL, **problem.options, **options}
            settings.pop("rule", None)
            for label, solver in labelled.items():
                if label in shared:
                    solver = solvers.OneOf(list(shared).index(label), tuple(shared.values()))
                with hosted.switched_off():
                    result = jax.device_get(_solve(problem, solver, settings))
                results.append(result)
                replaced[label] += bad_steps.count(labelled[label])
                totals[label] += int(result.num_steps)
                bar.update()
            for label, result, minimum in zip(labelled, results, _minima(results), strict=True):
                runs.append(_as_run(problem.name, label, result, minimum))
    for label in (label for label in labelled if replaced[label] > 0.9 * totals[label]):
        warnings.warn(
            f"nearly all steps of the rule {label!r} were NaN, infinite or not positive, so its "
            "figures are those of the uphill step that replaced them; look at it with unroll",
            stacklevel=2,
        )
    return Comparison(tuple(runs))


def _solve(problem: Problem | Quadratic, solver: Any, settings: dict[str, Any]) -> Result:
    if isinstance(solver, optax.GradientTransformation):
        return optimisers.solve(optimisers.as_function(problem), solver, settings)
    settings = settings | (solver if isinstance(solver, dict) else {"rule": solver})
    if isinstance(problem, Quadratic):
        # Algorithm 1 has no search and no probes. Any other option of `minimize` calls for that.
        own = {k: v for k, v in settings.items() if k != "xtol" and (k, v) != ("linesearch", False)}
        if own.keys() <= inspect.signature(solve_quadratic).parameters.keys():
            return problem.solve(**own)
        problem = optimisers.as_function(problem)
    return problem.solve(**settings)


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
