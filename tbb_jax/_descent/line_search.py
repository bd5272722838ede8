"""The nonmonotone Armijo search of Grippo, Lampariello and Lucidi (1986)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree


class Search(NamedTuple):
    """The constants of lines 2 and 3 of the paper's Algorithm 2."""

    slope_rtol: ArrayLike
    decrease_factor: ArrayLike

    def accepts(self, value: jax.Array, reference: jax.Array, slope: jax.Array) -> jax.Array:
        """Whether f(x + s) ≤ reference + slope_rtol·g·s, up to the rounding of f.

        f − f* is of the order of ‖g‖², so f reaches its rounding error long before g does. Without
        the allowance, most float32 runs would stop early.
        """
        decrease = (jnp.asarray(self.slope_rtol, slope.dtype) * slope).astype(value.dtype)
        return jnp.isfinite(value) & (value <= reference + decrease + rounding(reference))

    def shorten(self, stepsize: jax.Array) -> jax.Array:
        return jnp.asarray(self.decrease_factor, stepsize.dtype) * stepsize


def parabola_minimiser(rise: jax.Array, slope: jax.Array) -> jax.Array:
    """Where along a step, from 0 to 1, the parabola with this slope g·s and rise of f is least."""
    return tree.divide(-slope / 2, rise.astype(slope.dtype) - slope)


def quadratic_backtrack(rise: jax.Array, slope: jax.Array, pair: Pair) -> jax.Array:
    """The minimiser along a step, if f is a parabola there and it is below 1/16. Otherwise 1.

    After a warm start a first step of length 1 is far too long, and halving it takes many trials.
    """
    by_value = parabola_minimiser(rise, slope)
    by_gradient = tree.divide(-slope, pair.sy * pair.size)
    agree = jnp.abs(by_value - by_gradient) < 0.1 * by_gradient
    return jnp.where(agree & (by_gradient < 1 / 16), by_gradient, 1)


def search(slope_rtol: ArrayLike, decrease_factor: ArrayLike) -> Search:
    """Check a user's arguments and bundle them."""
    return Search(
        checks.real("slope_rtol", slope_rtol, "[0, 1)"),
        checks.real("decrease_factor", decrease_factor, "(0, 1)"),
    )


def rounding(value: jax.Array) -> jax.Array:
    """A change of value that rounding alone can explain."""
    return 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def remember(recent_values: jax.Array, value: jax.Array) -> jax.Array:
    """Drop the oldest of the recent values, and append this one."""
    return lax.pad(recent_values, value, [(-1, 1, 0)])  # XLA fuses this, but not a concatenation.
