"""What an iteration does beyond the paper, where floating point or a poor start calls for it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from tbb_jax._descent import line_search
from tbb_jax._descent.directions.base import Move, Trial
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._jax import tree

# A search fails once it has shortened the step by this factor, the default range of stepsizes.
_LEAST_FRACTION = 1e-60
_MOST_CUTS = 24  # For `max_move`. Together they shorten a step by more than that.


def checked_trial(
    old: DescentState, move: Move, value: jax.Array, sufficient: ArrayLike, active: jax.Array
) -> Trial:
    """Reject what is not finite. A step that changes nothing passes, unless it was shortened."""
    rise, shortened = value - old.recent_values[-1], old.stepsize < old.proposed
    finite = jnp.isfinite(value) & jnp.isfinite(move.point.grad_norm)
    # By comparison, since a fused multiply-add can leave a rise between equal values.
    unchanged = (move.pair.yy == 0) & (value == old.recent_values[-1])
    # `sufficient` has an entry for each recent value, and `any` compares with their maximum. With
    # that reduction last, XLA stores the flag, and does not compute it again in each reader.
    accepted = jnp.any((sufficient | unchanged) & active & finite & ~(shortened & unchanged))
    rejected = active & ~accepted
    flags = ~shortened, accepted, rejected, rejected & shortened & unchanged, unchanged, finite
    return Trial(move, value, rise, *flags, old.stepsize)


def with_backtrack(
    method: DescentSettings, old: DescentState, trial: Trial, shorter: jax.Array
) -> Trial:
    """Cut a first step that was far too long at once, and give up on one that cannot shrink."""
    if method.policy.verifies_minimum and isinstance(method.control.initial_stepsize, str):
        move, eps = trial.move, tree.eps(old.point.x)
        least = tree.divide(4 * eps * old.watch.start.x_norm, move.step_norm)
        cut = jnp.maximum(line_search.quadratic_backtrack(trial.rise, move.slope, move.pair), least)
        shorter = jnp.where(old.num_steps == 0, jnp.minimum(cut * old.stepsize, shorter), shorter)
    can_shorten = (shorter > _LEAST_FRACTION * old.proposed) & (shorter < old.stepsize)
    return trial._replace(
        exhausted=trial.exhausted | trial.rejected & ~can_shorten,
        shorter=jnp.where(trial.rejected, shorter, old.stepsize),
    )


def where_f_is_linear(
    method: DescentSettings, old: DescentState, trial: Trial, pair: Pair, proposed: jax.Array
) -> jax.Array:
    """Double the step where y = 0, and lengthen a step that changed neither f nor g 16-fold.

    Where y is nearly 0 the rule proposes huge steps. Once the search has rejected more trials than
    it has accepted, a step over 1,000 times the last is replaced by 1.25 times the last.
    """
    control, taken = method.control, old.stepsize
    if method.policy.guards_linear_parts and not (method.geometry.has_metric or control.sees_steps):
        rejects_most = old.num_evaluations > 2 * old.num_steps + 20
        doubled = jnp.where(pair.yy == 0, jnp.maximum(proposed, 2 * taken), proposed)
        proposed = control.clip(
            jnp.where(rejects_most & (proposed > 1e3 * taken), 1.25 * taken, doubled)
        )
    return jnp.where(trial.unchanged, control.clip(jnp.maximum(proposed, 16 * taken)), proposed)


def within_max_move(method: DescentSettings, state: DescentState) -> DescentState:
    """Shorten the next step, as the search would, until no entry moves by more than `max_move`.

    One cut is enough where s is in proportion to the stepsize. A bound or a prox can spoil that,
    so the k-th cut is at least 2ᵏ⁻¹-fold.
    """
    if method.max_move is None:
        return state

    def excess(stepsize: jax.Array) -> jax.Array:
        s = tree.sub(method.geometry.trial(state.point, state.proposed, stepsize), state.point.x)
        return tree.max_abs(jax.tree.map(lambda s, most: abs(s) / most, s, method.max_move))

    def cut(carry: tuple) -> tuple:
        stepsize, ratio, least = carry
        stepsize /= jnp.maximum(1.001 * jnp.minimum(ratio, 1e30), least)
        return stepsize, excess(stepsize), 2 * least

    first = state.stepsize, excess(state.stepsize), jnp.ones_like(state.stepsize)
    stepsize, *_ = lax.while_loop(lambda c: (c[1] > 1) & (c[2] < 2**_MOST_CUTS), cut, first)
    return state._replace(stepsize=stepsize)
