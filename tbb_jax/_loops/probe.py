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

from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._method.pair import mantissa

Map = Callable[[Tree], Tree]

# The probes, in their order. The first is a shorter shake, for when f may not be smooth.
_NEAR, _SHAKE, _DONE = 0, 1, 8
# A gradient counts as rounding if an error of this share in x would cause it,
_ROUNDING_SHARE = 2e-5
# or if the shorter shake changes it by this multiple of itself.
_ROUNDING_MARGIN = 16.0


class Question(NamedTuple):
    """A point to examine. Gradients and values of f are in units of ‖g‖."""

    x: Tree
    g: Tree
    asked: jax.Array
    about_rounding: jax.Array
    in_full: jax.Array  # Whether to go on after g has proved to be more than rounding.
    fall: jax.Array  # What is tolerated.
    nudge: jax.Array  # A shake also steps along g, as far as should lower f by this.


class Findings(NamedTuple):
    evaluations: jax.Array
    is_rounding: jax.Array  # Whether f is smooth here, and g as small as the precision allows.
    can_fall: jax.Array  # Whether f can fall by more than is tolerated.
    spread: jax.Array  # The curvature of the stiff variables, over that along which f can fall.


class _Carry(NamedTuple):
    number: jax.Array
    gains: Tree  # G, over the tolerated fall.
    total: jax.Array  # Their sum.
    change: jax.Array  # The last ‖z‖.
    stiffness: jax.Array
    findings: Findings


def examine(question: Question, enter: Map, gradient: Map) -> Findings:
    """`enter` makes a point feasible. One loop takes all probes, so that f is compiled once."""
    x, g, eps = question.x, question.g, tree.eps(question.x)
    margin = min(_ROUNDING_MARGIN, eps**0.5 / _ROUNDING_SHARE)

    def probe(carry: _Carry) -> _Carry:
        number, found = carry.number, carry.findings
        there = enter(_displaced(question, carry))
        s, z = tree.sub(there, x), tree.sub(gradient(there), g)
        gs, sz, ss, zz, work = tree.dots(
            (g, s), (s, z), (s, s), (z, z), (tree.multiply(s, z), None)
        )
        gains = _lowered(carry.gains, question, s, z, work / question.fall)
        (total,), change = tree.dots((gains, None)), jnp.sqrt(zz)

        # A smooth gradient changes in step with the distance. At a kink it jumps once.
        is_rounding = (carry.change >= margin) & (change >= 2 * carry.change) & (change < jnp.inf)
        # Half of the slope is left, over a step that neither rounding nor a bound has swallowed.
        can_fall = (number > _SHAKE) & (number < _DONE) & (-gs > question.fall / 4) & (sz < -gs / 2)
        spread = carry.stiffness * tree.divide(ss, jnp.maximum(sz, -(eps**0.5) * gs))
        decided = can_fall | (number >= _SHAKE) & (total <= 1)
        decided |= (number == _SHAKE) & question.about_rounding & ~is_rounding & ~question.in_full
        found = Findings(
            found.evaluations + (number < _DONE).astype(jnp.int32),
            jnp.where(number == _SHAKE, is_rounding, found.is_rounding),
            found.can_fall | can_fall,
            jnp.where(can_fall, spread, found.spread),
        )
        stiffness = jnp.where(number == _SHAKE, tree.divide(zz, work), carry.stiffness)
        return _Carry(jnp.where(decided, _DONE, number + 1), gains, total, change, stiffness, found)

    zero, no = jnp.zeros_like(question.fall), jnp.zeros_like(question.asked)
    number = jnp.where(question.asked, jnp.where(question.about_rounding, _NEAR, _SHAKE), _DONE)
    unknown = jax.tree.map(lambda g: jnp.full_like(g.real, jnp.finfo(g.dtype).eps ** -3), g)
    nothing = Findings(jnp.int32(0), no, no, zero)
    carry = _Carry(number.astype(jnp.int32), unknown, zero, zero, zero, nothing)
    carry = tracing.vary_like(carry, question)
    return packing.while_loop(lambda c: over_lanes(c.number < _DONE), probe, carry).findings


def _displaced(question: Question, carry: _Carry) -> Tree:
    distance = jnp.where(carry.number == _NEAR, 1, 4)
    fall_per_gain = tree.divide(question.fall, carry.total)

    def leaf(x: jax.Array, g: jax.Array, gain: jax.Array) -> jax.Array:
        size, dtype = jnp.abs(g), gain.dtype
        # The digits of g vary the sizes, so that the moves of neighbours do not cancel in z.
        irregular = float(jnp.finfo(x.dtype).eps) ** 0.5 / 1.5 * mantissa(size)
        shake = irregular * jnp.abs(x).astype(dtype) + question.nudge.astype(dtype) * size
        descent = tree.divide(fall_per_gain.astype(dtype) * gain, size)
        length = jnp.where(carry.number > _SHAKE, descent, distance.astype(dtype) * shake)
        length = jnp.where((carry.number < _DONE) & (length < jnp.inf), length, 0)
        return (x.astype(g.dtype) - length.astype(g.dtype) * jnp.sign(g)).astype(x.dtype)

    return jax.tree.map(leaf, question.x, question.g, carry.gains)


def _lowered(gains: Tree, question: Question, s: Tree, z: Tree, work: jax.Array) -> Tree:
    """The gains after a probe, whose s·z is `work`."""

    def leaf(gain: jax.Array, x: jax.Array, g: jax.Array, s: jax.Array, z: jax.Array) -> jax.Array:
        x, g, s, z = (jnp.abs(v).astype(gain.dtype) for v in (x, g, s, z))
        eps = jnp.finfo(gain.dtype).eps
        seen = (z > eps**0.5 * g) & (work > 0)  # A slighter change may be rounding.
        bound = jnp.where(seen, tree.divide(g, z) ** 2 * work.astype(gain.dtype), gain)
        # If f was not finite there, the entries that went furthest for their size are to blame.
        blamed = gain * jnp.maximum(tree.divide(x, x + s, 1), eps)
        gain = jnp.where(work < jnp.inf, jnp.minimum(gain, bound), blamed)
        return jnp.where(g > 0, gain, 0)

    return jax.tree.map(leaf, gains, question.x, question.g, s, z)
