"""What the two loops share: when to stop, how to loop under `vmap`, and what to return."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from tbb_jax._geometry.base import Geometry, Point
from tbb_jax._jax import packing, tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._loops import progress_bar as monitor
from tbb_jax._result import Result, Status

RUNNING = -1

State = TypeVar("State", bound=Any)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Budget:
    tol: ArrayLike
    atol: ArrayLike
    max_steps: ArrayLike
    history_length: int | None = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(metadata={"static": True})

    def threshold(self, first_norm: jax.Array) -> jax.Array:
        tol, atol = (jnp.asarray(value, first_norm.dtype) for value in (self.tol, self.atol))
        return jnp.maximum(atol, tol * first_norm)

    def is_spent(self, num_steps: jax.Array) -> jax.Array:
        return num_steps >= jnp.asarray(self.max_steps, num_steps.dtype)


class Outcome(NamedTuple):
    result: Result
    first_norm: jax.Array


def first_status(*cases: tuple[jax.Array, Status], status: ArrayLike = RUNNING) -> jax.Array:
    """The status of the first case that holds. A run that has ended keeps its status."""
    new = jnp.int32(RUNNING)
    for holds, code in reversed(cases):
        new = jnp.where(holds, code.value, new)
    return jnp.where(status == RUNNING, new, status)


def iterate(step: Callable[[State], State], state: State, budget: Budget) -> State:
    """Repeat `step` while any lane is running. It must leave finished lanes as they are."""

    def body(state: State) -> State:
        state = step(state)
        if budget.progress:
            monitor.report(state.num_steps, state.num_evaluations, state.point.grad_norm)
        return state

    # Under shard_map a carry must vary over the devices from the start, as the status does.
    state = jax.tree.map(lambda leaf: jnp.where(state.status == RUNNING, leaf, leaf), state)
    state = packing.while_loop(lambda state: over_lanes(state.status == RUNNING), body, state)
    if budget.progress:
        monitor.close_report(state.num_steps, state.point.grad_norm)
    return state


def settle(
    last: Point,
    best_x: Tree,
    status: jax.Array,
    threshold: jax.Array,
    gradient: Callable[[Tree], Tree],
    geometry: Geometry,
) -> tuple[Point, jax.Array]:
    """The point to return and its confirmed status.

    The loops keep only the x of the best point, so a failed run pays for its gradient here.
    """
    converged = status == Status.CONVERGED.value
    x = tree.where(converged, last.x, best_x)
    grad = lax.cond(
        over_lanes(~converged),
        lambda: tree.where(converged, last.grad, gradient(x)),
        lambda: last.grad,
    )
    # The loop's cheap norm underflows if the gradient falls by 19 orders in one float32 step.
    safe_norm = geometry.point(x, grad).grad_norm
    grad_norm = jnp.where(converged & (last.grad_norm > safe_norm / 2), last.grad_norm, safe_norm)
    status = jnp.where(converged & ~(grad_norm <= threshold), Status.STALLED.value, status)
    status = jnp.where(tree.all_finite(x), status, Status.NON_FINITE.value)
    return Point(x, grad, grad_norm), status
