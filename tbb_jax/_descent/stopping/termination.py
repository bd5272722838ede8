"""The status after each trial and after the probes. The first condition that holds decides."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent import line_search
from tbb_jax._descent.directions.base import Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stopping.probing import Findings, Probing
from tbb_jax._descent.stopping.state import (
    LEAST_RTOL,
    START_FRACTION,
    Position,
    Stall,
    Start,
    TerminationState,
)
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Status, first_status

SETTLED, STALLING, SLOW = -2, -3, -4  # Why a run has paused. No state that a user sees has these.

_STEEP = 30  # A start was steep if f has decreased by this multiple of |f|.
_NOISE = 100  # A step of no more than so many ε·|x| may be due to rounding.
_WARM_PATH = 0.1  # A start is warm if Σ‖s‖ is below this fraction of ‖x‖.
_SLOW_FRACTION = 1 / 32  # A run is slow once it has used this fraction of `max_steps`.
_BAD_CONDITION = 1e4  # A run that stalls above this condition number is `BADLY_SCALED`.
# So is a run along the gradient, above each condition number, after this fraction of `max_steps`.
_GIVE_UP = {_BAD_CONDITION: 1 / 4, 1e8: _SLOW_FRACTION}


def at_start(at: Position) -> tuple[TerminationState, jax.Array]:
    x, value, norm = at.point.x, at.value, at.norm
    (square,) = tree.dots((x, x)) if at.policy.probes else (jnp.zeros_like(norm),)
    start = Start(value, norm, jnp.sqrt(jnp.where(square < jnp.inf, square, 0)))
    path = jnp.zeros_like(norm) if at.policy.allows_rounding else None
    is_small = at.passes_gradient_test(start) | at.budget.is_enough(at.point.grad_norm)
    return TerminationState(start, Stall(at.num_steps, value, norm, norm), path), first_status(
        (~jnp.isfinite(value) | ~jnp.isfinite(at.point.grad_norm), Status.NON_FINITE),
        (is_small, Status.CONVERGED),
        (at.geometry.ascends(at.point), Status.NOT_POSITIVE_DEFINITE),
        (at.budget.is_spent(at.num_steps), Status.MAX_STEPS),
    )


def after_trial(
    at: Position,
    state: TerminationState,
    trial: Trial,
    pair: Pair,
    first_step: ArrayLike,
    searches: bool,
) -> tuple[TerminationState, jax.Array]:
    k, memory, policy = at.num_steps, len(at.recent_values), at.policy
    if state.path is not None:
        state = state._replace(path=state.path + jnp.where(trial.accepted, trial.move.step_norm, 0))
    stall = state.stall.update(k, at.recent_values.max(), at.norm, state.start.value)
    if not searches:
        rounding = _NOISE * tree.eps(at.point.x) * trial.move.x_size
        stall = stall.raised(at.recent_values.max(), trial.move.step_norm > rounding)

    is_small = not policy.verifies_minimum and at.passes_gradient_test(state.start)
    has_stalled = trial.exhausted | stall.is_certain(k, memory, first_step)
    may_have_stalled = policy.allows_rounding and trial.accepted & stall.is_suspected(k, memory)
    return state._replace(stall=stall), first_status(
        (at.budget.is_enough(at.point.grad_norm) | is_small, Status.CONVERGED),
        (at.geometry.ascends(at.point), Status.NOT_POSITIVE_DEFINITE),
        (trial.exhausted & ~trial.finite, Status.NON_FINITE),
        (has_stalled, STALLING if policy.probes else Status.STALLED),
        (policy.probes and _has_settled(at, state, trial, pair) | may_have_stalled, SETTLED),
        (policy.probes and trial.accepted & _is_slow(at), SLOW),
        (at.budget.is_spent(k), Status.MAX_STEPS),
    )


def _has_settled(at: Position, state: TerminationState, trial: Trial, pair: Pair) -> jax.Array:
    """Whether the gradient is small, and neither the last step nor the next changes much."""
    start, x_size, is_small = state.start, trial.move.x_size, at.passes_gradient_test(state.start)
    rise, step = tree.where(trial.accepted, (trial.rise, trial.move.step_norm), (0, 0))
    speed = at.geometry.speed(at.point, at.norm)
    next_step = jnp.where(speed > 0, pair.inverse_curvature, 0) * speed
    last = jnp.abs(rise) - line_search.rounding(at.value)
    change = jnp.maximum(last, (next_step * at.norm).astype(rise.dtype))
    is_last_bits = next_step <= 8 * tree.eps(at.point.x) * x_size

    is_candidate = is_small & trial.accepted
    if state.path is not None:
        # A warm start has a tiny ‖g₀‖. From afar it would have been about ‖g₀‖·‖x‖/Σ‖s‖.
        tol = jnp.asarray(at.budget.tol, state.path.dtype)
        as_if_cold = at.norm / start.grad_norm * state.path <= tol * _WARM_PATH * x_size
        as_if_cold &= change <= LEAST_RTOL * jnp.abs(at.value)
        is_candidate |= as_if_cold & trial.accepted & at.policy.verifies_minimum | is_last_bits

    xtol = jnp.asarray(at.policy.xtol, step.dtype)
    rtol = jnp.minimum(xtol, jnp.finfo(xtol.dtype).max)
    # After a steep start the gradient test says nothing, so this one must ask for more.
    was_steep = start.value - at.value > _STEEP * jnp.abs(at.value)
    of_f = jnp.where(was_steep, rtol * jnp.sqrt(rtol), rtol).astype(rise.dtype) * jnp.abs(at.value)
    of_f = jnp.maximum(of_f, at.negligible_decrease(start))
    of_x = rtol * jnp.minimum(jnp.maximum(x_size, START_FRACTION * start.x_norm), at.reach(start))
    is_settled = (change <= of_f) | (jnp.maximum(step, next_step) <= of_x) | (xtol == jnp.inf)
    # After a step onto the minimum, the next pair would be noise and might give a huge step.
    is_settled |= is_last_bits

    # Probes cost evaluations, so they wait for a new least ‖g‖ or for one of a few steps.
    is_due = (at.norm < state.stall.least_norm) | _has_three_bits(at.num_steps)
    # A start at the minimum has no step to accept, so a search's first trial counts too.
    return is_candidate & is_settled & is_due & (trial.accepted | trial.rejected & trial.first)


def _is_slow(at: Position, fraction: float = _SLOW_FRACTION) -> jax.Array | bool:
    """True now and then, once a run along the gradient has used this fraction of `max_steps`."""
    if at.geometry.has_metric or not at.policy.verifies_minimum:
        return False
    allowed = jnp.asarray(at.budget.max_steps, jnp.int32) // round(1 / fraction)
    return (at.num_steps >= 1024) & (at.num_evaluations >= allowed) & _has_three_bits(at.num_steps)


def _has_three_bits(k: jax.Array) -> jax.Array:
    """Whether k has three significant bits at most, as four steps in each doubling do."""
    return (k & -k) << 3 >= k


def probing(
    at: Position, state: TerminationState, status: jax.Array, x0: Tree, size: Any
) -> Probing:
    """The probes that a run needs, if it has paused."""
    tests_rounding = (status != SLOW) & ~at.passes_gradient_test(state.start)
    tests_rounding &= at.policy.allows_rounding
    is_thorough = (status == STALLING) | _is_slow(at)
    return Probing(at, state.start, x0, size, status < RUNNING, tests_rounding, is_thorough)


def after_probes(
    at: Position, state: TerminationState, status: jax.Array, found: Findings, turned: ArrayLike
) -> tuple[TerminationState, jax.Array]:
    """End a run that has paused, or resume it. It has `turned` if it has a new direction."""
    paused, has_stalled = status < RUNNING, (status == STALLING) & jnp.logical_not(turned)
    is_rounding = (found.perturbations.is_rounding > 0) & ~_is_near_a_singularity(at, state, found)
    is_small = paused & (status != SLOW) & (at.passes_gradient_test(state.start) | is_rounding)
    can_decrease = (found.condition > 0) & at.policy.verifies_minimum | turned
    gives_up = has_stalled & (found.condition > _BAD_CONDITION)
    for condition, fraction in _GIVE_UP.items():
        gives_up |= (found.condition > condition) & _is_slow(at, fraction)
    ended = first_status(
        (is_small & ~can_decrease, Status.CONVERGED),
        (can_decrease & gives_up, Status.BADLY_SCALED),
        (has_stalled, Status.STALLED),
        (at.budget.is_spent(at.num_steps), Status.MAX_STEPS),
    )
    # The next probes wait until ‖g‖ has halved.
    least = jnp.minimum(state.stall.least_norm, jnp.where(is_small, at.norm / 2, jnp.inf))
    state = state._replace(stall=state.stall._replace(least_norm=least))
    return state, jnp.where(paused, ended, status)


def _is_near_a_singularity(at: Position, state: TerminationState, found: Findings) -> Any:
    """Whether ‖g‖ has grown since a cold start, and a perturbation's sᵀy times that growth exceeds
    f₀ − f + |f|. That happens where a variance tends to zero."""
    total = (state.start.value - at.value + abs(at.value)).astype(found.unit.dtype)
    is_cold = state.path is not None and state.path > _WARM_PATH * state.start.x_norm
    growth = at.norm / tree.unit_of(state.start.grad_norm)
    return is_cold & (growth > 1) & (growth * found.perturbations.abs_sy * found.unit > total)
