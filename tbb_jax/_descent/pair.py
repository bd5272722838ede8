"""The inner products of a secant pair, held so that they neither under- nor overflow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax.rules import Secant


class Pair(NamedTuple):
    """The products of ŝ = s/a and ŷ = y/b, where a and b are rough lengths of s and y."""

    ss: jax.Array
    sy: jax.Array
    yy: jax.Array
    ratio: jax.Array  # a/b
    size: jax.Array  # a·b

    @classmethod
    def between(cls, s: Tree, y: Tree) -> "Pair":
        (s, a), (y, b) = tree.normalise(s), tree.normalise(y)
        ss, sy, yy = tree.dots((s, s), (s, y), (y, y))
        return cls(ss, sy, yy, ratio=a / b, size=a * b)

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.ss + self.yy)

    @property
    def is_zero(self) -> jax.Array:
        return (self.ss == 0) | (self.yy == 0)

    @property
    def y_unit(self) -> jax.Array:
        """b, the rough length of y."""
        return jnp.sqrt(self.size) / jnp.sqrt(self.ratio)

    @property
    def inverse_curvature(self) -> jax.Array:
        """‖s‖/‖y‖, which is infinite if y = 0."""
        return self.ratio * jnp.sqrt(tree.divide(self.ss, self.yy, jnp.inf))

    def secant(self, k: jax.Array) -> Secant:
        """The true products, times a power of two only where they would be out of range."""
        # Their squares must fit too, since XLA turns a ratio of ratios into one of products.
        limit = 2.0 ** (jnp.finfo(self.size.dtype).maxexp * 3 // 8)
        in_range = (self.size * self.ratio < limit) & (self.size * self.ratio > 1 / limit)
        in_range &= (self.size < self.ratio * limit) & (self.size * limit > self.ratio)
        size = jnp.where(in_range, self.size, mantissa(self.size))
        return Secant(self.ss * self.ratio * size, self.sy * size, self.yy / self.ratio * size, k)


def mantissa(x: jax.Array) -> jax.Array:
    """x without its exponent, in [1, 2). `jnp.frexp` takes ten times the operations."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.dtype(f"int{info.bits}"))
    bits_of_one = (info.maxexp - 1) << info.nmant
    return lax.bitcast_convert_type(bits & ((1 << info.nmant) - 1) | bits_of_one, x.dtype)
