"""s = −t·H·g, where H is a dense matrix and the rule rescales it at each step."""

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions import broyden
from tbb_jax._descent.directions.base import Move, Point, StepOutcome, length_of
from tbb_jax._descent.directions.faces import Face
from tbb_jax._descent.directions.quasi_newton import Cache, QuasiNewton, has_failed
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree, flat


@pytree
class DenseBroyden(QuasiNewton):
    face: Face

    def point(self, x: Tree, grad: Tree) -> Point:
        grad_norm, free_norm = self.norms(x, grad)
        metric = broyden.fresh(self.face.gradient(x, grad))
        return Point(x, grad, grad_norm, Cache(metric, free_norm, free_norm, None))

    def resumed(self, old: Point, x: Tree, grad: Tree) -> Point:
        point = self.point(x, grad)
        metric = old.cache.memory.for_gradient(g := self._gradient(point))
        length = length_of(metric.direction(g, jnp.ones_like(point.grad_norm)))
        return point._replace(cache=point.cache._replace(memory=metric, length=length))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return point.cache.memory.image, point.cache.length

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        d = tree.shaped(point.cache.memory.direction(self._gradient(point), proposed), point.x)
        return self.face.step(point.x, point.grad, -stepsize / proposed, d)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        s, unit = tree.sub(x, old.x), old.cache.free_norm
        y = self.face.where_moved(s, self.face.change(s, old.grad, grad))
        (unit_s, s_unit), unit_y = tree.normalise(s), tree.scale(1 / unit, y)
        terms = self.terms(old, s, s_unit, x, grad)
        sy, yy, *sums = tree.dots((unit_s, unit_y), (unit_y, unit_y), *terms)
        pair = Pair(sums[1], sy, yy, ratio=s_unit / unit, size=s_unit * unit)
        return self.measured(old, s_unit, x, grad, sums, pair, (flat(s), flat(y)))

    def advance(
        self, old: Point, move: Move, outcome: StepOutcome
    ) -> tuple[Point, Pair, jax.Array]:
        (s, y), point = move.extras, tree.where(outcome.accepted, move.point, old)
        gradients = self._gradient(old), self._gradient(point)
        # A rejected trial may hold anything, and must not reach the matrix.
        s, y = tree.where(outcome.accepted, (s, y), (0, 0))
        y = None if self.face.is_everywhere else y
        metric, pair, uphill = broyden.update(
            old.cache.memory, outcome.proposed, s, gradients, y, outcome.accepted
        )
        # The search goes on from its last t, along a gradient step as long as the one that failed.
        length = old.cache.length * old.cache.memory.gamma(outcome.proposed)
        factor = length / (tree.unit_of(old.cache.free_norm) * outcome.proposed)
        metric = metric.restarted(has_failed(move, outcome), factor * gradients[0])
        length = length_of(metric.direction(gradients[1], jnp.ones_like(uphill)))
        cache = point.cache._replace(memory=metric, length=length)
        return point._replace(cache=cache), pair, uphill

    def _gradient(self, point: Point) -> jax.Array:
        return flat(self.face.gradient(point.x, point.grad))
