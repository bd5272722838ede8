"""The solvers of a comparison: their labels, their checks and their one compilation."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import DTypeLike

from tbb_jax import _checks as checks
from tbb_jax._experiments.bad_steps import Watched
from tbb_jax._jax import roles, staging, tree
from tbb_jax._minimize.minimize import minimize
from tbb_jax.rules import PAPER, Rule, Secant
from tbb_jax.rules._names import as_rule

_TOLERANCES = "tol", "atol", "xtol"


def labelled(solvers: Any) -> dict[str, Any]:
    if isinstance(solvers, Mapping):
        pairs = [(str(label), solver) for label, solver in solvers.items()]
    else:
        single = any(hasattr(solvers, name) for name in ("update", "propose", "__call__", "lower"))
        listed = [solvers] if single else solvers
        pairs = [(_name(solver, number), solver) for number, solver in enumerate(listed, 1)]
    checks.different_names("rules", [label for label, _ in pairs])
    return {label: _checked(label, solver) for label, solver in pairs}


def check_options(whose: str, options: Mapping[str, Any]) -> None:
    """An optax optimiser reads few options, and would pass over a misspelt one in silence."""
    for name in options:
        if name not in inspect.signature(minimize).parameters:
            raise TypeError(f"{whose} has the option {name!r}, which minimize does not take")


def _name(solver: Any, number: int) -> str:
    """An optimiser would show only the addresses of its functions."""
    is_optimiser = isinstance(solver, optax.GradientTransformation | optax.MultiSteps)
    return f"optimiser {number}" if is_optimiser else str(solver)


def _checked(label: str, solver: Any) -> Any:
    # Its `gradient_transformation` does not say that it passes on the value and the function.
    if isinstance(getattr(getattr(solver, "update", None), "__self__", None), optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(solver.init, solver.update)
    if isinstance(solver, optax.GradientTransformation):
        return solver
    if not isinstance(solver, Mapping):
        return _watched(label, solver)
    check_options(f"the solver {label!r}", solver)
    if own := [name for name in _TOLERANCES if name in solver]:
        raise ValueError(
            f"the solver {label!r} has its own {own[0]}, but all must stop on the same test; "
            f"give {own[0]} to compare itself"
        )
    rule = solver.get("rule")
    return dict(solver) if rule is None else {**solver, "rule": _watched(label, rule)}


def _watched(label: str, given: Any) -> Any:
    try:
        rule = as_rule(given)
    except TypeError as error:
        raise TypeError(
            f"the solver {label!r} is not a rule, a dict of options, or an optimiser such as "
            f"optax.lbfgs(): {error}"
        ) from None
    is_papers = any(rule is known for known in PAPER.values())
    return rule if is_papers else Watched.of(roles.with_static_sizes(staging.opened_within(rule)))


def is_plain_rule(solver: Any) -> bool:
    return not (
        isinstance(solver, dict | optax.GradientTransformation) or hasattr(solver, "propose")
    )


class OneOf(NamedTuple):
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
