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
from tbb_jax._loops.method import Method
from tbb_jax._method.pair import mantissa

# The probes, in their order. The first is a shorter shake, for when f may not be smooth.
_NEAR, _SHAKE, _DONE = 0, 1, 8
# A gradient counts as rounding if an error of this share in x would cause it,
_ROUNDING_SHARE = 2e-5
# or if the shorter shake changes it by this multiple of itself.
_ROUNDING_MARGIN = 16.0


class Question(NamedTuple):
    """A point to examine."""

    point: Point
    norm: jax.Array  # Of g. It serves as the unit of gradients and of falls.
    asked: jax.Array
    about_rounding: jax.Array
    in_full: jax.Array  # Whether to go on after g has proved to be more than rounding.
    nudge: jax.Array  # A shake also steps along g, as far as should lower f by this.
    tolerated_fall: Callable[[jax.Array, jax.Array], jax.Array]  # Given Σ|gᵢ| and Σ|gᵢ·xᵢ|.


class Findings(NamedTuple):
    evaluations: jax.Array
    is_rounding: jax.Array  # Whether f is smooth here, and g as small as the precision allows.
    spread: jax.Array  # The stiff curvature over that along which f can fall, or 0 if it cannot.


class _Carry(NamedTuple):
    """All scalars are floats, so that one kernel computes them."""

    gains: Tree  # G, over the tolerated fall.
    number: jax.Array
    unit: jax.Array  # XLA would store all that it can derive from a constant one.
    fall_per_gain: jax.Array
    change: jax.Array  # ‖z‖² of the shorter shake.
    stiffness: jax.Array
    findings: Findings


def examine(question: Question, method: Method, stepsize: jax.Array) -> Findings:
    """One loop takes all the probes, so that f is compiled once for them."""
    (x, grad, *_), geometry = question.point, method.geometry
    residual, eps = geometry.residual_near(question.point, stepsize), tree.eps(x)
    margin = min(_ROUNDING_MARGIN, eps**0.5 / _ROUNDING_SHARE)

    def probe(carry: _Carry) -> _Carry:
        number, unit, found = carry.number, carry.unit, carry.findings
        g = tree.scale(1 / unit, residual(x, grad))
        there = geometry.enter(_displaced(x, g, carry, question.nudge))
        s = tree.sub(there, x)
        z = tree.sub(tree.scale(1 / unit, residual(there, method.evaluate(there)[1])), g)
        gs, sz, ss, zz, work, g1, gx = tree.dots(
            (g, s), (s, z), (s, s), (z, z), (tree.multiply(s, z), None), (g, None), weighted(g, x)
        )
        fall = jnp.maximum(question.tolerated_fall(unit * g1, unit * gx) / unit, tiny)
        gains = _lowered(carry.gains, x, g, s, z, work / fall)
        total, _ = tree.dots((gains, None), (gains, gains))  # A lone sum takes three kernels.

        # A smooth gradient changes in step with the distance. At a kink it jumps once.
        is_rounding = (carry.change >= margin**2) & (zz >= 4 * carry.change) & (zz < jnp.inf)
        # Half of the slope is left, over a step that neither rounding nor a bound has swallowed.
        can_fall = (number > _SHAKE) & (number < _DONE) & (-gs > fall / 4) & (sz < -gs / 2)
        spread = carry.stiffness * tree.divide(ss, jnp.maximum(sz, -(eps**0.5) * gs))

        shaken = number == _SHAKE
        in_vain = shaken & question.about_rounding & ~is_rounding & ~question.in_full
        decided = can_fall | in_vain | (number >= _SHAKE) & (total <= 1)
        return _Carry(
            gains,
            jnp.where(decided, _DONE, number + 1),
            unit,
            tree.divide(fall, total),
            zz,
            jnp.where(shaken, tree.divide(zz, work), carry.stiffness),
            Findings(
                found.evaluations + (number < _DONE).astype(unit.dtype),
                jnp.where(shaken, is_rounding.astype(unit.dtype), found.is_rounding),
                jnp.where(can_fall, jnp.fmax(spread, 1), found.spread),
            ),
        )

    unit = tree.unit_of(question.norm)
    zero, tiny = jnp.zeros_like(unit), jnp.finfo(unit.dtype).tiny
    number = jnp.where(question.asked, jnp.where(question.about_rounding, _NEAR, _SHAKE), _DONE)
    unknown = jax.tree.map(
        lambda x: jnp.full_like(x.real, jnp.finfo(x.dtype).eps ** -3), tree.widen(x)
    )
    carry = _Carry(
        unknown, number.astype(unit.dtype), unit, zero, zero, zero, Findings(zero, zero, zero)
    )
    carry = tracing.vary_like(carry, x, number)
    carry = packing.while_loop(lambda carry: over_lanes(carry.number < _DONE), probe, carry)
    evaluations, is_rounding, spread = carry.findings
    return Findings(evaluations.astype(jnp.int32), is_rounding > 0, spread)


def _displaced(x: Tree, g: Tree, carry: _Carry, nudge: jax.Array) -> Tree:
    def leaf(x: jax.Array, g: jax.Array, gain: jax.Array) -> jax.Array:
        number, fall, push = (
            v.astype(gain.dtype) for v in (carry.number, carry.fall_per_gain, nudge / carry.unit)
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

    return jax.tree.map(leaf, x, g, carry.gains)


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
