"""Counting the steps of a rule that cannot be used. A `Result` has no field for them."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax.rules._base import stepsize_and_state

_seen: list[None] = []  # Compiled solvers are reused, so it cannot belong to one call.


class Watched(NamedTuple):
    """A rule that tells the host of each step of its own that cannot be used."""

    rule: Any

    # A solver asks which methods a rule has, so this must have exactly the same.
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.rule, name)

        def watched(*args: Any) -> tuple[jax.Array, Any]:
            stepsize, state = stepsize_and_state(found(*args))
            is_usable = jnp.all((stepsize > 0) & (stepsize < jnp.inf))
            lax.cond(is_usable, lambda: None, lambda: jax.debug.callback(_note))
            return stepsize, state

        return watched if name in ("update", "propose") else found


def _note() -> None:
    _seen.append(None)


@contextlib.contextmanager
def counting() -> Iterator[list[None]]:
    """After the block, the list has one entry for each bad step of a `Watched` rule within it."""
    _seen.clear()
    yield _seen
    jax.effects_barrier()
