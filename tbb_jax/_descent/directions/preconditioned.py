"""s = −β·M⁻¹g. The rule gets s·Ms, s·y and y·M⁻¹y, for one application of M⁻¹ a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions.base import Geometry, Move, Point, norm_from, size_from, weighted
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree


class Direction(NamedTuple):
    vector: Tree
    length: jax.Array
    cosine: jax.Array  # Of its angle with the gradient.


@pytree
class Preconditioned(Geometry):
    apply: Callable[[Tree], Tree]

    has_metric = True

    def point(self, x: Tree, grad: Tree) -> Point:
        d = self.apply(grad)
        grad_norm, length = tree.norm(grad), tree.norm(d)
        cosine = tree.dot(
            tree.scale(1 / tree.unit_of(grad_norm), grad), tree.scale(1 / tree.unit_of(length), d)
        )
        return Point(x, grad, grad_norm, Direction(d, length, cosine))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return point.cache.vector, point.cache.length

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        return tree.add_scaled(point.x, -stepsize, point.cache.vector)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        vector, (old_vector, length, cosine) = self.apply(grad), old.cache
        new_g, y = tree.scale(1 / old.grad_norm, (grad, tree.sub(grad, old.grad)))
        d, new_d, z = tree.scale(1 / length, (old_vector, vector, tree.sub(vector, old_vector)))
        dy, yz, gg, dd, gd, g1, gx = tree.dots(
            (d, y),
            (y, z),
            (new_g, new_g),
            (new_d, new_d),
            (new_g, new_d),
            (grad, None),
            weighted(new_g, x),
        )
        g_growth, d_growth = jnp.sqrt(gg), jnp.sqrt(dd)
        new_cosine = tree.divide(tree.divide(gd, g_growth), d_growth)
        direction = Direction(vector, length * d_growth, new_cosine)
        size = stepsize * length * old.grad_norm
        pair = Pair(cosine, -dy, jnp.maximum(yz, 0), ratio=stepsize, size=size)
        point = Point(x, grad, norm_from(gg, old.grad_norm, g1), direction)
        return Move(point, -size * cosine, pair, stepsize * length, size_from(gx, gg))

    def ascends(self, point: Point) -> jax.Array:
        return ~(point.cache.cosine > 0)

    @property
    def preconditioner(self) -> Callable[[Tree], Tree]:
        return self.apply
