"""The one loop that runs every method under `jit`."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax

from tbb_jax._jax import packing, tracing
from tbb_jax._jax.lanes import in_lanes, over_lanes
from tbb_jax._result import RUNNING
from tbb_jax._running import progress_bar

State = TypeVar("State", bound=Any)


class Iteration(Protocol[State]):
    def __call__(self, state: State, active: jax.Array, /) -> State:
        """One evaluation's worth of an algorithm. Lanes that are not active stay as they are."""


def iterate(
    iteration: Iteration[State],
    state: State,
    progress: bool,
    until: jax.Array | None = None,
    review: Callable[[State], State] | None = None,
) -> State:
    """Repeat `iteration` until every lane has ended, or has taken `until` steps.

    Once all lanes are at rest, `review` may send some on again.
    """

    def active(state: State) -> jax.Array:
        running = state.status == RUNNING
        return running if until is None else running & (state.num_steps < until)

    def body(state: State) -> State:
        state = iteration(state, in_lanes(active(state)))
        if progress:
            progress_bar.report(state.num_steps, state.num_evaluations, state.point.grad_norm)
        return state

    def go_on(state: State) -> jax.Array:
        return over_lanes(active(state))

    def is_open(state: State) -> jax.Array:
        return over_lanes(active(state) | (state.status < RUNNING))

    def iterations(state: State) -> State:
        return packing.while_loop(go_on, body, state)

    state = tracing.vary_like(state, state)
    if review is None:
        state = iterations(state)
    else:
        state = packing.while_loop(is_open, lambda state: review(iterations(state)), state)
    if progress:
        progress_bar.close(state.num_steps, state.point.grad_norm, state.status == RUNNING)
    return state
