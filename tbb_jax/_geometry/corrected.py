"""s = −t·H·g, where secant pairs correct the direction and the rule's β is the scale of H.

In a box the search runs along P(x − t·H·g), and H acts on the free variables alone. Without its
pairs H is diagonal, so dropping them falls back on a scaled projected gradient step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._geometry.base import (
    Geometry,
    Move,
    Point,
    Verdict,
    length_of,
    norm_from,
    size_from,
    weighted,
)
from tbb_jax._geometry.projected import change_where_moved
from tbb_jax._geometry.sets import Box
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree
from tbb_jax._method import acceptance, bfgs
from tbb_jax._method.acceptance import Search
from tbb_jax._method.pair import Pair

# A direction has failed once the search has left less than this of it.
_LEAST_FRACTION = 1e-3


class Cache(NamedTuple):
    memory: bfgs.Memory
    free_norm: jax.Array  # ‖g‖ over the free variables.
    length: jax.Array  # ‖D·g‖ or ‖M⁻¹g‖. Negative where g·M⁻¹g is.
    preconditioned: Tree  # M⁻¹g, or None.


@pytree
class Corrected(Geometry):
    box: Box | None
    apply: Callable[[Tree], Tree] | None
    pairs: int = static()

    has_metric = True

    def point(self, x: Tree, grad: Tree) -> Point:
        memory = bfgs.empty(x, self.pairs, learn_diagonal=self.apply is None)
        grad_norm = free_norm = length = length_of(self._free(x, grad))
        if self.box is not None:
            grad_norm = tree.nan_unless(jnp.isfinite(length), length_of(self.box.residual(x, grad)))
        d = None
        if self.apply is not None:
            d = self.apply(grad)
            slope = tree.dot(tree.scale(1 / tree.unit_of(length), grad), d)
            length = length_of(d) * jnp.sign(slope)
        return Point(x, grad, grad_norm, Cache(memory, free_norm, length, d))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        memory, _, length, d = point.cache
        if d is None:
            d = tree.multiply(memory.diagonal, bfgs.as_real(tree.widen(self._free(*point[:2]))))
        return d, length

    def length(self, point: Point) -> jax.Array:
        return point.cache.length

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        x, grad, _, cache = point
        held = None if self.box is None else self.box.held(x, grad)
        d = bfgs.correct(cache.memory, self._free(x, grad), proposed, self.apply, held)
        return self.enter(tree.add_scaled(x, -stepsize / proposed, d))

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        s_unit, unit = stepsize * old.cache.length, old.cache.free_norm
        s, free = tree.sub(x, old.x), self._free(x, grad)
        y = moved_y = tree.sub(grad, old.grad)
        others = []
        if self.box is not None:
            moved_y = change_where_moved(s, old.grad, grad)
            y = tree.finite_or_zero(y)
            residual = tree.scale(1 / old.grad_norm, self.box.residual(x, grad))
            others = [(residual, residual)]
        s = tree.scale(1 / s_unit, s)
        g, new_g, y, moved_y = tree.scale(1 / unit, (self._free(*old[:2]), free, y, moved_y))
        others += [(g, s), (s, s), (new_g, new_g), (free, None), weighted(new_g, x)]
        sample, (*rr, gs, ss, gg, g1, gx) = bfgs.examine(
            old.cache.memory, s, y, moved_y, (s_unit, unit), *others
        )
        grad_norm = free_norm = norm_from(gg, unit, g1)
        if rr:
            grad_norm = jnp.where(jnp.isfinite(gg), norm_from(rr[0], old.grad_norm, g1), gg)
        # No value passes the test against this slope, so an ascent is rejected.
        slope = jnp.where(gs > 0, -jnp.finfo(gs.dtype).max, gs * sample.size)

        cache, pair = old.cache._replace(free_norm=free_norm), sample.pair(sample.ss, sample.yy)
        if self.apply is not None:
            cache, pair = self._precondition(old, cache, grad, sample, (g, y, new_g), gs)
        point = Point(x, grad, grad_norm, cache)
        return Move(point, slope, pair, s_unit * jnp.sqrt(ss), size_from(gx, gg), sample)

    def _precondition(
        self,
        old: Point,
        cache: Cache,
        grad: Tree,
        sample: bfgs.Sample,
        scaled: tuple,
        gs: jax.Array,
    ) -> tuple[Cache, Pair]:
        assert self.apply is not None
        (g, y, new_g), vector, length = scaled, self.apply(grad), cache.length
        d, new_d = tree.scale(1 / length, (cache.preconditioned, vector))
        gd, yz, dd, new_gd = tree.dots(
            (g, d), (y, tree.sub(new_d, d)), (new_d,) * 2, (new_g, new_d)
        )
        # M itself is unknown. Cauchy and Schwarz bound s·Ms from below, exactly if s ∥ M⁻¹g.
        ss = jnp.maximum(tree.divide(gs**2, gd), tree.divide(sample.sy**2, yz))
        unit = length / old.cache.free_norm
        cache = cache._replace(
            length=length * jnp.sqrt(dd) * jnp.sign(new_gd), preconditioned=vector
        )
        return cache, sample.pair(ss / unit, jnp.maximum(yz, 0) * unit)

    def shorten(
        self, search: Search, stepsize: jax.Array, rise: jax.Array, slope: jax.Array
    ) -> jax.Array:
        fraction = jnp.clip(acceptance.parabola_minimiser(rise, slope), 0.1, 0.5)
        return jnp.where(fraction > 0, fraction, 0.1) * stepsize

    def advance(self, old: Point, move: Move, verdict: Verdict) -> tuple[Point, Pair, jax.Array]:
        accepted, new, sample, pair = verdict.accepted, move.point, move.notes, move.pair
        memory = old.cache.memory
        if self.apply is None:
            free, unit = self._free(new.x, new.grad), tree.unit_of(new.cache.free_norm)
            memory, pair, length = bfgs.rescale(memory, sample, free, unit, accepted)
            new = new._replace(cache=new.cache._replace(length=length))
        failed = (verdict.stepsize < _LEAST_FRACTION * verdict.proposed) | ~(
            move.slope > -jnp.finfo(move.slope.dtype).max
        )
        forget = accepted & ~sample.is_convex | verdict.rejected & failed
        memory = bfgs.store(memory, sample, accepted, forget)
        point = tree.where(accepted, new, old)
        uphill = bfgs.UPHILL_GROWTH * move.step_norm / tree.unit_of(new.cache.length)
        return point._replace(cache=point.cache._replace(memory=memory)), pair, uphill

    def residual_near(self, point: Point, stepsize: jax.Array) -> Callable[[Tree, Tree], Tree]:
        return self._free

    def stationarity(self, point: Point, stepsize: jax.Array) -> jax.Array:
        return point.cache.free_norm

    def ascends(self, point: Point) -> jax.Array | bool:
        return self.apply is not None and ~(point.cache.length > 0)

    def enter(self, x: Tree) -> Tree:
        return x if self.box is None else self.box.project(x)

    @property
    def prox(self) -> Callable[[Tree, jax.Array], Tree] | None:
        return None if self.box is None else lambda x, _: self.enter(x)

    @property
    def preconditioner(self) -> Callable[[Tree], Tree] | None:
        return self.apply

    def _free(self, x: Tree, grad: Tree) -> Tree:
        return grad if self.box is None else self.box.usable(x, grad)
