"""Do the numbers at hand suggest that the run is over? None of this costs an evaluation.

‖g‖ ≤ tol·‖g₀‖ says little where g₀ is huge, so the run must also have settled. It asks too much
where g₀ is tiny, so a warm start is held to what a cold one would have reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions.base import Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stopping.state import Position, Start, TerminationState
from tbb_jax._descent.stopping.tolerance import START_SHARE, WARM_FALL, negligible
from tbb_jax._jax import tree

_LAST_BITS = 8  # A step is lost if it changes x by no more than this many times its spacing.
WARM_PATH = 0.1  # A start is warm if the whole path is shorter than this share of ‖x‖.
_LEAST_STEPS = 1024  # No run is slow before it has taken this many steps.
SLOW_SHARE = 1 / 32  # A run is slow once it has used this share of its budget.


class Motion(NamedTuple):
    """The greater of what the last trial changed, and what the next would by its curvature."""

    fall: jax.Array
    step: jax.Array
    is_lost: jax.Array  # Whether the next step would change only the last few bits of x.
    x_size: jax.Array


def motion(at: Position, trial: Trial, pair: Pair) -> Motion:
    """The prediction matters: after one long step from a steep start, the next is tiny."""
    rise, step = tree.where(trial.accepted, (trial.rise, trial.move.step_norm), (0, 0))
    speed, x_size = at.geometry.speed(at.point, at.norm), trial.move.x_size
    next_step = jnp.where(speed > 0, pair.reach, 0) * speed
    next_fall = (next_step * at.norm).astype(rise.dtype)
    is_lost = next_step <= _LAST_BITS * tree.eps(at.point.x) * x_size
    fall, step = jnp.maximum(jnp.abs(rise), next_fall), jnp.maximum(step, next_step)
    return Motion(fall, step, is_lost, x_size)


def is_small(at: Position, start: Start) -> jax.Array:
    return at.norm <= at.budget.threshold(start.grad_norm)


def is_settled(at: Position, start: Start, motion: Motion) -> jax.Array:
    """Whether f or x hardly changes any more."""
    xtol, value = jnp.asarray(at.accuracy, motion.step.dtype), at.value
    share = jnp.minimum(xtol, jnp.finfo(xtol.dtype).max)
    least_fall = jnp.maximum(share.astype(value.dtype) * jnp.abs(value), negligible(at, start))
    least_step = share * jnp.maximum(motion.x_size, START_SHARE * start.x_norm)
    # After a step that lands on the answer, the next would be noise and might fling x away.
    landed = motion.is_lost & is_small(at, start)
    return (motion.fall <= least_fall) | (motion.step <= least_step) | landed | (xtol == jnp.inf)


def is_as_good_as_cold(at: Position, start: Start, motion: Motion, path: jax.Array) -> jax.Array:
    """Over a short path the gradient fell by ‖g₀‖. From afar it would have by ‖g₀‖·‖x‖/path."""
    tol = jnp.asarray(at.budget.tol, path.dtype)
    small = at.norm / start.grad_norm * path <= tol * WARM_PATH * motion.x_size
    return small & (motion.fall <= WARM_FALL * jnp.abs(at.value))


def suggests_minimum(
    at: Position, state: TerminationState, trial: Trial, motion: Motion
) -> jax.Array:
    """Whether the run has settled at a point that is worth a probe."""
    promising = is_small(at, state.start) & trial.accepted
    if state.path is not None:
        warm = is_as_good_as_cold(at, state.start, motion, state.path)
        promising |= warm & trial.accepted & (at.xtol is not None) | motion.is_lost
    # Probes cost evaluations, so they wait for a record or for one of a few round steps.
    due = (at.norm < state.stall.least_norm) | _is_round(at.num_steps)
    # A start at the answer has no step to accept, so a search's first trial counts too.
    is_new = trial.accepted | trial.rejected & trial.first
    return promising & is_settled(at, state.start, motion) & due & is_new


def is_slow(at: Position, share: float = SLOW_SHARE) -> jax.Array | bool:
    """True at the round steps of a long run along the gradient."""
    if at.geometry.has_metric or at.xtol is None:
        return False
    allowed = jnp.asarray(at.budget.max_steps, jnp.int32) // round(1 / share)
    is_long = (at.num_steps >= _LEAST_STEPS) & (at.num_evaluations >= allowed)
    return is_long & _is_round(at.num_steps)


def _is_round(k: jax.Array) -> jax.Array:
    """Whether k has three significant bits at most, as four steps in each doubling do."""
    return (k & -k) << 3 >= k
