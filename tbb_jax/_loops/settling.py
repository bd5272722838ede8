"""When a small gradient means a minimum.

‖g‖ ≤ tol·‖g₀‖ says little where g₀ is huge, so the run must also have settled. It asks too much
where g₀ is tiny, so a warm start is held to what a cold one would have reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._method import acceptance

# Near the origin, steps are measured against this share of ‖x₀‖.
_START_SHARE = 1e-3
# A step in the variables' own units may be this many times as long as the method's last.
_LEEWAY = 10
# A start is warm if the whole path is shorter than this share of ‖x‖,
_WARM_PATH = 0.1
# and f then falls by less than this share of itself, or a millionth of its whole fall.
_WARM_FALL = 1e-10


class Start(NamedTuple):
    """What the tests are relative to."""

    value: jax.Array
    grad_norm: jax.Array
    x_norm: jax.Array


class Motion(NamedTuple):
    """How much a trial changed, and how much the next step would by its curvature."""

    fall: jax.Array
    step: jax.Array
    next_fall: jax.Array
    next_step: jax.Array
    x_size: jax.Array


def motion(
    rise: jax.Array,
    step: jax.Array,
    reach: jax.Array,
    speed: jax.Array,
    grad_norm: jax.Array,
    x_size: jax.Array,
) -> Motion:
    """The prediction matters: after one long step from a steep start, the next is tiny."""
    next_step = jnp.where(speed > 0, reach, 0) * speed
    next_fall = (next_step * grad_norm).astype(rise.dtype)
    return Motion(jnp.abs(rise), step, next_fall, next_step, x_size)


def is_settled(motion: Motion, value: jax.Array, start: Start, xtol: ArrayLike) -> jax.Array:
    """Whether the last and the next fall of f are small, or the last and the next step."""
    xtol = jnp.asarray(xtol, motion.step.dtype)
    bounded = jnp.minimum(xtol, jnp.finfo(xtol.dtype).max)
    least_fall = jnp.maximum(
        bounded.astype(value.dtype) * jnp.abs(value), acceptance.rounding(value)
    )
    least_step = bounded * jnp.maximum(motion.x_size, _START_SHARE * start.x_norm)
    flat = jnp.maximum(motion.fall, motion.next_fall) <= least_fall
    still = jnp.maximum(motion.step, motion.next_step) <= least_step
    # One long step can land on a zero of f, as nearly as x can be written.
    landed = is_lost(motion, float(jnp.finfo(xtol.dtype).eps))
    return flat | still | (landed & (value >= 0) & (value <= motion.next_fall)) | (xtol == jnp.inf)


def tolerated_fall(
    value: jax.Array, start: Start, xtol: ArrayLike, eps: float, g1: jax.Array, gx: jax.Array
) -> jax.Array:
    """How much a step in the variables' own units may still gain, given Σ|gᵢ| and Σ|gᵢ·xᵢ|."""
    xtol = jnp.asarray(xtol, gx.dtype)
    size, fallen = jnp.abs(value).astype(gx.dtype), (start.value - value).astype(gx.dtype)
    # A fall goes with the square of the gradient, so this is the gradient test at xtol^⅔.
    of_f = jnp.minimum(xtol * size, jnp.maximum(xtol ** (4 / 3) * fallen, _WARM_FALL * size))
    share = jnp.maximum(_LEEWAY * xtol, eps ** (2 / 3))
    at_origin = jnp.minimum(share * _START_SHARE * start.x_norm * g1, xtol**2 * fallen)
    return jnp.maximum(of_f, jnp.maximum(share * gx, at_origin))


def valley_fall(value: jax.Array, start: Start, xtol: ArrayLike, eps: float) -> jax.Array:
    """How much may be left along a valley. Digits come slowly there, so half of them must do."""
    # Where the minimum is zero, all of f is always left. So f counts as at least ε of its fall.
    size = jnp.maximum(abs(value), eps * (start.value - value)).astype(start.grad_norm.dtype)
    return jnp.sqrt(jnp.minimum(jnp.asarray(xtol, size.dtype), 1)) * size


def is_lost(motion: Motion, eps: float) -> jax.Array:
    """Whether the next step would change only the last few bits of x."""
    return motion.next_step <= 8 * eps * motion.x_size


def is_as_good_as_cold(
    motion: Motion,
    value: jax.Array,
    grad_norm: jax.Array,
    start: Start,
    path: jax.Array,
    tol: ArrayLike,
) -> jax.Array:
    """Over a short path the gradient fell by ‖g₀‖. From afar it would have by ‖g₀‖·‖x‖/path."""
    tol = jnp.asarray(tol, path.dtype)
    small = grad_norm / start.grad_norm * path <= tol * _WARM_PATH * motion.x_size
    least_fall = jnp.maximum(_WARM_FALL * jnp.abs(value), 1e-6 * (start.value - value))
    return small & (jnp.maximum(motion.fall, motion.next_fall) <= least_fall)
