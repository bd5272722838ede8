"""A direction corrected by a few secant pairs and a learnt diagonal. This goes beyond the paper.

H is the limited-memory BFGS matrix of the pairs over β·D, in the compact form of Byrd, Nocedal and
Schnabel (1994). The pairs lie in a ring, each vector in a unit of its own so that no product leaves
the range. A complex leaf is held as its two real parts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import stacks, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._method.pair import Pair

# A pair is made conjugate to the last if that leaves this share of its s·y,
_LEAST_CURVATURE = 0.01
# and if the two look as if they came from one quadratic.
_MOST_ASYMMETRY = 0.03
# In a box, a pair is skipped if the free variables hold less than this share of its s·y.
_LEAST_FREE = 1e-3
# Where s·y ≤ 0, the next step is this many times as long as the last.
UPHILL_GROWTH = 4


class Memory(NamedTuple):
    diagonal: Tree  # D, or None beside a preconditioner.
    steps: Tree  # ŝ = s/a for each slot, along the first axis.
    changes: Tree  # ŷ = y/b.
    ratios: jax.Array  # a/b.
    curvatures: jax.Array  # ŝ·ŷ, or 0 in an empty slot.
    inverse: jax.Array  # R⁻¹, where R holds ŝᵢ·ŷⱼ if pair i is no younger than pair j.
    newest: jax.Array


class Sample(NamedTuple):
    """A new pair in its units, and its products with the diagonal and the newest pair (p, q)."""

    s: Tree
    y: Tree
    moved_y: Tree  # Without the variables that a bound held.
    ratio: jax.Array
    size: jax.Array  # a·b
    sy: jax.Array
    sq: jax.Array
    py: jax.Array
    ss: jax.Array  # ŝ·D⁻¹ŝ
    yy: jax.Array  # ŷ·Dŷ

    @property
    def is_convex(self) -> jax.Array:
        return (self.sy > 0) & (self.ss > 0) & (self.yy > 0) & jnp.isfinite(self.ss + self.yy)

    def pair(self, ss: jax.Array, yy: jax.Array) -> Pair:
        """What the rule sees, given the two squares in its metric."""
        return Pair(ss * self.ratio, self.sy, yy / self.ratio, jnp.ones_like(ss), self.size)


def empty(x: Tree, pairs: int, learn_diagonal: bool = True) -> Memory:
    dtype = tree.scalar_dtype(x)
    zeros = as_real(tree.widen(tree.zeros_like(x)))
    return Memory(
        diagonal=jax.tree.map(jnp.ones_like, zeros) if learn_diagonal else None,
        steps=stacks.repeat(zeros, pairs),
        changes=stacks.repeat(zeros, pairs),
        ratios=jnp.ones(pairs, dtype),
        curvatures=jnp.zeros(pairs, dtype),
        inverse=jnp.zeros((pairs, pairs), dtype),
        newest=jnp.zeros((), jnp.int32),
    )


def as_real(vector: Tree) -> Tree:
    return jax.tree.map(lambda v: jnp.stack([v.real, v.imag]) if jnp.iscomplexobj(v) else v, vector)


def from_real(vector: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda v, m: lax.complex(*v) if jnp.iscomplexobj(m) else v, vector, like)


def correct(
    memory: Memory,
    grad: Tree,
    scale: jax.Array,
    precondition: Callable[[Tree], Tree] | None = None,
    held: Tree = None,
) -> Tree:
    """H·g over H₀ = scale·D. With α = R⁻¹Sᵀg and r = H₀(g − Yα), it is

        r + S·R⁻ᵀ(diag(R)·α − Yᵀr).

    The entries that are `held` are left out of every pair, and must be zero in g.
    """

    def free(vector: Tree) -> Tree:
        return vector if held is None else tree.zero_where(held, vector)

    inverse, curvatures = memory.inverse, memory.curvatures
    if held is not None:
        inverse, curvatures = _restricted(memory, held)
    g = as_real(tree.widen(grad))
    alpha = stacks.times(inverse, stacks.dots(memory.steps, g))
    q = free(tree.sub(g, stacks.combine(memory.changes, alpha)))
    if precondition is None:
        r = tree.scale(scale, tree.multiply(memory.diagonal, q))
    else:
        r = tree.scale(scale, as_real(precondition(tree.cast_like(from_real(q, grad), grad))))
    gamma = curvatures * memory.ratios * alpha - stacks.dots(memory.changes, r)
    correction = stacks.combine(memory.steps, stacks.times(inverse.T, gamma))
    return from_real(free(tree.add(r, correction)), grad)


def _restricted(memory: Memory, held: Tree) -> tuple[jax.Array, jax.Array]:
    """R⁻¹ and the diagonal of R, for the free entries of the pairs."""
    stacked = jax.tree.map(lambda mask: mask[None], held)
    products = stacks.gram(tree.zero_where(stacked, memory.steps), memory.changes)
    count, curvatures = len(products), jnp.diagonal(products)
    kept = (memory.curvatures > 0) & (curvatures > _LEAST_FREE * memory.curvatures)
    age = (memory.newest - jnp.arange(count, dtype=jnp.int32)) % count
    above = jnp.where(age[:, None] > age[None, :], products, 0)
    weights = jnp.where(kept, tree.divide(jnp.ones_like(curvatures), curvatures), 0)[:, None]
    identity = jnp.eye(count, dtype=products.dtype)

    def substitute(_: int, inverse: jax.Array) -> jax.Array:  # Each round settles one more row.
        return weights * (identity - (above[:, :, None] * inverse[None]).sum(axis=1))

    return lax.fori_loop(1, count, substitute, weights * identity), curvatures


def examine(
    memory: Memory, s: Tree, y: Tree, moved_y: Tree, units: tuple, *others: tuple[Tree, Tree]
) -> tuple[Sample, list[jax.Array]]:
    """A pair that is given in these units, and any other inner products from the same pass."""
    s, y, moved_y = as_real((s, y, moved_y))
    p, q = stacks.take((memory.steps, memory.changes), memory.newest)
    sy, sq, py, ss, yy, *rest = tree.dots(
        (s, moved_y), (s, q), (p, y), *_squares(memory, s, moved_y), *as_real(others)
    )
    a, b = units
    return Sample(s, y, moved_y, a / b, a * b, sy, sq, py, ss, yy), rest


def _squares(memory: Memory, s: Tree, y: Tree) -> list[tuple[Tree, Tree]]:
    if memory.diagonal is None:
        return [(s, s), (y, y)]
    return [
        (s, jax.tree.map(jnp.divide, s, memory.diagonal)),
        (y, tree.multiply(memory.diagonal, y)),
    ]


def rescale(
    memory: Memory, sample: Sample, grad: Tree, unit: jax.Array, learn: jax.Array
) -> tuple[Memory, Pair, jax.Array]:
    """Learn the diagonal. Also returns the pair in the new metric, and ‖D·g‖ for ‖g‖ near `unit`.

    After Gilbert and Lemaréchal (1989), with c = y·Dy / s·y and entry by entry,

        1/D ← c/D + y²/(s·y) − c·(s/D)²/(s·D⁻¹s).
    """
    learn &= sample.is_convex
    ss, sy, yy, ratio = tree.where(learn, (sample.ss, sample.sy, sample.yy, sample.ratio), (1,) * 4)

    def update(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        by_y, by_s, by_c = (v.astype(d.dtype) for v in (1 / yy, 1 / ss, ratio * (sy / yy)))
        info = jnp.finfo(d.dtype)
        shares = jnp.maximum(1 + by_y * (d * y * y) - by_s * (s / d * s), info.eps)
        return jnp.where(learn, jnp.clip(by_c * d / shares, info.tiny, 1 / info.tiny), d)

    memory = memory._replace(
        diagonal=jax.tree.map(update, memory.diagonal, sample.s, sample.moved_y)
    )
    # D·g is about as long as a step.
    step_unit = sample.ratio * unit
    d = tree.scale(1 / step_unit, tree.multiply(memory.diagonal, as_real(tree.widen(grad))))
    ss, yy, dd = tree.dots(*_squares(memory, sample.s, sample.moved_y), (d, d))
    return memory, sample.pair(ss, yy), step_unit * jnp.sqrt(dd)


def store(memory: Memory, sample: Sample, learn: jax.Array, forget: jax.Array) -> Memory:
    """Put a convex pair in place of the oldest, if `learn`. Empty the ring, if `forget`.

    With a = s·q/p·q and b = p·y/p·q, what is stored is (s − a·p, y − b·q). On a quadratic with D
    fixed, that gives the directions of conjugate gradients with no exact search.
    """
    learn &= sample.is_convex
    pq, last_ratio = stacks.take((memory.curvatures, memory.ratios), memory.newest)
    a, b = tree.divide(sample.sq, pq), tree.divide(sample.py, pq)
    sy, ratio = sample.sy - a * b * pq, sample.ratio / last_ratio
    asymmetry = (a * ratio - b) ** 2 / ratio * pq
    conjugate = (sy > _LEAST_CURVATURE * sample.sy) & (asymmetry < _MOST_ASYMMETRY**2 * sy)
    a, b, sy = tree.where(conjugate, (a, b, sy), (0, 0, sample.sy))
    p, q = stacks.take((memory.steps, memory.changes), memory.newest)
    s, y = tree.add_scaled(sample.s, -a, p), tree.add_scaled(sample.y, -b, q)

    count = len(memory.ratios)
    # Where nothing is learnt the newest pair is written again, which spares reading the oldest.
    slot = jnp.where(learn, lax.rem(memory.newest + 1, jnp.int32(count)), memory.newest)
    steps, changes = stacks.put(
        (memory.steps, memory.changes), slot, tree.where(learn, (s, y), (p, q))
    )
    # R loses its oldest row and column, and gains a last one. So does its inverse.
    new = jnp.arange(count, dtype=jnp.int32) == slot
    inverse = jnp.where(new[:, None] | new[None, :], 0, memory.inverse)
    products = stacks.dots(steps, stacks.take(changes, slot))
    column = tree.divide(jnp.where(new, 1, -stacks.times(inverse, products)), sy)
    inverse = jnp.where(learn, jnp.where(new[None, :], column[:, None], inverse), memory.inverse)
    return Memory(
        diagonal=memory.diagonal,
        steps=steps,
        changes=changes,
        ratios=jnp.where(new & learn, sample.ratio, memory.ratios),
        curvatures=jnp.where(forget, 0, jnp.where(new & learn, sy, memory.curvatures)),
        inverse=jnp.where(forget, 0, inverse),
        newest=slot,
    )
