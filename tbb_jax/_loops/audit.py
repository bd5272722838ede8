"""Telling whether a gradient is as small as rounding allows.

Rounding moves each entry of x by ε of itself, and the gradient with it. An audit moves them by √ε,
which is far enough to measure that, and then four times as far. If f is smooth the gradient grows
with the distance. At a kink it jumps once, and on a slope or a plateau it stays as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._geometry.base import Point
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.settling import Motion

# A gradient passes at once if it is within this many times what rounding x causes.
_PROMPT = 4.0
# In an idle or a warm run, it is enough that the probe finds this many times the gradient.
_PATIENT = 16.0
# A warm run in float64 ends far above rounding, so its probe moves x by this share.
_WARM_SHARE = 3e-4
# A measured level of noise is trusted a little less on every trip.
_AGEING = 1.03


class Grounds(NamedTuple):
    """Why an audit may be called for."""

    settled: jax.Array
    warm: jax.Array
    idle: jax.Array


class Audit(NamedTuple):
    probes: jax.Array  # How many are still due: 2, 1 or 0.
    distance: jax.Array  # Of the next, in units of √ε·|x|.
    stepsize: jax.Array  # Of the step along the gradient that goes with it.
    bar: jax.Array  # The gradient norm that it must find.
    noise: jax.Array  # No gradient above this would have passed the last audit.
    last_idle: jax.Array  # The step at which an idle run was last audited.

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Audit":
        zero, unknown = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return cls(jnp.int32(0), zero, zero, zero, unknown, jnp.int32(-1))

    @property
    def is_due(self) -> jax.Array:
        return self.probes > 0

    def displace(self, point: Point) -> Tree:
        """Downhill in every entry, or nowhere if no probe is due."""

        def leaf(x: jax.Array, grad: jax.Array) -> jax.Array:
            share = (self.distance * float(jnp.finfo(x.dtype).eps) ** 0.5).astype(x.real.dtype)
            size = (share * jnp.abs(x)).astype(x.dtype)
            return jnp.where(self.is_due, x - size * jnp.sign(grad), x)

        return jax.tree.map(leaf, point.x, point.grad)

    def judge(self, point: Point, found: jax.Array, probed: jax.Array) -> tuple["Audit", jax.Array]:
        """Go on to the second probe, or end. Also says whether the gradient has passed."""
        cleared, first = probed & (found >= self.bar) & (found < jnp.inf), self.probes == 2
        measured = jnp.where(found < jnp.inf, found, 0) * (1 / _margin(point.x))
        noise = jnp.where(first & (self.distance == 1), measured, 0.5 * point.grad_norm)
        audit = self._replace(
            probes=jnp.where(cleared, self.probes - 1, jnp.where(probed, 0, self.probes)),
            distance=jnp.where(cleared, 4 * self.distance, self.distance),
            stepsize=jnp.where(cleared, 4 * self.stepsize, self.stepsize),
            bar=jnp.where(cleared, 2 * found, self.bar),
            noise=jnp.where(probed, noise, self.noise),
        )
        return audit, cleared & ~first

    def schedule(
        self, point: Point, value: jax.Array, motion: Motion, k: jax.Array, grounds: Grounds
    ) -> "Audit":
        """After a trial, call for an audit if there are grounds for one."""
        grad_norm, eps = point.grad_norm, tree.eps(point.x)
        spacing, unrefuted = _PROMPT * eps * motion.x_size, grad_norm <= self.noise
        lost = grounds.settled & unrefuted & (motion.next_step <= spacing)
        warm, idle = grounds.warm & unrefuted, grounds.idle & (self.last_idle != k)
        due = lost | warm | idle

        # Noise in evaluating f shows even where x is zero. So an idle run also steps as far as
        # should lower f by one unit in its last place.
        unit_fall = (jnp.finfo(value.dtype).eps * jnp.abs(value)).astype(grad_norm.dtype)
        visible = jnp.where(idle, tree.divide(unit_fall, grad_norm), 0)
        length = jnp.maximum(visible, jnp.minimum(motion.next_step, spacing))
        info = jnp.finfo(grad_norm.dtype)
        stepsize = jnp.clip(tree.divide(length, motion.speed), info.tiny, info.max / 4)
        distance = jnp.where(warm, max(1.0, _WARM_SHARE / eps**0.5), 1.0)
        bar = jnp.where(idle | warm, _PATIENT, _margin(point.x)) * grad_norm
        called = Audit(2, distance, stepsize, bar, self.noise, jnp.where(idle, k, self.last_idle))  # type: ignore[arg-type]
        return tree.where(due, called, self)._replace(noise=_AGEING * self.noise)


def _margin(x: Tree) -> float:
    return max(_PATIENT, tree.eps(x) ** -0.5 / _PROMPT)
