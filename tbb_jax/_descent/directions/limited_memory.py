"""s = −t·H·g, where secant pairs correct the direction and the rule's β is the scale of H.

In a box or under an L1 penalty, the step stays on a `Face`. Without its pairs H is diagonal, so
dropping them falls back on a scaled projected gradient step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.directions import bfgs, diagonal, ring, two_matrices
from tbb_jax._descent.directions.base import Move, Point, StepOutcome, length_of
from tbb_jax._descent.directions.faces import Face
from tbb_jax._descent.directions.quasi_newton import Cache, QuasiNewton, has_failed
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree


@pytree
class LimitedMemory(QuasiNewton):
    face: Face
    apply: Callable[[Tree], Tree] | None
    pairs: int | None = static()  # None for all of them, in two matrices.
    size: jax.Array | None = None  # The number of variables, if padding follows them.

    def point(self, x: Tree, grad: Tree) -> Point:
        learns = self.apply is None
        memory = ring.empty(x, self.pairs, learns) if self.pairs else two_matrices.empty(x, learns)
        grad_norm, free_norm = self.norms(x, grad)
        length, d = free_norm, None
        if self.apply is not None:
            d = self.apply(grad)
            slope = tree.dot(tree.scale(1 / tree.unit_of(length), grad), d)
            length = length_of(d) * jnp.sign(slope)
        return Point(x, grad, grad_norm, Cache(memory, free_norm, length, d))

    def resumed(self, old: Point, x: Tree, grad: Tree) -> Point:
        point = self.point(x, grad)
        point = point._replace(cache=point.cache._replace(memory=old.cache.memory))
        if self.apply is not None:
            return point
        return point._replace(
            cache=point.cache._replace(length=length_of(self.direction(point)[0]))
        )

    def restarted(self, old: Point, x: Tree, grad: Tree) -> Point:
        new, memory = self.point(x, grad), old.cache.memory
        if not self.pairs:
            return new
        empty = new.cache.memory._replace(steps=memory.steps, changes=memory.changes)
        return new._replace(cache=new.cache._replace(memory=empty))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        memory, _, length, d = point.cache
        if d is None:
            g = tree.as_real(tree.widen(self.face.gradient(point.x, point.grad)))
            d = tree.multiply(memory.diagonal, g)
        return d, length

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        x, grad, _, cache = point
        d = bfgs.correct(cache.memory, self.face.gradient(x, grad), proposed, self.apply)
        return self.face.step(x, grad, -stepsize / proposed, d)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        s_unit, unit, s = stepsize * old.cache.length, old.cache.free_norm, tree.sub(x, old.x)
        y, memory = self.face.change(s, old.grad, grad), old.cache.memory
        slopes = diagonal.Slopes(self.face.gradient(x, grad), y)
        balance = diagonal.balance_terms(memory, slopes, self.size) if self.apply is None else []
        terms = self.terms(old, s, s_unit, x, grad)
        y = self.face.where_moved(s, y)
        scaled, sums = ring.examine(memory, s, y, (s_unit, unit), *terms, *balance)
        sums, extras = sums[: len(terms)], (scaled, slopes, sums[len(terms) :])
        move = self.measured(old, s_unit, x, grad, sums, scaled.pair(scaled.ss, scaled.yy), extras)
        return move if self.apply is None else self._preconditioned(old, move, gs=sums[0])

    def _preconditioned(self, old: Point, move: Move, gs: jax.Array) -> Move:
        assert self.apply is not None
        new, scaled, (_, free_norm, length, old_vector) = move.point, move.extras[0], old.cache
        vector = self.apply(new.grad)
        g, y, new_g = tree.scale(1 / free_norm, (old.grad, tree.sub(new.grad, old.grad), new.grad))
        d, new_d = tree.scale(1 / length, (old_vector, vector))
        gd, yz, dd, new_gd = tree.dots(
            (g, d), (y, tree.sub(new_d, d)), (new_d,) * 2, (new_g, new_d)
        )
        # M itself is unknown. The Cauchy–Schwarz inequality bounds s·Ms, exactly if s ∥ M⁻¹g.
        ss = jnp.maximum(tree.divide(gs**2, gd), tree.divide(scaled.sy**2, yz))
        unit = length / free_norm
        cache = new.cache._replace(
            length=length * jnp.sqrt(dd) * jnp.sign(new_gd), preconditioned=vector
        )
        pair = scaled.pair(ss / unit, jnp.maximum(yz, 0) * unit)
        return move._replace(point=new._replace(cache=cache), pair=pair)

    def advance(
        self, old: Point, move: Move, outcome: StepOutcome
    ) -> tuple[Point, Pair, jax.Array]:
        accepted, new, pair = outcome.accepted, move.point, move.pair
        scaled, slopes, balance = move.extras
        forget = accepted & ~scaled.is_convex | has_failed(move, outcome)
        memory = ring.store(old.cache.memory, scaled, accepted, forget)
        if self.apply is None:
            is_quadratic = diagonal.values_fit_a_quadratic(scaled, move.slope, outcome)
            slopes = slopes._replace(is_quadratic=is_quadratic)
            memory, scaled = diagonal.learn_units(
                memory, scaled, slopes, balance, accepted, self.size
            )
            unit = tree.unit_of(new.cache.free_norm)
            memory, pair, length = diagonal.update(memory, scaled, slopes, unit, accepted)
            new = new._replace(cache=new.cache._replace(length=length))
        point = tree.where(accepted, new, old)
        uphill = bfgs.UPHILL_GROWTH * move.step_norm / tree.unit_of(new.cache.length)
        return point._replace(cache=point.cache._replace(memory=memory)), pair, uphill

    def raise_stepsizes(
        self, point: Point, stepsize: jax.Array, own: Tree
    ) -> tuple[Point, ArrayLike]:
        if self.apply is not None:
            return point, False
        own = jax.tree.map(
            lambda v, x: jnp.stack([v, v]) if jnp.iscomplexobj(x) else v, own, point.x
        )
        memory, rose = diagonal.raise_stepsizes(point.cache.memory, tree.scale(1 / stepsize, own))
        point = point._replace(cache=point.cache._replace(memory=memory))
        length = jnp.where(rose, length_of(self.direction(point)[0]), point.cache.length)
        return point._replace(cache=point.cache._replace(length=length)), rose

    def ascends(self, point: Point) -> jax.Array | bool:
        return self.apply is not None and ~(point.cache.length > 0)

    @property
    def preconditioner(self) -> Callable[[Tree], Tree] | None:
        return self.apply
