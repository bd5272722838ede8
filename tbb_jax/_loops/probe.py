"""Looking around a point before it is called a minimum.

A norm of the gradient g is ruled by the stiffest variables, so it says nothing of those in other
units. A probe steps by s and finds the change z of the gradient. Where f is convex, the curvature
of entry i is at least zᵢ²/s·z, so moving that entry can gain at most

    Gᵢ = (gᵢ/zᵢ)²·s·z,

whatever its unit is. The first probe shakes x: it moves every entry downhill by about √ε of
itself, which also shows how much of g is mere rounding. While ΣG exceeds the fall of f that is
tolerated, further probes share that fall among the entries in proportion to G, and step as far as
should bring it about. Either f still falls there, and x was no minimum, or G comes down.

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
from tbb_jax._method.pair import mantissa

# The probes, in their order. The first is a shorter shake, for when f may not be smooth.
_NEAR, _SHAKE, _DONE = 0, 1, 8
# A gradient counts as rounding if an error of this share in x would cause it,
_ROUNDING_SHARE = 2e-5
# or if the shorter shake changes it by this multiple of itself.
_ROUNDING_MARGIN = 16.0


class Findings(NamedTuple):
    """What the probes have shown so far. All scalars are floats, so that one kernel makes them."""

    gains: Tree  # G, over the tolerated fall.
    number: jax.Array  # Of the next probe.
    unit: jax.Array  # ‖g‖. Were it a constant of the loop, XLA would store all that it gives.
    fall_per_gain: jax.Array
    change: jax.Array  # The last ‖z‖².
    stiffness: jax.Array  # The curvature that the shake met.
    evaluations: jax.Array
    is_rounding: jax.Array  # 1 if f is smooth here, and g as small as the precision allows.
    spread: jax.Array  # `stiffness` over the curvature along which f can fall, or 0 if it cannot.

    @property
    def is_open(self) -> jax.Array:
        return self.number < _DONE


class Probe(NamedTuple):
    """A point, and what is to be found out about it."""

    point: Point
    norm: jax.Array
    residual: Callable[[Tree, Tree], Tree]
    enter: Callable[[Tree], Tree]
    tolerated_fall: Callable[[jax.Array, jax.Array], jax.Array]  # Given Σ|gᵢ| and Σ|gᵢ·xᵢ|.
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
        found = Findings(unknown, number.astype(unit.dtype), unit, *[jnp.zeros_like(unit)] * 6)
        return tracing.vary_like(found, x, number)

    def next_point(self, found: Findings) -> Tree:
        g = tree.scale(1 / found.unit, self.residual(self.point.x, self.point.grad))
        return self.enter(_displaced(self.point.x, g, found, self.nudge))

    def learn(self, found: Findings, there: Tree, grad: Tree) -> Findings:
        x, number, unit, eps = self.point.x, found.number, found.unit, tree.eps(there)
        g = tree.scale(1 / unit, self.residual(x, self.point.grad))
        s, z = tree.sub(there, x), tree.sub(tree.scale(1 / unit, self.residual(there, grad)), g)
        gs, sz, ss, zz, work, g1, gx = tree.dots(
            (g, s), (s, z), (s, s), (z, z), (tree.multiply(s, z), None), (g, None), weighted(g, x)
        )
        fall = self.tolerated_fall(unit * g1, unit * gx) / unit
        fall = jnp.maximum(fall, jnp.finfo(fall.dtype).tiny)
        gains = _lowered(found.gains, x, g, s, z, work / fall)
        total, _ = tree.dots((gains, None), (gains, gains))  # A lone sum takes three kernels.

        # A smooth gradient changes in step with the distance. At a kink it jumps once.
        margin = min(_ROUNDING_MARGIN, eps**0.5 / _ROUNDING_SHARE)
        is_rounding = (found.change >= margin**2) & (zz >= 4 * found.change) & (zz < jnp.inf)
        # Half of the slope is left, over a step that neither rounding nor a bound has swallowed.
        can_fall = (number > _SHAKE) & found.is_open & (-gs > fall / 4) & (sz < -gs / 2)
        spread = found.stiffness * tree.divide(ss, jnp.maximum(sz, -(eps**0.5) * gs))

        shaken = number == _SHAKE
        in_vain = shaken & self.about_rounding & ~is_rounding & ~self.in_full
        decided = can_fall | in_vain | (number >= _SHAKE) & (total <= 1)
        return Findings(
            gains=gains,
            number=jnp.where(decided, _DONE, number + 1),
            unit=unit,
            fall_per_gain=tree.divide(fall, total),
            change=zz,
            stiffness=jnp.where(shaken, tree.divide(zz, work), found.stiffness),
            evaluations=found.evaluations + found.is_open.astype(unit.dtype),
            is_rounding=jnp.where(shaken, is_rounding.astype(unit.dtype), found.is_rounding),
            spread=jnp.where(can_fall, jnp.fmax(spread, 1), found.spread),
        )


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
            number < _DONE, jnp.minimum(length, jnp.finfo(x.dtype).max.astype(gain.dtype) / 4), 0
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
