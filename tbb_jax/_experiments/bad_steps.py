"""Counting the steps of a rule that cannot be used. A `Result` has no field for them."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tbb_jax.rules._base import stepsize_and_state

# Compiled solvers are reused, so a rule carries a traced number under which to count its steps.
_numbers, _counts = itertools.count(), Counter[int]()


class Watched(NamedTuple):
    """A rule that tells the host of each step of its own that cannot be used."""

    rule: Any
    number: Any

    @classmethod
    def of(cls, rule: Any) -> "Watched":
        return cls(rule, np.int32(next(_numbers)))

    # A solver asks which methods a rule has, so this must have exactly the same.
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.rule, name)

        def watched(*args: Any) -> tuple[jax.Array, Any]:
            stepsize, state = stepsize_and_state(found(*args))
            is_usable = jnp.all((stepsize > 0) & (stepsize < jnp.inf))
            lax.cond(is_usable, lambda: None, lambda: jax.debug.callback(_note, self.number))
            return stepsize, state

        return watched if name in ("update", "propose") else found


def _note(number: Any) -> None:
    _counts[int(number)] += 1


def count(solver: Any) -> int:
    """The bad steps since the last count, of a rule or of that in a dict of options."""
    jax.effects_barrier()
    rule = solver.get("rule") if isinstance(solver, dict) else solver
    return _counts.pop(int(rule.number), 0) if isinstance(rule, Watched) else 0
