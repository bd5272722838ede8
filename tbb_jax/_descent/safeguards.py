"""What an iteration does beyond the paper, where floating point or a poor start calls for it."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent import line_search
from tbb_jax._descent.directions.base import Move, Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.state import DescentSettings, State
from tbb_jax._jax import tree

# A search gives up after crossing the whole default range of stepsizes.
_LEAST_FRACTION = 1e-60
_HUGE, _SPARE_TRIALS = 1e3, 20


def checked_trial(
    old: State, move: Move, value: jax.Array, sufficient: ArrayLike, active: jax.Array
) -> Trial:
    """Reject what is not finite. A step that changes nothing passes, unless it was shortened."""
    rise, shortened = value - old.recent_values[-1], old.stepsize < old.proposed
    finite = jnp.isfinite(value) & jnp.isfinite(move.point.grad_norm)
    # By comparison, since a fused multiply-add can leave a rise between equal values.
    unchanged = (move.pair.yy == 0) & (value == old.recent_values[-1])
    # To pass against the greatest value is to pass against any. Ending on that reduction makes
    # XLA store the outcome, where it would work it out again for everything that it selects.
    accepted = jnp.any((sufficient | unchanged) & active & finite & ~(shortened & unchanged))
    rejected = active & ~accepted
    flags = ~shortened, accepted, rejected, rejected & shortened & unchanged, unchanged, finite
    return Trial(move, value, rise, *flags, old.stepsize)


def with_backtrack(method: DescentSettings, old: State, trial: Trial, shorter: jax.Array) -> Trial:
    """Cut a first step that was far too long at once, and give up on one that cannot shrink."""
    if method.xtol is not None and isinstance(method.control.initial_stepsize, str):
        move, eps = trial.move, tree.eps(old.point.x)
        visible = tree.divide(4 * eps * old.watch.start.x_norm, move.step_norm)
        cut = jnp.maximum(line_search.leap(trial.rise, move.slope, move.pair), visible)
        shorter = jnp.where(old.num_steps == 0, jnp.minimum(cut * old.stepsize, shorter), shorter)
    can_shorten = (shorter > _LEAST_FRACTION * old.proposed) & (shorter < old.stepsize)
    return trial._replace(
        exhausted=trial.exhausted | trial.rejected & ~can_shorten,
        shorter=jnp.where(trial.rejected, shorter, old.stepsize),
    )


def along_a_slope(
    method: DescentSettings, old: State, trial: Trial, pair: Pair, proposed: jax.Array
) -> jax.Array:
    """Double the step along a straight slope, and lengthen one too short to change anything.

    A slope that is nearly straight suggests a huge step. Once the search has rejected more trials
    than it has accepted, a step only a quarter longer than the last takes its place.
    """
    control, taken = method.control, old.stepsize
    if not (control.uphill == "raydan" or method.geometry.has_metric or control.sees_steps):
        is_wasteful = old.num_evaluations > 2 * old.num_steps + _SPARE_TRIALS
        doubled = jnp.where(pair.yy == 0, jnp.maximum(proposed, 2 * taken), proposed)
        proposed = control.clip(
            jnp.where(is_wasteful & (proposed > _HUGE * taken), 1.25 * taken, doubled)
        )
    return jnp.where(trial.unchanged, control.clip(jnp.maximum(proposed, 16 * taken)), proposed)
