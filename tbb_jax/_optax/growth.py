"""The safeguard that stands in for a line search: no step much longer than those before it."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.pair import Pair

# What is left of a step that went too far.
RETREAT = 0.1
_EXPLOSION = 1e3


def went_too_far(
    stepsize: jax.Array, length: jax.Array, longest: jax.Array, max_growth: ArrayLike
) -> jax.Array:
    """Whether the gradient overflowed, or grew until the last stepsize would dwarf every step.

    Such a pair says nothing of the curvature where the run came from. The spikes by which these
    methods work come with far shorter steps, and pass.
    """
    exploded = (longest > 0) & (stepsize * length > _EXPLOSION * longest)
    return (exploded | ~jnp.isfinite(length)) & (jnp.asarray(max_growth, length.dtype) < jnp.inf)


def cap_growth(
    stepsize: jax.Array, length: jax.Array, longest: jax.Array, max_growth: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Keep stepsize·length within max_growth·longest, and return the new longest step too.

    Lengths are those proposed here. If they were measured on the parameters, a later
    `optax.scale(0.1)` would hold the cap below the first step for ever.
    """
    max_growth = jnp.asarray(max_growth, stepsize.dtype)
    capped = (longest > 0) & (stepsize * length > max_growth * longest) & jnp.isfinite(length)
    # The inner selections keep ∞·0 out of the derivative.
    cap = jnp.where(capped, max_growth, 1) * longest / jnp.where(capped, length, 1)
    stepsize = jnp.where(capped, cap, stepsize)
    step = stepsize * length
    return stepsize, jnp.where(jnp.isfinite(step) & (step > longest), step, longest)


def relax_record(
    longest: jax.Array, stepsize: jax.Array, old_length: jax.Array, length: jax.Array, pair: Pair
) -> jax.Array:
    """Lower the longest step where it has proved too long, or where curvature cannot be seen.

    A clipped gradient keeps its length however far off the minimum is. Nothing would then stop the
    steps from doubling for ever.
    """
    # s·y/‖s‖ is the rise of the slope along the last step, which began at about −old_length.
    rebounded = pair.sy * pair.y_unit > 1.5 * old_length * jnp.sqrt(pair.ss)
    last, change = stepsize * old_length, jnp.abs(length - old_length)
    overshot = rebounded & ((last >= longest) | (change < 0.1 * length))
    clipped = (pair.ss > 0) & is_rounding(change, length)
    return jnp.where(overshot, last / 4, jnp.where(clipped, 0.9 * longest, longest))


def is_rounding(change: jax.Array, length: jax.Array) -> jax.Array:
    return change < 16 * jnp.finfo(length.dtype).eps * length
