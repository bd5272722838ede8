"""s = t·(P(x − β·g) − x): the spectral projected gradient method.

From Birgin, Martínez and Raydan (2000). The search shortens t, so every trial is feasible. A point
caches the length of its direction: the gradient, with zeros for the variables at an active bound.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions.base import (
    Geometry,
    Move,
    Point,
    length_of,
    mapping_near,
    norm_from,
    size_from,
    weighted,
)
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import Box, Set


@pytree
class Projected(Geometry):
    set: Set

    def point(self, x: Tree, grad: Tree) -> Point:
        vectors = self.set.residual(x, grad), self._free(x, grad), self.set.usable(x, grad)
        return _feasible_point(x, grad, *map(tree.norm, vectors))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return self._free(point.x, point.grad), point.cache

    def length(self, point: Point) -> jax.Array:
        return point.cache

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        capped, grad = _capped(point, proposed), self.set.usable(point.x, point.grad)
        end = self.set.project(tree.add_scaled(point.x, -capped, grad))
        partway = tree.add_scaled(point.x, stepsize / capped, tree.sub(end, point.x))
        # Projecting again removes what rounding put outside the set.
        return self.set.project(tree.where(stepsize >= capped, end, partway))

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        s = tree.sub(x, old.x)
        # As in `Euclidean`, old lengths are the units that keep the squares in range.
        unit = old.cache
        s_unit = _capped(old, stepsize) * unit
        y = tree.scale(1 / unit, change_where_moved(s, old.grad, grad))
        s, r = tree.scale(1 / s_unit, s), tree.scale(1 / old.grad_norm, self.set.residual(x, grad))
        free = self._free(x, grad)
        g, d, new_g = tree.scale(
            1 / unit, (self.set.usable(old.x, old.grad), free, self.set.usable(x, grad))
        )
        ss, sy, yy, gs, rr, dd, gg, d1, gx = tree.dots(
            (s, s),
            (s, y),
            (y, y),
            (g, s),
            (r, r),
            (d, d),
            (new_g, new_g),
            (free, None),
            weighted(d, x),
        )
        norms = norm_from(rr, old.grad_norm, d1), norm_from(dd, unit, d1), norm_from(gg, unit, d1)
        pair = Pair(ss, sy, yy, ratio=s_unit / unit, size=s_unit * unit)
        slope = jnp.minimum(gs, 0) * pair.size
        return Move(
            _feasible_point(x, grad, *norms), slope, pair, s_unit * jnp.sqrt(ss), size_from(gx, dd)
        )

    def residual_near(self, point: Point, stepsize: jax.Array) -> Callable[[Tree, Tree], Tree]:
        if isinstance(self.set, Box):
            return self.set.usable
        return mapping_near(self.prox, point.x, point.grad, stepsize)

    def stationarity(self, point: Point, stepsize: jax.Array) -> jax.Array:
        if isinstance(self.set, Box):
            return point.cache
        return length_of(self.residual_near(point, stepsize)(point.x, point.grad))

    def speed(self, point: Point, stationarity: jax.Array) -> jax.Array:
        # On a curved boundary most of the gradient is normal to the set, and moves nothing.
        return point.cache if isinstance(self.set, Box) else stationarity

    def enter(self, x: Tree) -> Tree:
        return self.set.project(self.set.project(x))  # Twice, for a start that is far away.

    @property
    def prox(self) -> Callable[[Tree, jax.Array], Tree]:
        return lambda x, _: self.set.project(x)

    @property
    def plain_box(self) -> Box | None:
        return self.set if isinstance(self.set, Box) else None

    def _free(self, x: Tree, grad: Tree) -> Tree:
        return tree.zero_where(self.set.active(x, grad), grad)


def change_where_moved(s: Tree, old_grad: Tree, grad: Tree) -> Tree:
    """y, less the variables at an active bound. They say nothing of the curvature along s."""
    active = jax.tree.map(lambda s, g: (s == 0) & (g != 0), s, old_grad)
    return tree.sub(tree.zero_where(active, grad), tree.zero_where(active, old_grad))


def _feasible_point(
    x: Tree, grad: Tree, residual_norm: jax.Array, length: jax.Array, full_norm: jax.Array
) -> Point:
    # ‖x − P(x − g)‖ ≤ ‖g‖, so any excess is the projection's own rounding.
    grad_norm = jnp.minimum(residual_norm, full_norm)
    return Point(x, grad, jnp.where(jnp.isfinite(full_norm), grad_norm, full_norm), length)


def _capped(point: Point, stepsize: jax.Array) -> jax.Array:
    """The stepsize, for a step of at most max(|x|, 1)/√ε. From further, a projection is inexact."""
    longest = jnp.maximum(tree.max_abs(point.x), 1) / jnp.finfo(stepsize.dtype).eps ** 0.5
    return jnp.minimum(stepsize, longest / point.cache)
