"""BFGS over all pairs as two n × n matrices. For few variables that is far cheaper than a ring.

H₀ = β·D keeps changing, so H itself cannot be kept. With w = s/(s·y), and from A = I and B = 0,

    H = A·H₀·Aᵀ + B,    A ← A − w·(yᵀA),    B ← B − w·(By)ᵀ − (By)·wᵀ + (y·By + s·y)·w·wᵀ.

Pairs are in the units of `ring.py`, and `TwoMatrices` has the methods of its `Memory`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._jax import stacks, tree
from tbb_jax._jax.tree import Tree

MOST_VARIABLES = 32
_WRITTEN_OUT = 12  # Up to so many variables, a product is quicker as a sum of rows.
_DECAY = 0.875  # A new pair multiplies the older terms of `squares` by this.


class TwoMatrices(NamedTuple):
    diagonal: Tree  # D, or None beside a preconditioner.
    a: jax.Array
    b: jax.Array
    last: tuple  # The newest pair, as `newest_pair` gives it.
    squares: Tree  # Σ ŷ²/(ŝ·ŷ)

    def newest_pair(self) -> tuple:
        return self.last

    def change_squares(self) -> Tree:
        return self.squares

    def with_pair(self, new: tuple, learn: jax.Array, forget: jax.Array) -> "TwoMatrices":
        s, y, sy, ratio = new = tree.where(learn, new, self.last)
        inverse = jnp.where(learn, tree.divide(jnp.ones_like(sy), sy), 0)
        w, flat_y = inverse * tree.flat(s), tree.flat(y)
        ya, by = _combined(self.a, flat_y), _combined(self.b, flat_y)
        half = ((flat_y * by).sum() + ratio * sy) / 2 * w - by
        a = jnp.where(forget, jnp.eye(len(w), dtype=w.dtype), self.a - w[:, None] * ya[None])
        b = jnp.where(forget, 0, self.b + (w[:, None] * half[None] + half[:, None] * w[None]))
        older = tree.scale(jnp.where(learn, _DECAY, 1), self.squares)
        squares = tree.zero_unless(~forget, tree.add_scaled(older, inverse, tree.multiply(y, y)))
        return TwoMatrices(self.diagonal, a, b, (s, y, jnp.where(forget, 0, sy), ratio), squares)

    def times(self, g: Tree, initial: Callable[[Tree], Tree]) -> Tree:
        flat = tree.flat(g)
        middle = tree.flat(initial(tree.shaped(_combined(self.a, flat), g)))
        return tree.shaped(_combined(self.a.T, middle) + _combined(self.b, flat), g)


def empty(x: Tree, learn_diagonal: bool) -> TwoMatrices:
    zeros, zero = tree.as_real(tree.widen(tree.zeros_like(x))), jnp.zeros((), tree.scalar_dtype(x))
    diagonal = jax.tree.map(jnp.ones_like, zeros) if learn_diagonal else None
    identity = jnp.eye(tree.size(zeros), dtype=zero.dtype)
    return TwoMatrices(diagonal, identity, 0 * identity, (zeros, zeros, zero, zero + 1), zeros)


def _combined(rows: jax.Array, weights: jax.Array) -> jax.Array:
    return stacks.combine(rows, weights, most_written_out=_WRITTEN_OUT)
