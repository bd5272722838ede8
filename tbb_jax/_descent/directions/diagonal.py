"""The diagonal D under the pairs, which learns the curvature and the unit of each variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions import ring
from tbb_jax._descent.directions.ring import Memory, Sample
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import Tree

# One pair can raise an entry of D at most this far above the rest. A variable that plays no part
# in f would otherwise be flung away.
_MOST_GROWTH = 100
# The variables are out of balance if a step changes many entries of the gradient hardly at all:
_MANY, _HARDLY = 0.03, 0.005
# or some of them a little, once the entries of D have proved to differ by a large factor.
_SOME, _LITTLE, _UNEVEN = 0.02, 0.02, 100
# A single entry is stuck if it changes by less than this share.
_STUCK = 1e-6
# Entries of D then grow, by at most this factor a step, until they are within this of the top.
_MOST_BOOST, _NEAR_TOP = 4, 100


class Slopes(NamedTuple):
    """The free gradient after a step, and its change in all entries, moved or not."""

    grad: Tree
    change: Tree

    def slower_than(self, share: float) -> Tree:
        """One for each entry that changed by less than this share, and zero for the others."""
        return jax.tree.map(
            lambda g, y: (jnp.abs(y) < share * jnp.abs(g)).astype(g.dtype),
            *tree.as_real(tree.widen(tuple(self))),
        )


def balance_terms(memory: Memory, slopes: Slopes) -> list[tuple[Tree, None]]:
    """The five sums that `learn_units` needs, for a pass that takes others too."""
    free = Slopes(slopes.grad, tree.zeros_like(slopes.grad)).slower_than(1)
    inverse = jax.tree.map(jnp.reciprocal, memory.diagonal)
    counts = slopes.slower_than(_HARDLY), slopes.slower_than(_LITTLE), free
    return [(v, None) for v in (*counts, memory.diagonal, inverse)]


def learn_units(memory: Memory, slopes: Slopes, sums: list, learn: jax.Array) -> Memory:
    """Let variables in small units catch up, while many lag.

    `update` raises D only where the steps go, and they do not go there. With u = D·Σ y²/(s·y) over
    the pairs, each free entry of D is multiplied by max u/(100·u), kept within [1, 4].
    """
    (hardly, little, free, total, inverse_total), d = sums, memory.diagonal
    size = jnp.asarray(tree.size(d) * 1.0, total.dtype)
    uneven = total / size * inverse_total > _UNEVEN * size
    unbalanced = learn & ((hardly > _MANY * free) | uneven & (little > _SOME * free))

    def boosted() -> Tree:
        u = tree.multiply(d, memory.change_squares())
        top = tree.max_abs(u) / _NEAR_TOP

        def leaf(d: jax.Array, u: jax.Array, g: jax.Array) -> jax.Array:
            boost = jnp.clip(tree.divide(top.astype(u.dtype), u, _MOST_BOOST), 1, _MOST_BOOST)
            return jnp.where(unbalanced & (g != 0) & (top > 0), boost * d, d)

        return jax.tree.map(leaf, d, u, tree.as_real(slopes.grad))

    return memory._replace(diagonal=if_any_lane(unbalanced, boosted, lambda: d))


def catch_up(memory: Memory, least: Tree) -> tuple[Memory, jax.Array]:
    """Raise the entries of D that are far below these values, and say whether there were any.

    Rounding can stop the search before the steps have taught D this. A second call changes nothing.
    """

    def leaf(d: jax.Array, least: jax.Array) -> jax.Array:
        least = jnp.minimum(least, 1 / jnp.finfo(d.dtype).tiny)
        return jnp.where(least > _NEAR_TOP * d, least, d)

    diagonal = jax.tree.map(leaf, memory.diagonal, least)
    return memory._replace(diagonal=diagonal), tree.max_abs(tree.sub(diagonal, memory.diagonal)) > 0


def update(
    memory: Memory, sample: Sample, slopes: Slopes, unit: jax.Array, learn: jax.Array
) -> tuple[Memory, Pair, jax.Array]:
    """Learn from a pair. Also returns it in the new metric, and ‖D·g‖ for a ‖g‖ near `unit`.

    After Gilbert and Lemaréchal (1989), with c = y·Dy / s·y and entry by entry,

        1/D ← c/D + y²/(s·y) − c·(s/D)²/(s·D⁻¹s).

    An entry that is stuck grows fourfold besides, however few others lag.
    """
    learn &= sample.is_convex
    ss, sy, yy, ratio = tree.where(learn, (sample.ss, sample.sy, sample.yy, sample.ratio), (1,) * 4)

    def leaf(d: jax.Array, s: jax.Array, y: jax.Array, stuck: jax.Array) -> jax.Array:
        by_y, by_s, by_c = (v.astype(d.dtype) for v in (1 / yy, 1 / ss, ratio * (sy / yy)))
        shares = jnp.maximum(1 + by_y * (d * y * y) - by_s * (s / d * s), 1 / _MOST_GROWTH)
        new, tiny = by_c * d / shares * (1 + (_MOST_BOOST - 1) * stuck), jnp.finfo(d.dtype).tiny
        return jnp.where(learn, jnp.clip(new, tiny, 1 / tiny), d)

    diagonal = jax.tree.map(leaf, memory.diagonal, sample.s, sample.y, slopes.slower_than(_STUCK))
    step_unit = sample.ratio * unit  # D·g is about as long as a step.
    d = tree.scale(1 / step_unit, tree.multiply(diagonal, tree.as_real(tree.widen(slopes.grad))))
    ss, yy, dd = tree.dots(*ring.squares(diagonal, sample.s, sample.y), (d, d))
    return memory._replace(diagonal=diagonal), sample.pair(ss, yy), step_unit * jnp.sqrt(dd)
