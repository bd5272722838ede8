"""The solvers of a comparison: their labels, their one compilation, and their unusable steps."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import DTypeLike

from tbb_jax import _checks as checks
from tbb_jax._jax import roles, staging, tree
from tbb_jax.rules import PAPER, Rule, Secant
from tbb_jax.rules._base import stepsize_and_state
from tbb_jax.rules._names import as_rule


def labelled(solvers: Any) -> dict[str, Any]:
    if isinstance(solvers, Mapping):
        pairs = [(str(label), solver) for label, solver in solvers.items()]
    else:
        single = any(hasattr(solvers, name) for name in ("update", "propose", "__call__", "lower"))
        listed = [solvers] if single else solvers
        pairs = [(_name(solver, number), solver) for number, solver in enumerate(listed, 1)]
    checks.different_names("rules", [label for label, _ in pairs])
    return {label: _checked(solver) for label, solver in pairs}


def _name(solver: Any, number: int) -> str:
    """An optimiser would show only the addresses of its functions."""
    is_optimiser = isinstance(solver, optax.GradientTransformation)
    return f"optimiser {number}" if is_optimiser else str(solver)


def _checked(solver: Any) -> Any:
    if isinstance(solver, Mapping):
        return {k: _checked(v) if k == "rule" and v is not None else v for k, v in solver.items()}
    if isinstance(solver, optax.GradientTransformation):
        return solver
    rule = as_rule(solver)
    is_papers = any(rule is known for known in PAPER.values())
    return rule if is_papers else _Watched(roles.with_static_sizes(staging.opened_within(rule)))


def is_plain_rule(solver: Any) -> bool:
    return not (
        isinstance(solver, dict | optax.GradientTransformation) or hasattr(solver, "propose")
    )


class _Watched(NamedTuple):
    """A rule that tells the host of each step of its own that cannot be used."""

    rule: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.rule, name)

        def watched(*args: Any) -> tuple[jax.Array, Any]:
            stepsize, state = stepsize_and_state(found(*args))
            is_usable = jnp.all((stepsize > 0) & (stepsize < jnp.inf))
            lax.cond(is_usable, lambda: None, lambda: jax.debug.callback(_note_bad_step))
            return stepsize, state

        return watched if name in ("update", "propose") else found


_bad_steps: list[None] = []  # Compiled solvers are reused, so it cannot belong to one call.


def _note_bad_step() -> None:
    _bad_steps.append(None)


@contextlib.contextmanager
def counting_bad_steps() -> Iterator[list]:
    _bad_steps.clear()
    yield _bad_steps
    jax.effects_barrier()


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
