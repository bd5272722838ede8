"""The paper's step, s = −β·g."""

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions.base import Geometry, Move, Point, norm_from, size_from, weighted
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree


@pytree
class Euclidean(Geometry):
    # Whether to form `Move.x_size`, and to guard ‖g‖² against underflow. That takes two more sums.
    measures_x: bool = static(default=False)
    reproducible: bool = static(default=False)  # Whether the sums round as in the paper's runs.

    def point(self, x: Tree, grad: Tree) -> Point:
        return Point(x, grad, tree.norm(grad, self.reproducible))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return point.grad, point.grad_norm

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        return tree.add_scaled(point.x, -stepsize, point.grad)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        # In units of the old gradient norm s·s is known, and no square leaves the range.
        unit = old.grad_norm
        g, new_g, y = tree.scale(1 / unit, (old.grad, grad, tree.sub(grad, old.grad)))
        products = (g, y), (y, y), (new_g, new_g)
        if not self.measures_x:
            gy, yy, gg = tree.dots(*products, reproducible=self.reproducible)
            norm, x_size = unit * jnp.sqrt(gg), jnp.zeros_like(gg)
        else:
            gy, yy, gg, g1, gx = tree.dots(*products, (grad, None), weighted(new_g, x))
            norm, x_size = norm_from(gg, unit, g1), size_from(gx, gg)
        size = stepsize * unit * unit
        pair = Pair(jnp.ones_like(gy), -gy, yy, ratio=stepsize, size=size)
        return Move(Point(x, grad, norm), -size, pair, stepsize * unit, x_size)
