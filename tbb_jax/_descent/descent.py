"""Algorithm 2 of the paper, as one flat loop.

Each iteration evaluates one trial point, and either moves there or shortens the step. With a nested
search, every lane of a `vmap` would wait at every step for the lane that backtracks most.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._descent import best, line_search, safeguards
from tbb_jax._descent.best import BestWithGradient
from tbb_jax._descent.directions.base import Point, StepOutcome, Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.safeguards import within_max_move
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._descent.stepsize import Taken
from tbb_jax._descent.stopping import termination
from tbb_jax._descent.stopping.probing import Findings, Probing, is_unfinished
from tbb_jax._descent.stopping.state import Position
from tbb_jax._jax import fusion, tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import Tree
from tbb_jax._result import History, Result, Status, first_status
from tbb_jax._running import Runner, history


def run(
    runner: Runner,
    state: DescentState,
    evaluate: Callable[[Tree], tuple] | None = None,
    step: Callable | None = None,
    until: Any = None,
) -> DescentState:
    """Iterate until the run has ended, or has taken `until` steps.

    The augmented Lagrangian method brings its own `evaluate`, which gives more than f and ∇f, and
    its own `step` in the place of `proceed`.
    """
    evaluate = evaluate or (lambda x: runner.function(value_and_grad, x))

    def iteration(state: DescentState, active: jax.Array) -> DescentState:
        x = runner.method(trial_point, state)
        return runner.advance(step or proceed, state, active, x, *evaluate(x))

    def review(state: DescentState) -> DescentState:
        def probe(found: Findings) -> Findings:
            x = runner.method(_probe_point, found, state)
            return runner.advance(_after_probe, found, state, x, *evaluate(x)[:2])

        found = runner.while_loop(is_unfinished, probe, runner.start(_first_probe, state))
        state = runner.advance(_after_probes, state, found)
        if found.plateau is not None and runner.may_hold(found.plateau.is_lower > 0):
            state = runner.advance(_step_back, state, found)
        return state

    return runner.iterate(iteration, state, review, until)


def value_and_grad(objective: Any, x: Tree) -> tuple[jax.Array, Tree]:
    return objective.evaluate(x)


def start(method: DescentSettings, x0: Tree, value: jax.Array, grad: Tree) -> DescentState:
    point = method.geometry.point(x0, grad)
    stepsize = method.control.first(*method.geometry.direction(point))
    state = _state_at(method, point, value, stepsize, jnp.int32(0), jnp.int32(1))
    entry = History(state.best.value, point.grad_norm, state.stepsize, state.num_evaluations)
    return state._replace(history=history.start(entry, method.budget.history_length))


def resume(
    method: DescentSettings, old: DescentState, point: Point, value: jax.Array, stepsize: jax.Array
) -> DescentState:
    """Go on from a point after f has changed. Only the counts and the history stay."""
    state = _state_at(method, point, value, stepsize, old.num_steps, old.num_evaluations)
    return state._replace(history=old.history)


def _state_at(
    method: DescentSettings, point: Point, value: jax.Array, stepsize: jax.Array, *counts: jax.Array
) -> DescentState:
    value = method.geometry.penalised(value, point.x)
    values = jnp.full(method.memory, value)
    at = Position(method.geometry, method.budget, method.policy, point, values, stepsize, *counts)
    watch, status = termination.at_start(at)
    state = DescentState(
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
    return within_max_move(method, state)


def trial_point(method: DescentSettings, state: DescentState) -> Tree:
    x = method.geometry.trial(state.point, state.proposed, state.stepsize)
    if not method.geometry.has_metric:
        return x
    # A metric that has overflowed gives NaN, which f must never see.
    return jax.tree.map(lambda new, old: jnp.where(jnp.isnan(new), old, new), x, state.point.x)


def proceed(
    method: DescentSettings,
    old: DescentState,
    active: jax.Array,
    x: Tree,
    value: jax.Array,
    grad: Tree,
) -> DescentState:
    """One pass through Algorithm 2, once f and its gradient are known at the trial point."""
    geometry, control, search = method.geometry, method.control, method.search
    value, move = geometry.penalised(value, x), geometry.move(old.point, old.stepsize, x, grad)

    # Lines 2 and 3: accept by the nonmonotone Armijo condition, or backtrack.
    reference = control.reference(old.rule_state, old.recent_values)
    sufficient = search.accepts(value, reference, move.slope) if method.searches else True
    trial = safeguards.checked_trial(old, move, value, sufficient, active)
    shorter = geometry.shorten(search, old.stepsize, trial.rise, move.slope)
    trial = safeguards.with_backtrack(method, old, trial, shorter)

    # Lines 4 to 7: move there, and form the pair s and y.
    change = (v.astype(old.stepsize.dtype) for v in (trial.rise, line_search.rounding(value)))
    outcome = StepOutcome(trial.accepted, trial.rejected, old.proposed, old.stepsize, *change)
    point, pair, previous = geometry.advance(old.point, move, outcome)
    k, remembered = old.num_steps + 1, line_search.remember(old.recent_values, value)

    # Lines 8 to 10: the rule's next step, or the uphill step where s·y ≤ 0, within its bounds.
    taken = Taken(value, point.grad_norm, old.stepsize, ~trial.first, (grad, old.point.grad))
    length = geometry.length(point)
    proposed, rule_state, _ = control.next(pair, k, length, previous, old.rule_state, taken)
    proposed = safeguards.where_f_is_linear(method, old, trial, pair, proposed)

    new = old._replace(
        point=point,
        recent_values=jnp.where(trial.accepted, remembered, old.recent_values),
        proposed=jnp.where(trial.accepted, proposed, old.proposed),
        stepsize=jnp.where(trial.accepted, proposed, trial.shorter),
        rule_state=tree.where(trial.accepted, rule_state, old.rule_state),
        num_steps=jnp.where(trial.accepted, k, old.num_steps),
        num_evaluations=old.num_evaluations + active.astype(jnp.int32),
    )
    return _record(method, within_max_move(method, new), trial, pair, active)


def _record(
    method: DescentSettings, state: DescentState, trial: Trial, pair: Pair, active: jax.Array
) -> DescentState:
    """Update the status, the best point and the history."""
    new, k = trial.move.point, state.num_steps
    watch, status = termination.after_trial(
        _position(method, state), state.watch, trial, pair, method.first_step, method.searches
    )
    status = jnp.where(active, status, state.status)
    entry = History(trial.value, new.grad_norm, state.stepsize, state.num_evaluations)
    record = history.record(state.history, k, entry, trial.accepted)
    if record is not None:
        record = record._replace(stepsize=record.stepsize.at[k].set(state.stepsize))
    least = best.update(state.best, new, trial.value, trial.accepted)
    return state._replace(status=status, best=least, watch=watch, history=record)


def _position(method: DescentSettings, state: DescentState) -> Position:
    at = state.point, state.recent_values, state.proposed, state.num_steps, state.num_evaluations
    return Position(method.geometry, method.budget, method.policy, *at)


def _probing(method: DescentSettings, state: DescentState) -> Probing:
    size = tree.size(method.x0) if method.size is None else method.size
    return termination.probing(_position(method, state), state.watch, state.status, method.x0, size)


def _first_probe(method: DescentSettings, state: DescentState) -> Findings:
    return _probing(method, state).start()


def _probe_point(method: DescentSettings, found: Findings, state: DescentState) -> Tree:
    # XLA would compute the point again for each entry that a stencil reads.
    return fusion.stored(_probing(method, state).point(found))


def _after_probe(
    method: DescentSettings, found: Findings, state: DescentState, x: Tree, value: Any, grad: Tree
) -> Findings:
    return _probing(method, state).update(found, x, value, grad)


def _after_probes(method: DescentSettings, state: DescentState, found: Findings) -> DescentState:
    """Besides the status, the probes can correct the metric, or give the gradient off a bound."""
    stepsizes = _probing(method, state).stepsizes(found)
    point, turned = method.geometry.raise_stepsizes(state.point, state.proposed, stepsizes)
    if (slopes := found.grad_off_bounds) is not None:
        leaves_bound = tree.max_abs(slopes) > 0
        inward = method.geometry.resumed(point, point.x, tree.add(point.grad, slopes))
        point, turned = tree.where(leaves_bound, inward, point), leaves_bound | turned
    state = state._replace(point=point, stepsize=jnp.where(turned, state.proposed, state.stepsize))
    at = _position(method, state)
    watch, status = termination.after_probes(at, state.watch, state.status, found, turned)
    probes = found.evaluations.astype(jnp.int32)
    count, record = state.num_evaluations + probes, state.history
    if record is not None:
        counts = record.num_evaluations.at[state.num_steps].add(probes)
        record = record._replace(num_evaluations=counts)
    state = state._replace(watch=watch, status=status, num_evaluations=count, history=record)
    return within_max_move(method, state)


def _step_back(method: DescentSettings, old: DescentState, found: Findings) -> DescentState:
    """Step to the lower point that a probe has found off a plateau, and forget the curvature.

    If `max_move` or `max_steps` forbids that, the run fails.
    """
    back, is_spent = found.plateau, method.budget.is_spent(old.num_steps)
    assert back is not None
    failure = jnp.where(is_spent, Status.MAX_STEPS.value, Status.STALLED.value)
    failed = old._replace(status=jnp.where(back.is_lower > 0, failure, old.status))
    if method.max_move is not None:
        return failed
    x, k = method.geometry.enter(back.point(_position(method, old), method.x0)), old.num_steps + 1
    point, value = method.geometry.restarted(old.point, x, back.grad), back.value
    stepsize = method.control.first(*method.geometry.direction(point))
    entry = History(value, point.grad_norm, stepsize, old.num_evaluations)
    new = old._replace(
        point=point,
        recent_values=jnp.full_like(old.recent_values, value),
        proposed=stepsize,
        stepsize=stepsize,
        num_steps=k,
        status=first_status((method.budget.is_spent(k), Status.MAX_STEPS)),
        best=best.update(old.best, point, value, jnp.array(True)),
        history=history.record(old.history, k, entry, jnp.array(True)),
        watch=old.watch._replace(
            stall=old.watch.stall._replace(step=k, least_norm=point.grad_norm)
        ),
    )
    return tree.where((back.is_lower > 0) & ~is_spent, new, failed)


def best_gradient(runner: Runner, state: DescentState) -> Tree:
    """The gradient at the best point, which only a failed run needs."""
    if isinstance(kept := state.best, BestWithGradient):
        return kept.grad
    return if_any_lane(
        state.status != Status.CONVERGED.value,
        lambda: runner.function(value_and_grad, kept.x)[1],
        lambda: state.point.grad,
    )


def result(method: DescentSettings, state: DescentState, best_grad: Tree) -> tuple[Result, Any]:
    """The result in the solver's vectors, and the gradient norm at the start."""
    first_norm, converged = state.watch.start.grad_norm, state.status == Status.CONVERGED.value
    # In a set the tests have a norm of their own, and `grad_norm` is the smaller.
    ratio = tree.divide(state.point.grad_norm, _position(method, state).norm, 1)
    threshold = None if method.policy.verifies_minimum else method.budget.threshold(first_norm)
    point, status = best.final_point(state.point, state.best, best_grad, state.status, threshold)
    value = jnp.where(converged, state.recent_values[-1], state.best.value)
    course = state.num_steps, state.num_evaluations, state.history
    found = Result(point.x, value, point.grad, point.grad_norm, None, status, *course)
    return found, first_norm * jnp.minimum(ratio, 1)
