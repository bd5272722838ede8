"""How much may f still fall, at a point that is called a minimum?"""

import jax
import jax.numpy as jnp

from tbb_jax._descent.stopping.state import Position, Start
from tbb_jax._jax import tree

START_SHARE = 1e-3  # Near the origin, this share of ‖x₀‖ stands in for the size of x.
WARM_FALL = 1e-10  # A fall by this share of f is tolerated, however little f has fallen so far.
_LEEWAY = 10  # A step in the variables' own units may be this many times the method's last.
_NOTHING = 1e-30  # A loss that only tends to zero may end at this share of its fall.


def negligible(at: Position, start: Start) -> jax.Array:
    """A fall of more than 1 counts as 1, since a steep start can bring one of any size."""
    return _NOTHING * jnp.minimum(start.value - at.value, 1)


def by_entries(at: Position, start: Start, g1: jax.Array, gx: jax.Array) -> jax.Array:
    """The fall that a step in the variables' own units may bring, given Σ|gᵢ| and Σ|gᵢ·xᵢ|."""
    xtol, eps = jnp.asarray(at.accuracy, gx.dtype), tree.eps(at.point.x)
    size, fallen = jnp.abs(at.value).astype(gx.dtype), (start.value - at.value).astype(gx.dtype)
    # A fall goes with the square of the gradient, so this is the gradient test at xtol^⅔.
    of_f = jnp.minimum(xtol * size, jnp.maximum(xtol ** (4 / 3) * fallen, WARM_FALL * size))
    share = jnp.maximum(_LEEWAY * xtol, eps ** (2 / 3))
    at_origin = jnp.minimum(share * START_SHARE * start.x_norm * g1, xtol**2 * fallen)
    of_f = jnp.maximum(of_f, negligible(at, start).astype(gx.dtype))
    return jnp.maximum(of_f, jnp.maximum(share * gx, at_origin))


def along_valley(at: Position, start: Start) -> jax.Array:
    """The fall that may be left along a valley. Digits come slowly there, so half must do."""
    # Where the minimum is zero, all of f is always left. So f counts as at least ε of its fall.
    size = jnp.maximum(abs(at.value), tree.eps(at.point.x) * (start.value - at.value))
    size = size.astype(start.grad_norm.dtype)
    return jnp.sqrt(jnp.minimum(jnp.asarray(at.accuracy, size.dtype), 1)) * size
