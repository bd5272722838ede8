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
# Once a run makes no progress, it is enough that the probe finds this many times the gradient.
_PATIENT = 16.0
# A measured level of noise is trusted a little less on every trip.
_AGEING = 1.03


class Audit(NamedTuple):
    distance: jax.Array  # Of the next probe, in units of √ε·|x|. Zero while none is due.
    stepsize: jax.Array  # Of the step along the gradient that goes with a probe.
    bar: jax.Array  # The gradient norm that it must find.
    noise: jax.Array  # No gradient above this would have passed the last audit.
    last_patient: jax.Array  # The step at which a run that made no progress was last audited.

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Audit":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, jnp.full((), jnp.inf, dtype), jnp.int32(-1))

    @property
    def is_due(self) -> jax.Array:
        return self.distance > 0

    def displace(self, point: Point) -> Tree:
        """Downhill in every entry, or nowhere if no probe is due."""

        def leaf(x: jax.Array, grad: jax.Array) -> jax.Array:
            share = (self.distance * float(jnp.finfo(x.dtype).eps) ** 0.5).astype(x.real.dtype)
            size = (share * jnp.abs(x)).astype(x.dtype)
            return jnp.where(self.is_due, x - size * jnp.sign(grad), x)

        return jax.tree.map(leaf, point.x, point.grad)

    def judge(self, point: Point, found: jax.Array, probed: jax.Array) -> tuple["Audit", jax.Array]:
        """Go on to the second probe, or end. Also says whether the gradient has passed."""
        cleared = probed & (found >= self.bar) & (found < jnp.inf)
        first = probed & (self.distance == 1)
        measured = jnp.where(found < jnp.inf, found, 0) / _margin(point.x)
        audit = self._replace(
            distance=jnp.where(probed, jnp.where(cleared & first, 4, 0), self.distance),
            bar=jnp.where(cleared, 2 * found, self.bar),
            noise=jnp.where(probed, jnp.where(first, measured, 0.5 * point.grad_norm), self.noise),
        )
        return audit, cleared & ~first

    def schedule(
        self,
        point: Point,
        value: jax.Array,
        speed: jax.Array,
        motion: Motion,
        num_steps: jax.Array,
        settled: jax.Array,
        idle: jax.Array,
        tried: jax.Array,
    ) -> "Audit":
        """Call for an audit if the next step would be lost in rounding, or the run is idle."""
        grad_norm, eps = point.grad_norm, tree.eps(point.x)
        lost = motion.next_step <= _PROMPT * eps * motion.x_norm
        prompt = tried & settled & lost & (grad_norm <= self.noise)
        patient = tried & idle & (self.last_patient != num_steps)
        # Noise in evaluating f shows even where x is zero. So an idle run also steps as far as
        # should lower f by one unit in its last place.
        unit_fall = (jnp.finfo(value.dtype).eps * jnp.abs(value)).astype(grad_norm.dtype)
        visible = tree.divide(tree.divide(unit_fall, grad_norm), speed)
        natural = tree.divide(jnp.minimum(motion.next_step, _PROMPT * eps * motion.x_norm), speed)
        info = jnp.finfo(grad_norm.dtype)
        stepsize = jnp.where(patient, jnp.maximum(visible, natural), natural)
        due = prompt | patient
        return Audit(
            distance=jnp.where(due, 1, self.distance),
            stepsize=jnp.where(due, jnp.clip(stepsize, info.tiny, info.max / 4), self.stepsize),
            bar=jnp.where(
                due, jnp.where(patient, _PATIENT, _margin(point.x)) * grad_norm, self.bar
            ),
            noise=jnp.where(tried, _AGEING * self.noise, self.noise),
            last_patient=jnp.where(patient, num_steps, self.last_patient),
        )


def _margin(x: Tree) -> float:
    return max(_PATIENT, tree.eps(x) ** -0.5 / _PROMPT)
