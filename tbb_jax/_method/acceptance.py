"""The one place where a step is accepted: the search of Grippo, Lampariello and Lucidi (1986)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks


class Search(NamedTuple):
    """The constants of lines 2 and 3 of the paper's Algorithm 2."""

    slope_rtol: ArrayLike
    decrease_factor: ArrayLike

    def accepts(self, value: jax.Array, reference: jax.Array, slope: jax.Array) -> jax.Array:
        """Whether f(x + s) ≤ reference + slope_rtol·g·s, up to the rounding of f.

        Values go flat long before gradients do. Without the allowance, rounding noise would reject
        good steps and stop most float32 runs early.
        """
        decrease = (jnp.asarray(self.slope_rtol, slope.dtype) * slope).astype(value.dtype)
        return jnp.isfinite(value) & (value <= reference + decrease + rounding(reference))

    def shorten(self, stepsize: jax.Array) -> jax.Array:
        return jnp.asarray(self.decrease_factor, stepsize.dtype) * stepsize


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
    """Slide the window whose maximum is the reference value."""
    return lax.pad(recent_values, value, [(-1, 1, 0)])  # XLA fuses this, but not a concatenation.
