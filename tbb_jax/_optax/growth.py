"""The safeguard that stands in for a line search: no step much longer than those before it."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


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
