"""What the quasi-Newton directions share: their backtracking, and their norms on a face."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent import line_search
from tbb_jax._descent.directions.base import (
    Geometry,
    Move,
    Point,
    StepOutcome,
    length_of,
    norm_from,
    size_from,
    weighted,
)
from tbb_jax._descent.directions.faces import Face
from tbb_jax._descent.line_search import Search
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import Box

# A direction has failed once the search has shortened it to this fraction.
_LEAST_FRACTION = 1e-3


class Cache(NamedTuple):
    memory: Any  # A `ring.Memory` or a `broyden.Metric`.
    free_norm: jax.Array  # ‖g‖ over the free variables.
    length: jax.Array  # ‖D·g‖ or ‖M⁻¹g‖. Negative where g·M⁻¹g is.
    preconditioned: Tree  # M⁻¹g, or None.


class QuasiNewton(Geometry):
    face: Face
    has_metric = True

    def length(self, point: Point) -> jax.Array:
        return point.cache.length

    def shorten(
        self, search: Search, stepsize: jax.Array, rise: jax.Array, slope: jax.Array
    ) -> jax.Array:
        fraction = jnp.clip(line_search.parabola_minimiser(rise, slope), 0.1, 0.5)
        return jnp.where(fraction > 0, fraction, 0.1) * stepsize

    def residual_near(self, point: Point, stepsize: jax.Array) -> Callable[[Tree, Tree], Tree]:
        return self.face.gradient

    def stationarity(self, point: Point, stepsize: jax.Array) -> jax.Array:
        return point.cache.free_norm

    def enter(self, x: Tree) -> Tree:
        return self.face.enter(x)

    def penalised(self, value: jax.Array, x: Tree) -> jax.Array:
        l1_term = self.face.l1_term
        return value if l1_term is None else value + l1_term.term.value(x).astype(value.dtype)

    @property
    def prox(self) -> Callable[[Tree, jax.Array], Tree] | None:
        return self.face.prox

    @property
    def plain_box(self) -> Box | None:
        return self.face.box if self.face.l1_term is None else None

    def norms(self, x: Tree, grad: Tree) -> tuple[jax.Array, jax.Array]:
        """`Point.grad_norm` and `Cache.free_norm`, measured afresh."""
        free_norm, box = length_of(self.face.gradient(x, grad)), self.face.box
        if box is None or self.face.l1_term is not None:
            return free_norm, free_norm
        return tree.nan_unless(jnp.isfinite(free_norm), length_of(box.residual(x, grad))), free_norm

    def terms(self, old: Point, s: Tree, s_unit: jax.Array, x: Tree, grad: Tree) -> list[tuple]:
        """The inner products that `measured` needs, for a pass that takes others too."""
        s, free = tree.scale(1 / s_unit, s), self.face.gradient(x, grad)
        g, new_g = tree.scale(1 / old.cache.free_norm, (self.face.gradient(*old[:2]), free))
        terms = [(g, s), (s, s), (new_g, new_g), (free, None), weighted(new_g, x)]
        if self.face.box is not None and self.face.l1_term is None:
            terms.append((tree.scale(1 / old.grad_norm, self.face.box.residual(x, grad)),) * 2)
        return terms

    def measured(
        self,
        old: Point,
        s_unit: jax.Array,
        x: Tree,
        grad: Tree,
        sums: list,
        pair: Pair,
        extras: Any,
    ) -> Move:
        (gs, ss, gg, g1, gx, *rr), unit = sums, old.cache.free_norm
        grad_norm = free_norm = norm_from(gg, unit, g1)
        if rr:
            grad_norm = jnp.where(jnp.isfinite(gg), norm_from(rr[0], old.grad_norm, g1), gg)
        # No value passes the test against this slope, so an ascent is rejected.
        slope = jnp.where(gs > 0, -jnp.finfo(gs.dtype).max, gs * (s_unit * unit))
        point = Point(x, grad, grad_norm, old.cache._replace(free_norm=free_norm))
        return Move(point, slope, pair, s_unit * jnp.sqrt(ss), size_from(gx, gg), extras)


def has_failed(move: Move, outcome: StepOutcome) -> jax.Array:
    """Whether the direction ascends, or the search has had to shorten it a thousandfold."""
    ascends = ~(move.slope > -jnp.finfo(move.slope.dtype).max)
    return outcome.rejected & (ascends | (outcome.stepsize < _LEAST_FRACTION * outcome.proposed))
