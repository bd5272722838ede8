"""Conditions over the lanes of an enclosing `vmap`, which cost nothing outside one.

Under `vmap`, a `cond` with a predicate per lane runs both branches, and a `while_loop` selects its
whole carry on every iteration. One predicate for all lanes avoids both.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from tbb_jax._jax.tracing import is_traced

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def over_lanes(value: jax.Array) -> jax.Array:
    """The greatest value in any lane. For booleans that is "any"."""
    return value


@over_lanes.def_vmap
def _reduce_lanes(lanes: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return over_lanes(value.max(axis=0, initial=value.dtype.type(0))), False


@jax.custom_batching.custom_vmap
def in_lanes(condition: jax.Array) -> jax.Array:
    """Which lanes meet the condition of the loop around this. Without lanes, it is simply true."""
    return condition | True


@in_lanes.def_vmap
def _keep_lanes(lanes: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return condition, batched[0]


def if_any_lane(condition: jax.Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond` for all lanes at once. Outside `jit` it is an `if`, which compiles nothing."""
    if is_traced(condition):
        return lax.cond(over_lanes(condition), then, otherwise)
    return then() if condition else otherwise()
