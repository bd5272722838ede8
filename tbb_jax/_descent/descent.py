"""Algorithm 2 of the paper, as one flat loop.

Each iteration evaluates one trial point, and either moves there or shortens the step. With a nested
search, every lane of a `vmap` would wait at every step for the lane that backtracks most.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax._descent import best, line_search, safeguards
from tbb_jax._descent.best import BestWithGradient
from tbb_jax._descent.directions.base import Point, StepOutcome, Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.state import DescentSettings, State
from tbb_jax._descent.stepsize import Taken
from tbb_jax._descent.stopping import termination
from tbb_jax._descent.stopping.probing import Probe, ProbeState
from tbb_jax._descent.stopping.state import Position
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import History, Result, Status
from tbb_jax._running import driver, history


def start(method: DescentSettings, x0: Tree, value: jax.Array, grad: Tree) -> State:
    point = method.geometry.point(x0, grad)
    stepsize = method.control.first(*method.geometry.direction(point))
    state = _state_at(method, point, value, stepsize, jnp.int32(0), jnp.int32(1))
    entry = History(state.best.value, point.grad_norm, stepsize, state.num_evaluations)
    return state._replace(history=history.start(entry, method.budget.history_length))


def resume(
    method: DescentSettings, old: State, point: Point, value: jax.Array, stepsize: jax.Array
) -> State:
    """Go on from a point after f has changed. Only the counts and the history stay."""
    state = _state_at(method, point, value, stepsize, old.num_steps, old.num_evaluations)
    return state._replace(history=old.history)


def _state_at(
    method: DescentSettings, point: Point, value: jax.Array, stepsize: jax.Array, *counts: jax.Array
) -> State:
    value = method.geometry.penalised(value, point.x)
    values = jnp.full(method.memory, value)
    at = Position(method.geometry, method.budget, method.xtol, point, values, stepsize, *counts)
    watch, status = termination.at_start(at)
    return State(
        point=point,
        recent_values=values,
        proposed=stepsize,
        stepsize=stepsize,
        rule_state=method.control.init(point.x),
        num_steps=at.num_steps,
        num_evaluations=at.num_evaluations,
        status=status,
        best=best.of(point, value, method.keeps_best_gradient),
        watch=watch,
        history=None,
    )


def run(method: DescentSettings, state: State, until: jax.Array | None = None) -> State:
    """Go on until the run has ended, or has taken `until` steps."""
    step = functools.partial(iteration, method)
    return driver.iterate(step, state, method.budget.progress, until, reviewer(method, state))


def reviewer(method: DescentSettings, like: State) -> Callable[[State], State] | None:
    """What looks into a run that has paused, if these options let it pause."""

    def probed(state: State) -> State:
        probe = question(method, state)
        return review(method, state, probe, probe.run(method.evaluate))

    return probed if _position(method, like).is_probed else None


def iteration(method: DescentSettings, state: State, active: jax.Array) -> State:
    x = trial_point(method, state)
    value, grad = method.evaluate(x)
    return proceed(method, state, x, value, grad, active)


def trial_point(method: DescentSettings, state: State) -> Tree:
    x = method.geometry.trial(state.point, state.proposed, state.stepsize)
    if not method.geometry.has_metric:
        return x
    # A metric that has overflowed gives NaN, which f must never see.
    return jax.tree.map(lambda new, old: jnp.where(jnp.isnan(new), old, new), x, state.point.x)


def proceed(
    method: DescentSettings, old: State, x: Tree, value: jax.Array, grad: Tree, active: jax.Array
) -> State:
    """One pass through Algorithm 2, once f and its gradient are known at the trial point."""
    geometry, control, search = method.geometry, method.control, method.search
    value, move = geometry.penalised(value, x), geometry.move(old.point, old.stepsize, x, grad)

    # Lines 2 and 3: accept a sufficient decrease on the greatest recent value, or shorten the step.
    reference = control.reference(old.rule_state, old.recent_values)
    sufficient = search.accepts(value, reference, move.slope) if method.searches else True
    trial = safeguards.checked_trial(old, move, value, sufficient, active)
    shorter = geometry.shorten(search, old.stepsize, trial.rise, move.slope)
    trial = safeguards.with_backtrack(method, old, trial, shorter)

    # Lines 4 to 7: move there, and form the pair s and y.
    outcome = StepOutcome(trial.accepted, trial.rejected, old.proposed, old.stepsize)
    point, pair, previous = geometry.advance(old.point, move, outcome)
    k, remembered = old.num_steps + 1, line_search.remember(old.recent_values, value)

    # Lines 8 to 10: the rule's next step, or the uphill step where s·y ≤ 0, within its bounds.
    taken = Taken(value, point.grad_norm, old.stepsize, ~trial.first, (grad, old.point.grad))
    length = geometry.length(point)
    proposed, rule_state, _ = control.next(pair, k, length, previous, old.rule_state, taken)
    proposed = safeguards.along_a_slope(method, old, trial, pair, proposed)

    new = old._replace(
        point=point,
        recent_values=jnp.where(trial.accepted, remembered, old.recent_values),
        proposed=jnp.where(trial.accepted, proposed, old.proposed),
        stepsize=jnp.where(trial.accepted, proposed, trial.shorter),
        rule_state=tree.where(trial.accepted, rule_state, old.rule_state),
        num_steps=jnp.where(trial.accepted, k, old.num_steps),
        num_evaluations=old.num_evaluations + active.astype(jnp.int32),
    )
    return _observe(method, new, trial, pair, active)


def _observe(
    method: DescentSettings, state: State, trial: Trial, pair: Pair, active: jax.Array
) -> State:
    """What stands beside the algorithm: stopping, the best point and the history."""
    new, k = trial.move.point, state.num_steps
    watch, status = termination.after_trial(
        _position(method, state), state.watch, trial, pair, method.first_step
    )
    status = jnp.where(active, status, state.status)
    entry = History(trial.value, new.grad_norm, state.stepsize, state.num_evaluations)
    record = history.record(state.history, k, entry, trial.accepted)
    if record is not None:
        record = record._replace(stepsize=record.stepsize.at[k].set(state.stepsize))
    least = best.update(state.best, new, trial.value, trial.accepted)
    return state._replace(status=status, best=least, watch=watch, history=record)


def _position(method: DescentSettings, state: State) -> Position:
    at = state.point, state.recent_values, state.proposed, state.num_steps, state.num_evaluations
    return Position(method.geometry, method.budget, method.xtol, *at)


def question(method: DescentSettings, state: State) -> Probe:
    return termination.question(_position(method, state), state.watch, state.status)


def review(method: DescentSettings, state: State, probe: Probe, found: ProbeState) -> State:
    """The state after the probes. They lengthen steps that lag, and find slopes behind bounds."""
    point, fresh = method.geometry.catch_up(state.point, state.proposed, probe.stepsizes(found))
    if found.one_sided_grad is not None:
        falls_inward = tree.max_abs(found.one_sided_grad) > 0
        inward = method.geometry.resumed(point, point.x, tree.add(point.grad, found.one_sided_grad))
        point, fresh = tree.where(falls_inward, inward, point), falls_inward | fresh
    state = state._replace(point=point, stepsize=jnp.where(fresh, state.proposed, state.stepsize))
    at = _position(method, state)
    watch, status = termination.after_probes(at, state.watch, state.status, found, fresh)
    probes = found.evaluations.astype(jnp.int32)
    count, record = state.num_evaluations + probes, state.history
    if record is not None:
        counts = record.num_evaluations.at[state.num_steps].add(probes)
        record = record._replace(num_evaluations=counts)
    return state._replace(watch=watch, status=status, num_evaluations=count, history=record)


def finish(method: DescentSettings, state: State) -> tuple[Result, jax.Array]:
    """The result, and the gradient norm at the start."""
    first_norm, converged = state.watch.start.grad_norm, state.status == Status.CONVERGED.value
    # In a set the tests have a norm of their own, and `grad_norm` is the shorter.
    measured = _position(method, state).norm
    shorter = tree.divide(state.point.grad_norm, measured, 1)
    kept = state.best
    point, status = best.final_point(
        state.point,
        state.best,
        state.status,
        # Where points are probed, a small gradient is no proof.
        method.budget.threshold(first_norm) if method.xtol is None else None,
        lambda x: kept.grad if isinstance(kept, BestWithGradient) else method.evaluate(x)[1],
    )
    return Result(
        x=point.x,
        value=jnp.where(converged, state.recent_values[-1], state.best.value),
        grad=point.grad,
        grad_norm=point.grad_norm,
        aux=None,
        status=status,
        num_steps=state.num_steps,
        num_evaluations=state.num_evaluations,
        history=state.history,
    ), first_norm * jnp.minimum(shorter, 1)
