"""Which status follows? In each table, the first condition that holds decides."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.directions.base import Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stopping import signs
from tbb_jax._descent.stopping.probing import Probe, ProbeState
from tbb_jax._descent.stopping.stall import Stall
from tbb_jax._descent.stopping.state import Position, Start, TerminationState
from tbb_jax._jax import tree
from tbb_jax._result import RUNNING, Status, first_status

SETTLED, STUCK, SLOW = -2, -3, -4  # Why a run has paused. No state that a user sees has these.

_WIDE_SPREAD = 1e4  # A run that fails blames the units if its curvatures differ by this factor.
# Steps along the gradient give up on such a spread once they have used this share of their budget.
_PATIENCE = {_WIDE_SPREAD: 1 / 4, 1e8: signs.SLOW_SHARE}


def at_start(at: Position) -> tuple[TerminationState, jax.Array]:
    x, value, norm = at.point.x, at.value, at.norm
    (square,) = tree.dots((x, x)) if at.is_probed else (jnp.zeros_like(norm),)
    start = Start(value, norm, jnp.sqrt(jnp.where(square < jnp.inf, square, 0)))
    path = jnp.zeros_like(norm) if at.budget.lenient else None
    return TerminationState(start, Stall(at.num_steps, value, norm, norm), path), first_status(
        (~jnp.isfinite(value) | ~jnp.isfinite(at.point.grad_norm), Status.NON_FINITE),
        (signs.is_small(at, start) | at.budget.is_enough(at.point.grad_norm), Status.CONVERGED),
        (at.geometry.ascends(at.point), Status.NOT_POSITIVE_DEFINITE),
        (at.budget.is_spent(at.num_steps), Status.MAX_STEPS),
    )


def after_trial(
    at: Position, state: TerminationState, trial: Trial, pair: Pair, first_step: ArrayLike
) -> tuple[TerminationState, jax.Array]:
    k, memory, lenient = at.num_steps, len(at.recent_values), at.budget.lenient
    if state.path is not None:
        state = state._replace(path=state.path + jnp.where(trial.accepted, trial.move.step_norm, 0))
    stall = state.stall.update(k, at.recent_values.max(), at.norm, state.start.value)

    small_is_enough = at.xtol is None and signs.is_small(at, state.start)
    stuck = trial.exhausted | stall.has_stalled(k, memory, first_step)
    settled = signs.suggests_minimum(at, state, trial, signs.motion(at, trial, pair))
    idle = lenient and trial.accepted & stall.is_idle(k, memory)
    return state._replace(stall=stall), first_status(
        (at.budget.is_enough(at.point.grad_norm) | small_is_enough, Status.CONVERGED),
        (at.geometry.ascends(at.point), Status.NOT_POSITIVE_DEFINITE),
        (trial.exhausted & ~trial.finite, Status.NON_FINITE),
        (stuck, STUCK if at.is_probed else Status.STALLED),
        (at.is_probed and settled | idle, SETTLED),
        (at.is_probed and trial.accepted & signs.is_slow(at), SLOW),
        (at.budget.is_spent(k), Status.MAX_STEPS),
    )


def question(at: Position, state: TerminationState, status: jax.Array) -> Probe:
    """The probe that a run needs, if it has paused."""
    about_rounding = (status != SLOW) & ~signs.is_small(at, state.start) & at.budget.lenient
    in_full = (status == STUCK) | signs.is_slow(at)
    return Probe(at, state.start, status < RUNNING, about_rounding, in_full)


def after_probes(
    at: Position, state: TerminationState, status: jax.Array, found: ProbeState, fresh: ArrayLike
) -> tuple[TerminationState, jax.Array]:
    """End a run that has paused, or let it go on. It is not stuck if it has a `fresh` direction."""
    paused, stuck = status < RUNNING, (status == STUCK) & jnp.logical_not(fresh)
    is_rounding = (found.perturbations.is_rounding > 0) & ~_is_near_a_singularity(at, state, found)
    passed = paused & (status != SLOW) & (signs.is_small(at, state.start) | is_rounding)
    can_fall = (found.spread > 0) & (at.xtol is not None) | fresh
    hopeless = stuck & (found.spread > _WIDE_SPREAD)
    for spread, share in _PATIENCE.items():
        hopeless |= (found.spread > spread) & signs.is_slow(at, share)
    ended = first_status(
        (passed & ~can_fall, Status.CONVERGED),
        (can_fall & hopeless, Status.BADLY_SCALED),
        (stuck, Status.STALLED),
        (at.budget.is_spent(at.num_steps), Status.MAX_STEPS),
    )
    # The next record, and with it the next probe, must halve the gradient.
    least = jnp.minimum(state.stall.least_norm, jnp.where(passed, at.norm / 2, jnp.inf))
    state = state._replace(stall=state.stall._replace(least_norm=least))
    return state, jnp.where(paused, ended, status)


def _is_near_a_singularity(
    at: Position, state: TerminationState, found: ProbeState
) -> jax.Array | bool:
    """Whether a perturbation undoes what a long run gained, as where a variance collapses.

    The more the gradient has grown since the start, the smaller a share of that gain is enough.
    """
    gained = (state.start.value - at.value + abs(at.value)).astype(found.unit.dtype)
    is_cold = state.path is not None and state.path > signs.WARM_PATH * state.start.x_norm
    growth = at.norm / tree.unit_of(state.start.grad_norm)
    return is_cold & (growth > 1) & (growth * found.perturbations.work * found.unit > gained)
