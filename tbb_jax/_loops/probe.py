"""Looking around a point before it is called a minimum.

A norm of the gradient g is ruled by the stiffest variables, so it says nothing of those in other
units. A probe steps by s and finds the change z of the gradient. Where f is convex, the curvature
of entry i is at least zᵢ²/s·z, so moving that entry can gain at most half of

    Gᵢ = (gᵢ/zᵢ)²·s·z,

whatever its unit is. The first probe shakes x: it moves every entry downhill by about √ε of
itself, which also shows how much of g is mere rounding. While ΣG/2 exceeds the fall of f that is
tolerated, further probes share that fall among the entries in proportion to G, and step as far as
should bring it about. Either f still falls there, and x was no minimum, or G comes down. Last, if
the variables are few, some probes look for a `Valley`.

With constraints or a penalty, g is the geometry's residual, which is zero in the entries they hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._geometry.base import Point, weighted
from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.valley import MOST_VARIABLES, Valley
from tbb_jax._method.pair import mantissa

# The probes, in their order. The first is a shorter shake, for when f may not be smooth.
_NEAR, _SHAKE, _VALLEY, _DONE = 0, 1, 8, 8 + MOST_VARIABLES
# A gradient counts as rounding if an error of this share in x would cause it,
_ROUNDING_SHARE = 2e-5
# or if the shorter shake changes it by this multiple of itself.
_ROUNDING_MARGIN = 16.0
# No valley is looked for whose floor is gentler than this share of its walls,
_GENTLEST = 1e-7
# nor where ΣG has stayed this far above the tolerated fall, since the units are then unknown.
_UNKNOWN = 1e3


class Findings(NamedTuple):
    """What the probes have shown so far. All scalars are floats, so that one kernel makes them."""

    gains: Tree  # G, over the tolerated fall.
    valley: Valley | None
    number: jax.Array  # Of the next probe.
    unit: jax.Array  # ‖g‖. Were it a constant of the loop, XLA would store all that it gives.
    fall_per_gain: jax.Array
    change: jax.Array  # The last ‖z‖².
    work: jax.Array  # The s·z of the shake,
    stiffness: jax.Array  # and the curvature that it met.
    evaluations: jax.Array
    is_rounding: jax.Array  # 1 if f is smooth here, and g as small as the precision allows.
    spread: jax.Array  # `stiffness` over the curvature along which f can fall, or 0 if it cannot.

    @property
    def is_open(self) -> jax.Array:
        return self.number < _DONE


class _Reading(NamedTuple):
    """What one probe showed, with gradients and falls in units of ‖g‖."""

    g: Tree
    s: Tree
    z: Tree
    spent: Tree  # Entries whose slope has vanished. They play no part in f, however far they go.
    gs: jax.Array
    sz: jax.Array
    ss: jax.Array  # Over the other entries.
    zz: jax.Array
    work: jax.Array  # Σ|sᵢ·zᵢ|
    fall: jax.Array  # The tolerated one.


class Probe(NamedTuple):
    """A point, and what is to be found out about it."""

    point: Point
    norm: jax.Array
    residual: Callable[[Tree, Tree], Tree]
    enter: Callable[[Tree], Tree]
    tolerated_fall: Callable[[jax.Array, jax.Array], jax.Array]  # Given Σ|gᵢ| and Σ|gᵢ·xᵢ|.
    valley_fall: jax.Array | None  # What is tolerated along a valley, if one is looked for.
    asked: jax.Array
    about_rounding: jax.Array
    in_full: jax.Array  # Whether to go on after g has proved to be more than rounding.
    nudge: jax.Array  # A shake also steps along g, as far as should lower f by this.

    def run(self, evaluate: Callable[[Tree], tuple[jax.Array, Tree]]) -> Findings:
        """One loop takes all the probes, so that f is compiled once for them."""

        def probe(found: Findings) -> Findings:
            there = self.next_point(found)
            return self.learn(found, there, evaluate(there)[1])

        return packing.while_loop(lambda found: over_lanes(found.is_open), probe, self.start())

    def start(self) -> Findings:
        x, unit = tree.widen(self.point.x), tree.unit_of(self.norm)
        number = jnp.where(self.asked, jnp.where(self.about_rounding, _NEAR, _SHAKE), _DONE)
        unknown = jax.tree.map(lambda x: jnp.full_like(x.real, jnp.finfo(x.dtype).eps ** -3), x)
        valley = None if self.valley_fall is None else Valley.blank(x)
        zeros = [jnp.zeros_like(unit)] * 7
        found = Findings(unknown, valley, number.astype(unit.dtype), unit, *zeros)
        return tracing.vary_like(found, x, number)

    def next_point(self, found: Findings) -> Tree:
        x = self.point.x
        there = _displaced(x, self._gradient(found), found, self.nudge)
        if found.valley is not None:
            along = tree.cast_like(tree.add(tree.widen(x), found.valley.step), x)
            there = tree.where((found.number >= _VALLEY) & found.is_open, along, there)
        return self.enter(there)

    def learn(self, found: Findings, there: Tree, grad: Tree) -> Findings:
        number, unit, eps = found.number, found.unit, tree.eps(there)
        g, s, z, spent, gs, sz, ss, zz, work, fall = seen = self._read(found, there, grad)
        shaken, singly = number == _SHAKE, (number > _SHAKE) & (number < _VALLEY)

        # Half of the slope is left, over a step that neither rounding nor a bound has swallowed.
        can_fall = singly & (-gs > fall / 4) & (sz < -gs / 2)
        lowered = _lowered(found.gains, self.point.x, g, s, z, work / fall)
        gains = tree.where((number < _VALLEY) & ~can_fall, lowered, found.gains)
        total, _ = tree.dots((gains, None), (gains, gains))  # A lone sum takes three kernels.
        fall_per_gain = fall / jnp.maximum(total, 1)
        in_a_rut = singly & (fall_per_gain < 1.01 * found.fall_per_gain) | (number == _VALLEY - 1)
        done = cleared = (shaken | singly) & (total <= 2) | in_a_rut

        valley, work = found.valley, jnp.where(shaken, work, found.work)
        curvature = jnp.maximum(sz, -(eps**0.5) * gs)
        if valley is not None:
            inside = (number >= _VALLEY) & found.is_open
            along = jnp.where(inside, jnp.maximum(abs(sz), eps ** (2 / 3) * work), 0)
            valley, is_deep, promising = self._follow(valley, seen, gains, along, work, unit)
            promising &= (total < _UNKNOWN) & (number < _VALLEY - 1 + tree.size(g))
            can_fall, done = can_fall | is_deep, (cleared | inside) & ~promising
            curvature = jnp.where(inside, along, curvature)

        # A smooth gradient changes in step with the distance. At a kink it jumps once.
        margin = min(_ROUNDING_MARGIN, eps**0.5 / _ROUNDING_SHARE)
        is_rounding = (found.change >= margin**2) & (zz >= 4 * found.change) & (zz < jnp.inf)
        done |= can_fall | shaken & self.about_rounding & ~is_rounding & ~self.in_full
        spread = jnp.fmax(found.stiffness * tree.divide(ss, curvature), 1)
        return Findings(
            gains=tree.where(can_fall, tree.zero_where(spent, gains), gains),
            valley=valley,
            number=jnp.where(done, _DONE, jnp.where(cleared, _VALLEY, number + 1)),
            unit=unit,
            fall_per_gain=fall_per_gain,
            change=zz,
            work=work,
            stiffness=jnp.where(shaken, tree.divide(zz, work), found.stiffness),
            evaluations=found.evaluations + found.is_open.astype(unit.dtype),
            is_rounding=jnp.where(shaken, is_rounding.astype(unit.dtype), found.is_rounding),
            spread=jnp.where(can_fall, spread, found.spread),
        )

    def stepsizes(self, found: Findings) -> Tree:
        """One for each entry, with which a step along −g was found to lower f. Otherwise zeros."""

        def leaf(g: jax.Array, gain: jax.Array) -> jax.Array:
            fall, unit, size = factor.astype(gain.dtype), found.unit.astype(gain.dtype), jnp.abs(g)
            return tree.divide(tree.divide(fall * gain, size), unit * size)

        factor = jnp.where(found.spread > 0, found.fall_per_gain, 0)
        return jax.tree.map(leaf, self._gradient(found), found.gains)

    def _read(self, found: Findings, there: Tree, grad: Tree) -> _Reading:
        x, unit = self.point.x, found.unit
        g, s = self._gradient(found), tree.sub(there, x)
        z = tree.sub(tree.scale(1 / unit, self.residual(there, grad)), g)
        spent = jax.tree.map(lambda g, z: jnp.abs(g + z) < jnp.abs(g) / 2, g, z)
        live, products = tree.zero_where(spent, s), tree.multiply(s, z)
        gs, sz, ss, zz, work, g1, gx = tree.dots(
            (g, s), (s, z), (live, live), (z, z), (products, None), (g, None), weighted(g, x)
        )
        fall = self.tolerated_fall(unit * g1, unit * gx) / unit
        fall = jnp.maximum(fall, jnp.finfo(fall.dtype).tiny)
        return _Reading(g, s, z, spent, gs, sz, ss, zz, work, fall)

    def _follow(
        self,
        valley: Valley,
        seen: _Reading,
        gains: Tree,
        curvature: jax.Array,
        work: jax.Array,
        unit: jax.Array,
    ) -> tuple[Valley, jax.Array, jax.Array]:
        """The search after a probe, whether f can fall far along that, and whether it yet may.

        `curvature` is the probe's s·z, or 0 before the search. Each is as long as the shake.
        """
        assert self.valley_fall is not None
        least = jnp.maximum(self.valley_fall / unit, seen.fall)
        is_deep = (seen.gs < 0) & (tree.divide(seen.gs, curvature) * seen.gs / 2 > least)
        length = jnp.sqrt(seen.fall) * jnp.sqrt(work)
        valley, left = valley.turn(seen.g, gains, seen.s, seen.z, curvature, length)
        return valley, is_deep, (left * seen.fall > _GENTLEST * least) & (work > 0)

    def _gradient(self, found: Findings) -> Tree:
        return tree.scale(1 / found.unit, self.residual(self.point.x, self.point.grad))


def _displaced(x: Tree, g: Tree, found: Findings, nudge: jax.Array) -> Tree:
    def leaf(x: jax.Array, g: jax.Array, gain: jax.Array) -> jax.Array:
        number, fall, push = (
            v.astype(gain.dtype) for v in (found.number, found.fall_per_gain, nudge / found.unit)
        )
        size, wide = jnp.abs(g), x.astype(g.dtype)
        # The digits of g vary the sizes, so that the moves of neighbours do not cancel in z.
        share = float(jnp.finfo(x.dtype).eps) ** 0.5 / 1.5 * mantissa(size)
        shake = (jnp.abs(share.astype(g.dtype) * wide) + push * size) * (1 + 3 * number)
        length = jnp.where(number > _SHAKE, tree.divide(fall * gain, size), shake)
        length = jnp.where(
            number < _VALLEY, jnp.minimum(length, jnp.finfo(x.dtype).max.astype(gain.dtype) / 4), 0
        )
        return (wide - length.astype(g.dtype) * jnp.sign(g)).astype(x.dtype)

    return jax.tree.map(leaf, x, g, found.gains)


def _lowered(gains: Tree, x: Tree, g: Tree, s: Tree, z: Tree, work: jax.Array) -> Tree:
    """The gains after a probe, whose s·z is `work`."""

    def leaf(gain: jax.Array, x: jax.Array, g: jax.Array, s: jax.Array, z: jax.Array) -> jax.Array:
        eps, rest = jnp.finfo(gain.dtype).eps, jnp.abs(x.astype(s.dtype) + s)
        g, s, z = (jnp.abs(v).astype(gain.dtype) for v in (g, s, z))
        seen = (z > eps**0.5 * g) & (work > 0)  # A slighter change may be rounding.
        bound = lax.square(tree.divide(g, z)) * work.astype(gain.dtype)
        # If f was not finite there, the entries that moved by half of themselves are to blame.
        blamed = jnp.where(s > rest / 2, eps * gain, gain)
        gain = jnp.where(work < jnp.inf, jnp.where(seen, jnp.minimum(gain, bound), gain), blamed)
        return jnp.where(g > 0, gain, 0)

    return jax.tree.map(leaf, gains, x, g, s, z)
