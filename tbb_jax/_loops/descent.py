"""Algorithm 2 of the paper, as one flat loop.

Each trip evaluates one trial point, and then either moves there or shortens the step. With a nested
search, every lane of a `vmap` would wait at every step for the lane that backtracks most.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._geometry.base import Geometry, Point
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._loops import driver as run
from tbb_jax._loops import progress_bar as monitor
from tbb_jax._loops.stall import Progress
from tbb_jax._method import acceptance
from tbb_jax._method.acceptance import Search
from tbb_jax._method.stepsize import StepControl
from tbb_jax._result import History, Result, Status

# A search gives up after crossing the whole default range of stepsizes.
_LEAST_FRACTION = 1e-60


class Best(NamedTuple):
    x: Tree
    value: jax.Array
    grad_norm: jax.Array

    def update(self, new: "Best", accepted: jax.Array) -> "Best":
        # Near a minimum values tie, and the gradient still tells the points apart.
        tie = (new.value == self.value) & (new.grad_norm < self.grad_norm)
        return tree.where(accepted & ((new.value < self.value) | tie), new, self)


class State(NamedTuple):
    point: Point
    recent_values: jax.Array  # The last is the value at `point`.
    proposed: jax.Array  # The step that the rule proposed from `point`,
    stepsize: jax.Array  # and what the search has left of it.
    rule_state: Any
    best: Best
    progress: Progress
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    history: History | None


def descend(
    evaluate: Callable[[Tree], tuple[jax.Array, Tree]],
    x0: Tree,
    geometry: Geometry,
    control: StepControl,
    search: Search,
    memory: int,
    budget: run.Budget,
) -> run.Outcome:
    value, grad = evaluate(x0)
    start = geometry.point(x0, grad)
    first, threshold = Best(x0, value, start.grad_norm), budget.threshold(start.grad_norm)

    def step(state: State) -> State:
        running = state.status == run.RUNNING
        x = geometry.trial(state.point, state.proposed, state.stepsize)
        value, grad = evaluate(x)
        new, slope, pair = geometry.move(state.point, state.stepsize, x, grad)

        finite = jnp.isfinite(value) & jnp.isfinite(new.grad_norm)
        unchanged = (pair.yy == 0) & (value == state.recent_values[-1])
        shorter = search.shorten(state.stepsize)
        exhausted = (state.stepsize < state.proposed) & unchanged
        # To pass against the greatest value is to pass against any. Ending on that reduction makes
        # XLA store the verdict, where it would work it out again for everything that it selects.
        sufficient = search.accepts(value, state.recent_values, slope)
        accepted = jnp.any(sufficient & running & finite & ~exhausted)
        exhausted |= ~accepted & ~(
            (shorter > _LEAST_FRACTION * state.proposed) & (shorter < state.stepsize)
        )

        num_steps = state.num_steps + accepted.astype(jnp.int32)
        _, length = geometry.direction(new)
        proposed, rule_state = control.next(
            pair, num_steps, length, state.stepsize, state.rule_state
        )
        # A step too short to change anything, as on a very large x, is followed by a longer one.
        longer = control.clip(jnp.maximum(proposed, 16 * state.stepsize))
        proposed = jnp.where(unchanged, longer, proposed)

        moved = state._replace(
            point=new,
            recent_values=acceptance.remember(state.recent_values, value),
            proposed=proposed,
            stepsize=proposed,
            rule_state=rule_state,
        )
        stayed = state._replace(stepsize=jnp.where(running, shorter, state.stepsize))
        state = tree.where(accepted, moved, stayed)
        progress = state.progress.update(
            num_steps, state.recent_values.max(), state.point.grad_norm, first.value
        )
        status = run.first_status(
            (state.point.grad_norm <= threshold, Status.CONVERGED),
            (~geometry.descends(state.point), Status.NOT_POSITIVE_DEFINITE),
            (exhausted & ~finite, Status.NON_FINITE),
            (exhausted | progress.has_stalled(num_steps, memory), Status.STALLED),
            (budget.is_spent(num_steps), Status.MAX_STEPS),
            status=state.status,
        )
        num_evaluations = state.num_evaluations + running.astype(jnp.int32)
        history = state.history
        if history is not None:
            entry = History(value, new.grad_norm, proposed, num_evaluations)
            history = monitor.record(history, num_steps, entry, accepted)
            history = history._replace(stepsize=history.stepsize.at[num_steps].set(state.stepsize))
        return state._replace(
            best=state.best.update(Best(x, value, new.grad_norm), accepted),
            progress=progress,
            num_steps=num_steps,
            num_evaluations=num_evaluations,
            status=status,
            history=history,
        )

    stepsize = control.first(geometry.direction(start)[0])
    zero, one = jnp.int32(0), jnp.int32(1)
    state = State(
        point=start,
        recent_values=jnp.full(memory, value),
        proposed=stepsize,
        stepsize=stepsize,
        rule_state=control.rule.init(stepsize.dtype),
        best=first,
        progress=Progress(zero, value, start.grad_norm, start.grad_norm),
        num_steps=zero,
        num_evaluations=one,
        status=run.first_status(
            (~jnp.isfinite(value) | ~jnp.isfinite(start.grad_norm), Status.NON_FINITE),
            (start.grad_norm <= threshold, Status.CONVERGED),
            (~geometry.descends(start), Status.NOT_POSITIVE_DEFINITE),
            (budget.is_spent(zero), Status.MAX_STEPS),
        ),
        history=None,
    )
    if budget.history_length is not None:
        entry = History(value, start.grad_norm, stepsize, one)
        state = state._replace(history=monitor.start_history(entry, budget.history_length))

    state = run.iterate(step, state, budget)
    point, status = run.settle(
        state.point, state.best.x, state.status, threshold, lambda x: evaluate(x)[1], geometry
    )
    converged = state.status == Status.CONVERGED.value
    value = jnp.where(converged, state.recent_values[-1], state.best.value)
    result = Result(
        x=point.x,
        value=value,
        grad=point.grad,
        grad_norm=point.grad_norm,
        aux=None,
        status=status,
        num_steps=state.num_steps,
        num_evaluations=state.num_evaluations,
        history=state.history,
    )
    return run.Outcome(result, start.grad_norm)
