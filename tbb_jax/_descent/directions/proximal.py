"""x₊ = prox(x − β·g, β), for f plus a penalty h: SpaRSA, of Wright, Nowak and Figueiredo (2009).

The search shortens β and takes the prox again. The norm in the stopping test is that of a
subgradient of f + h: the least one where the penalty knows it, or else one that the prox shows.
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
from tbb_jax._descent.directions.projected import change_where_moved
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import Box, Term


@pytree
class Proximal(Geometry):
    term: Term
    box: Box | None  # Only beside a penalty that acts on each entry alone.

    def point(self, x: Tree, grad: Tree) -> Point:
        norm = length_of(self._residual(x, grad))
        return Point(x, grad, tree.nan_unless(tree.all_finite(self._usable(x, grad)), norm))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return self._residual(point.x, point.grad), point.grad_norm

    def length(self, point: Point) -> jax.Array:
        return point.grad_norm

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        return self.prox(tree.add_scaled(point.x, -stepsize, point.grad), stepsize)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        if self.term.least_subgradient is None:
            # From the prox's own argument, so that a step lost in rounding is not taken for zero.
            shrunk = tree.sub(tree.add_scaled(old.x, -stepsize, old.grad), x)
            residual = tree.add_scaled(tree.widen(grad), 1 / stepsize, shrunk)
        else:
            residual = self._residual(x, grad)
        s, unit = tree.sub(x, old.x), old.grad_norm
        y, r = tree.scale(1 / unit, (change_where_moved(s, old.grad, grad), residual))
        s = tree.scale(1 / (stepsize * unit), s)
        ss, sy, yy, rr, r1, g1, gx = tree.dots(
            (s, s),
            (s, y),
            (y, y),
            (r, r),
            (residual, None),
            (self._usable(x, grad), None),
            weighted(r, x),
        )
        pair = Pair(ss, sy, yy, ratio=stepsize, size=stepsize * unit * unit)
        point = Point(x, grad, jnp.where(jnp.isfinite(g1), norm_from(rr, unit, r1), g1))
        return Move(point, -ss * pair.size, pair, stepsize * unit * jnp.sqrt(ss), size_from(gx, rr))

    def residual_near(self, point: Point, stepsize: jax.Array) -> Callable[[Tree, Tree], Tree]:
        if self.term.least_subgradient is None:
            return mapping_near(self.prox, point.x, point.grad, stepsize)
        return self._residual

    def enter(self, x: Tree) -> Tree:
        one = tracing.vary_like(jnp.ones((), tree.scalar_dtype(x)), x)
        if self.term.least_subgradient is not None:  # Only bounds and infinite weights move x here.
            return self.prox(x, 0 * one)
        # A user's penalty may be infinite outside a set.
        inside = self.prox(x, one)
        return tree.where(jnp.isposinf(self.term.value(x)), inside, x)

    def penalised(self, value: jax.Array, x: Tree) -> jax.Array:
        return value + self.term.value(x).astype(value.dtype)

    @property
    def prox(self) -> Callable[[Tree, jax.Array], Tree]:
        if (box := self.box) is None:
            return self.term.prox
        return lambda x, stepsize: box.project(self.term.prox(x, stepsize))

    def _usable(self, x: Tree, grad: Tree) -> Tree:
        return grad if self.box is None else self.box.usable(x, grad)

    def _residual(self, x: Tree, grad: Tree) -> Tree:
        """A vector in the units of the gradient, which is zero only at a solution."""
        if self.term.least_subgradient is not None:
            return self._usable(x, self.term.least_subgradient(x, grad))
        return mapping_near(self.prox, x, grad, jnp.inf)(x, grad)
