"""The one loop that runs both algorithms, and what they share at its two ends."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._geometry.base import Point
from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import in_lanes, over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._loops import progress_bar
from tbb_jax._result import RUNNING, Status

State = TypeVar("State", bound=Any)


class Trip(Protocol[State]):
    def __call__(self, state: State, active: jax.Array, /) -> State:
        """One evaluation's worth of an algorithm. Lanes that are not active stay as they are."""


def iterate(
    trip: Trip[State],
    state: State,
    progress: bool,
    until: jax.Array | None = None,
    review: Callable[[State], State] | None = None,
) -> State:
    """Repeat `trip` until every lane has ended, or has taken `until` steps.

    Once all lanes are at rest, `review` may send some on again.
    """

    def active(state: State) -> jax.Array:
        running = state.status == RUNNING
        return running if until is None else running & (state.num_steps < until)

    def body(state: State) -> State:
        state = trip(state, in_lanes(active(state)))
        if progress:
            progress_bar.report(state.num_steps, state.num_evaluations, state.point.grad_norm)
        return state

    def go_on(state: State) -> jax.Array:
        return over_lanes(active(state))

    def trips(state: State) -> State:
        return packing.while_loop(go_on, body, state)

    state = tracing.vary_like(state, state)
    if review is None:
        state = trips(state)
    else:
        state = packing.while_loop(go_on, lambda state: review(trips(state)), state)
    if progress:
        progress_bar.close(state.num_steps, state.point.grad_norm, state.status == RUNNING)
    return state


def final_point(
    last: Point,
    best: Any,
    status: jax.Array,
    threshold: jax.Array | None,
    gradient: Callable[[Tree], Tree],
) -> tuple[Point, jax.Array]:
    """The point to return, and its status.

    `gradient` is asked only after a failure, for that of the best point.
    """
    converged = status == Status.CONVERGED.value
    x, grad_norm = tree.where(converged, (last.x, last.grad_norm), (best.x, best.grad_norm))
    grad = lax.cond(
        over_lanes(~converged),
        lambda: tree.where(converged, last.grad, gradient(x)),
        lambda: last.grad,
    )
    if threshold is not None:  # A run that has met it and can move no further has converged.
        rested = (status == Status.STALLED.value) & (grad_norm <= threshold)
        status = jnp.where(rested, Status.CONVERGED.value, status)
    status = jnp.where(status == RUNNING, Status.MAX_STEPS.value, status)
    finite = jnp.isfinite(*tree.dots((x, tree.zeros_like(x))))
    return Point(x, grad, grad_norm), jnp.where(finite, status, Status.NON_FINITE.value)
