"""The last m secant pairs, and what the compact form of BFGS needs of their products.

A pair is held as ŝ = s/a and ŷ = y/b, where a and b are rough lengths, so that no product leaves
the range. `examine` is where that happens, and all that follows works in these units. A complex
leaf is held as its two real parts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._descent.pair import Pair
from tbb_jax._jax import stacks, tree
from tbb_jax._jax.tree import Tree

# A pair is made conjugate to the last if that leaves this fraction of its s·y,
_LEAST_CURVATURE = 0.01
# and if s·q and p·y, which are equal on a quadratic, differ by at most this relative amount.
_MOST_ASYMMETRY = 0.03


class Memory(NamedTuple):
    diagonal: Tree  # D, or None beside a preconditioner.
    steps: Tree  # ŝ for each slot, along the first axis.
    changes: Tree  # ŷ.
    ratios: jax.Array  # a/b.
    curvatures: jax.Array  # ŝ·ŷ, or 0 in an empty slot.
    inverse: jax.Array  # R⁻¹, where R holds ŝᵢ·ŷⱼ if pair i is no younger than pair j.
    newest: jax.Array

    def filled(self, values: jax.Array) -> jax.Array:
        """One value for each slot, and zero in the empty ones, whose arrays are stale."""
        return jnp.where(self.curvatures > 0, values, 0)

    def newest_pair(self) -> tuple:
        """ŝ, ŷ, ŝ·ŷ and a/b."""
        return stacks.take((self.steps, self.changes, self.curvatures, self.ratios), self.newest)

    def change_squares(self) -> Tree:
        """Σ ŷ²/(ŝ·ŷ), a pair at a time, since XLA would store the squares of all."""

        def add_pair(slot: jax.Array, total: Tree) -> Tree:
            y, sy = stacks.take((self.changes, self.curvatures), slot)
            return tree.add_scaled(total, tree.divide(jnp.ones_like(sy), sy), tree.multiply(y, y))

        zeros = tree.scale(jnp.zeros_like(self.curvatures[0]), self.diagonal)
        return lax.fori_loop(0, len(self.ratios), add_pair, zeros)

    def with_pair(self, pair: tuple, learn: jax.Array, forget: jax.Array) -> "Memory":
        """The new pair takes the place of the oldest."""
        (s, y, sy, ratio), count = pair, len(self.ratios)
        # Where nothing is learnt the newest pair is written again, which spares reading the oldest.
        slot = jnp.where(learn, lax.rem(self.newest + 1, jnp.int32(count)), self.newest)
        written = tree.where(learn, (s, y), self.newest_pair()[:2])
        steps, changes = stacks.put((self.steps, self.changes), slot, written)
        # R loses its oldest row and column, and gains a last one. So does its inverse.
        new = (jnp.arange(count, dtype=jnp.int32) == slot) & learn
        products = self.filled(stacks.dots(steps, stacks.take(changes, slot)))
        column = jnp.where(new, 1, -self.filled(stacks.dots(self.inverse, products)))
        inverse = jnp.where(new[:, None], 0, self.inverse)
        inverse = jnp.where(new[None, :], tree.divide(column, sy)[:, None], inverse)
        curvatures = jnp.where(forget, 0, jnp.where(new, sy, self.curvatures))
        ratios = jnp.where(new, ratio, self.ratios)
        return Memory(self.diagonal, steps, changes, ratios, curvatures, inverse, slot)

    def times(self, g: Tree, initial: Callable[[Tree], Tree]) -> Tree:
        """H·g, where `initial` applies H₀. With α = R⁻¹Sᵀg and r = H₀(g − Yα), it is

        r + S·R⁻ᵀ(diag(R)·α − Yᵀr).
        """
        alpha = self.filled(stacks.dots(self.inverse, self.filled(stacks.dots(self.steps, g))))
        r = initial(tree.sub(g, stacks.combine(self.changes, alpha)))
        gamma = self.filled(self.curvatures * self.ratios * alpha - stacks.dots(self.changes, r))
        return tree.add(
            r, stacks.combine(self.steps, self.filled(stacks.combine(self.inverse, gamma)))
        )


class ScaledPair(NamedTuple):
    """A new pair in its units, and its products with the diagonal and the newest pair (p, q)."""

    s: Tree
    y: Tree
    ratio: jax.Array  # a/b
    size: jax.Array  # a·b
    sy: jax.Array
    sq: jax.Array
    py: jax.Array
    ss: jax.Array  # ŝ·D⁻¹ŝ
    yy: jax.Array  # ŷ·Dŷ
    plain_squares: list[jax.Array]  # ŝ·ŝ and ŷ·ŷ
    asymmetry: jax.Array  # (s·q − p·y)²/(p·q), in the unit of ŝ·ŷ. On a quadratic it is zero.

    @property
    def is_convex(self) -> jax.Array:
        return (self.sy > 0) & (self.ss > 0) & (self.yy > 0) & jnp.isfinite(self.ss + self.yy)

    def pair(self, ss: jax.Array, yy: jax.Array) -> Pair:
        """What the rule sees, given the two squares in its metric."""
        return Pair(ss * self.ratio, self.sy, yy / self.ratio, jnp.ones_like(ss), self.size)


def empty(x: Tree, pairs: int, learn_diagonal: bool = True) -> Memory:
    dtype = tree.scalar_dtype(x)
    zeros = tree.as_real(tree.widen(tree.zeros_like(x)))
    return Memory(
        diagonal=jax.tree.map(jnp.ones_like, zeros) if learn_diagonal else None,
        steps=stacks.repeat(zeros, pairs),
        changes=stacks.repeat(zeros, pairs),
        ratios=jnp.ones(pairs, dtype),
        curvatures=jnp.zeros(pairs, dtype),
        inverse=jnp.zeros((pairs, pairs), dtype),
        newest=jnp.zeros((), jnp.int32),
    )


def examine(
    memory: Memory, s: Tree, y: Tree, units: tuple, *others: tuple[Tree, Tree]
) -> tuple[ScaledPair, list[jax.Array]]:
    """The pair (s, y) in the units (a, b), and any other inner products from the same pass."""
    a, b = units
    s, y = tree.as_real((tree.scale(1 / a, s), tree.scale(1 / b, y)))
    p, q, pq, last_ratio = memory.newest_pair()
    own = (s, y), (s, q), (p, y), *squares(memory.diagonal, s, y), (s, s), (y, y)
    sy, sq, py, ss, yy, *rest = tree.dots(*own, *tree.as_real(others))
    ratio = a / b / last_ratio
    asymmetry = tree.divide((sq * ratio - py) ** 2, ratio * pq, jnp.inf)
    return ScaledPair(s, y, a / b, a * b, sy, sq, py, ss, yy, rest[:2], asymmetry), rest[2:]


def squares(diagonal: Tree, s: Tree, y: Tree) -> list[tuple[Tree, Tree]]:
    """s·D⁻¹s and y·Dy, as terms for `tree.dots`."""
    if diagonal is None:
        return [(s, s), (y, y)]
    return [(s, jax.tree.map(jnp.divide, s, diagonal)), (y, tree.multiply(diagonal, y))]


def store(memory: Any, scaled: ScaledPair, learn: jax.Array, forget: jax.Array) -> Any:
    """Add a convex pair, if `learn`. Drop all pairs, if `forget`."""
    new = _conjugated(scaled, *memory.newest_pair()[:3])
    return memory.with_pair(new, learn & scaled.is_convex, forget)


def _conjugated(scaled: ScaledPair, p: Tree, q: Tree, pq: jax.Array) -> tuple:
    """(s − a·p, y − b·q), its s·y and its ratio, with a = s·q/p·q and b = p·y/p·q.

    On a quadratic with D fixed, such pairs give the directions of conjugate gradients with no
    exact search.
    """
    a, b = tree.divide(scaled.sq, pq), tree.divide(scaled.py, pq)
    sy = scaled.sy - a * b * pq
    conjugate = (sy > _LEAST_CURVATURE * scaled.sy) & (scaled.asymmetry < _MOST_ASYMMETRY**2 * sy)
    a, b, sy = tree.where(conjugate, (a, b, sy), (0, 0, scaled.sy))
    return (
        tree.add_scaled(scaled.s, -a, p),
        tree.add_scaled(scaled.y, -b, q),
        sy,
        scaled.ratio,
    )
