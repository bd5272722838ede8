"""The diagonal D under the pairs, which learns the curvature and the unit of each variable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.directions import ring
from tbb_jax._descent.directions.base import StepOutcome
from tbb_jax._descent.directions.ring import Memory, ScaledPair
from tbb_jax._descent.directions.two_matrices import MOST_VARIABLES
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import Tree

# One pair raises an entry of D by at most this factor over the rest. A variable that has no effect
# on f would otherwise get a huge step.
_MOST_GROWTH = 100
# Variable i lags if a step changes its gradient by |yᵢ| < r·|gᵢ|. The units count as unbalanced if
# 3% of the variables lag at r = 0.005, or 2% at r = 0.02 once mean(D)·mean(1/D) exceeds 100.
_STRICT_FRACTION, _STRICT_R = 0.03, 0.005
_LOOSE_FRACTION, _LOOSE_R, _UNEVEN = 0.02, 0.02, 100
# Entries of D then grow by at most 16 times a step, until within 100 times of their target.
_MOST_BOOST, _NEAR_TARGET = 16, 100
# f is a quadratic while s·q − p·y and the trapezoidal rule's error are this small beside s·y.
_MOST_ASYMMETRY, _MOST_ERROR = 0.3, 0.02
_CERTAIN = 1e4  # From this mean(D)·mean(1/D) on, the units differ whatever f is like.
_SINGLE_R, _SINGLE_BOOST = 1e-6, 4  # At this r, one lagging variable is enough.
_WORSE = 1.01  # D becomes uniform if it fits a pair worse than that would, by more than rounding.


class Slopes(NamedTuple):
    """The free gradient after a step, and its change in all entries, moved or not."""

    grad: Tree
    change: Tree
    is_quadratic: ArrayLike = True

    def lagging(self, r: float) -> Tree:
        """One for each entry with |y| < r·|g|, and zero for the others."""
        return jax.tree.map(
            lambda g, y: (jnp.abs(y) < r * jnp.abs(g)).astype(g.dtype),
            *tree.as_real(tree.widen((self.grad, self.change))),
        )


def balance_terms(
    memory: Memory, slopes: Slopes, size: jax.Array | None = None
) -> list[tuple[Tree, None]]:
    """The five sums that `learn_units` needs, for a pass that takes others too.

    `size` is the number of variables, if padding follows them.
    """
    free = Slopes(slopes.grad, tree.zeros_like(slopes.grad)).lagging(1)
    both = memory.diagonal, jax.tree.map(jnp.reciprocal, memory.diagonal)
    if size is not None:
        both = tree.zero_unless(jnp.arange(len(memory.diagonal), dtype=size.dtype) < size, both)
    counts = slopes.lagging(_STRICT_R), slopes.lagging(_LOOSE_R), free
    return [(v, None) for v in (*counts, *both)]


def values_fit_a_quadratic(scaled: ScaledPair, slope: jax.Array, outcome: StepOutcome) -> jax.Array:
    """Whether the trapezoidal rule on the slopes gives the last change of f."""
    sy = scaled.sy * scaled.size
    return abs(outcome.rise - slope - sy / 2) <= _MOST_ERROR * sy + outcome.rounding


def pairs_fit_a_quadratic(scaled: ScaledPair) -> jax.Array:
    """Whether s·q = p·y for the last two pairs. It is the weaker test, for where f is unknown."""
    return scaled.asymmetry < _MOST_ASYMMETRY**2 * scaled.sy


def learn_units(
    memory: Memory,
    scaled: ScaledPair,
    slopes: Slopes,
    sums: list,
    learn: jax.Array,
    size: Any = None,
) -> tuple[Memory, ScaledPair]:
    """Raise D for the variables in small units, or make it uniform if they share one unit.

    `update` raises D only for variables that move, and those in small units barely do. With
    u = D·Σ y²/(s·y) over the pairs, each free entry of D is multiplied by max u/(100·u), kept
    within [1, 16]. Variables also lag beside two atoms that overlap, or in a valley that bends.
    That passes, and so it counts only while f is nearly a quadratic.
    """
    (strict, loose, free, total, inverse_total), d = sums, memory.diagonal
    size = jnp.asarray(tree.size(d) * 1.0 if size is None else size, total.dtype)
    mean = total / size
    uneven = mean * inverse_total > _UNEVEN * size
    many_lag = (strict > _STRICT_FRACTION * free) | uneven & (loose > _LOOSE_FRACTION * free)
    is_certain = mean * inverse_total > _CERTAIN * size
    unbalanced = learn & many_lag & (slopes.is_quadratic | is_certain)

    def boosted() -> Tree:
        u = tree.multiply(d, memory.change_squares())
        target = tree.max_abs(u) / _NEAR_TARGET

        def leaf(d: jax.Array, u: jax.Array, g: jax.Array) -> jax.Array:
            boost = jnp.clip(tree.divide(target.astype(u.dtype), u, _MOST_BOOST), 1, _MOST_BOOST)
            return jnp.where(unbalanced & (g != 0) & (target > 0), boost * d, d)

        return jax.tree.map(leaf, d, u, tree.as_real(slopes.grad))

    d = if_any_lane(unbalanced, boosted, lambda: memory.diagonal)
    if isinstance(count := tree.size(d), int) and count <= MOST_VARIABLES:
        return memory._replace(diagonal=d), scaled  # The pairs soon overrule a poor D there.

    # (s·D⁻¹s)(y·Dy) ≥ (s·y)², with equality if D is a multiple of the inverse Hessian.
    ss, yy = scaled.plain_squares
    resets = learn & scaled.is_convex & ~uneven & (scaled.ss * scaled.yy > _WORSE * ss * yy)
    d = jax.tree.map(lambda d: jnp.where(resets, mean.astype(d.dtype), d), d)
    ss, yy = tree.where(resets, (ss / mean, yy * mean), (scaled.ss, scaled.yy))
    return memory._replace(diagonal=d), scaled._replace(ss=ss, yy=yy)


def raise_stepsizes(memory: Memory, least: Tree) -> tuple[Memory, jax.Array]:
    """Raise the entries of D that are far below these values, and say whether there were any.

    Rounding can stop the search before `update` gets that far. A second call changes nothing.
    """

    def leaf(d: jax.Array, least: jax.Array) -> jax.Array:
        least = jnp.minimum(least, 1 / jnp.finfo(d.dtype).tiny)
        return jnp.where(least > _NEAR_TARGET * d, least, d)

    diagonal = jax.tree.map(leaf, memory.diagonal, least)
    return memory._replace(diagonal=diagonal), tree.max_abs(tree.sub(diagonal, memory.diagonal)) > 0


def update(
    memory: Memory, scaled: ScaledPair, slopes: Slopes, unit: jax.Array, learn: jax.Array
) -> tuple[Memory, Pair, jax.Array]:
    """Learn from a pair. Also returns it in the new metric, and ‖D·g‖ for a ‖g‖ near `unit`.

    After Gilbert and Lemaréchal (1989), with c = y·Dy / s·y and entry by entry,

        1/D ← c/D + y²/(s·y) − c·(s/D)²/(s·D⁻¹s).

    An entry that lags at `_SINGLE_R` grows fourfold besides.
    """
    learn &= scaled.is_convex
    ss, sy, yy, ratio = tree.where(learn, (scaled.ss, scaled.sy, scaled.yy, scaled.ratio), (1,) * 4)

    def leaf(d: jax.Array, s: jax.Array, y: jax.Array, lags: jax.Array) -> jax.Array:
        by_y, by_s, by_c = (v.astype(d.dtype) for v in (1 / yy, 1 / ss, ratio * (sy / yy)))
        denominator = jnp.maximum(1 + by_y * (d * y * y) - by_s * (s / d * s), 1 / _MOST_GROWTH)
        new = by_c * d / denominator * jnp.where(slopes.is_quadratic & (lags > 0), _SINGLE_BOOST, 1)
        tiny = jnp.finfo(d.dtype).tiny
        return jnp.where(learn, jnp.clip(new, tiny, 1 / tiny), d)

    diagonal = jax.tree.map(leaf, memory.diagonal, scaled.s, scaled.y, slopes.lagging(_SINGLE_R))
    step_unit = scaled.ratio * unit  # D·g is about as long as a step.
    d = tree.scale(1 / step_unit, tree.multiply(diagonal, tree.as_real(tree.widen(slopes.grad))))
    ss, yy, dd = tree.dots(*ring.squares(diagonal, scaled.s, scaled.y), (d, d))
    return memory._replace(diagonal=diagonal), scaled.pair(ss, yy), step_unit * jnp.sqrt(dd)
