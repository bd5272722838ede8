"""A variable whose slope has vanished, as one that ran up a sigmoid, need not be at a minimum.

So such variables are tried where they started, and then at up to three points on the way from
there to x. Each is the vertex of the parabola that has the value and the slope of the last point,
and f(x) for its least value. If f is a parabola, that is x itself, and the search ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent import line_search
from tbb_jax._descent.stopping.probes import ProbePair
from tbb_jax._descent.stopping.state import Position
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

MOST_PROBES = 4
_VISIBLE = 100  # A change of f counts if it is this many times Δ, or its rounding error.
_NEAR = 0.75  # A vertex at this fraction of the remaining way is taken for x.


class Plateau(NamedTuple):
    is_flat: Tree  # For each variable.
    fraction: jax.Array  # Of the way from x₀ to x, at which those are tried.
    is_lower: jax.Array  # 1 if f is lower there than at x.
    value: jax.Array  # f there,
    grad: Tree  # and its gradient.

    @classmethod
    def unknown(cls, at: Position, zero: jax.Array) -> "Plateau":
        flags = jax.tree.map(lambda x: jnp.zeros_like(x, bool), at.point.x)
        return cls(flags, zero, zero, at.value, at.point.grad)

    def point(self, at: Position, x0: Tree) -> Tree:
        back = tree.add(tree.scale(1 - self.fraction, x0), tree.scale(self.fraction, at.point.x))
        back = tree.cast_like(back, x0)
        return jax.tree.map(jnp.where, self.is_flat, back, at.point.x)

    def update(
        self, at: Position, pair: ProbePair, unit: jax.Array, value: jax.Array, grad: Tree
    ) -> tuple["Plateau", jax.Array]:
        """The state after a probe, and whether another is worth trying."""
        rise = (value - at.value).astype(unit.dtype)
        least = visible_change(at, unit * pair.tolerance)
        is_lower = (rise < -least) & jnp.isfinite(rise + pair.sy)
        vertex = tree.divide(2 * rise, unit * (pair.gs + pair.sy), 1)
        goes_on = (rise > least) & (vertex < _NEAR)
        fraction = self.fraction + jnp.where(goes_on, vertex * (1 - self.fraction), 0)
        return Plateau(self.is_flat, fraction, is_lower.astype(rise.dtype), value, grad), goes_on


def visible_change(at: Position, tolerance: jax.Array) -> jax.Array:
    return jnp.maximum(_VISIBLE * tolerance, line_search.rounding(at.value).astype(tolerance.dtype))


def flat_variables(at: Position, x0: Tree, least: jax.Array, end: Tree, grad: Tree) -> Tree:
    """Those whose slope and curvature, by a perturbation, would change f by less than `least` on
    the whole way back to x₀."""

    def leaf(end: jax.Array, x0: jax.Array, g: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        way, g, s, y = map(jnp.abs, (end - x0, g, s, y))
        return (way > 2 * s) & ((g * s + y * way) * way < least.astype(s.dtype) * s)

    x, g = at.point[:2]
    return jax.tree.map(leaf, *tree.widen((end, x0, g)), tree.sub(end, x), tree.sub(grad, g))
