"""What the stopping tests keep of a run, and their tolerances. Stored states have these fields."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent import line_search
from tbb_jax._descent.directions.base import Geometry, Point
from tbb_jax._descent.policy import Policy
from tbb_jax._jax import tree
from tbb_jax._running.budget import Budget

START_FRACTION = 1e-3  # Near the origin, this fraction of ‖x₀‖ takes the place of ‖x‖.
LEAST_RTOL = 1e-10  # A decrease by this fraction of |f| is tolerated, even after a warm start.
_REACH = 100  # A tolerance in x is relative to no more than this many times (f₀ − f)/‖g₀‖.
_UNSEEN = 1e-8  # A cold start leaves about this fraction of |f|, and so may a warm one.
_ROUNDING = 4  # The effect of moving each variable by so many ε·|x| is always tolerated.

# At a kink ‖g‖ stays large while f converges slowly, which near f = 0 never looks like rounding.
# So a decrease by this fraction of f₀ − f counts as none,
_KINK_DECREASE = 1e-5
_KINK_SLOPE = 0.1  # and by proportionally less once ‖g‖² is below this fraction of its greatest.


class Start(NamedTuple):
    value: jax.Array
    grad_norm: jax.Array
    x_norm: jax.Array


class Stall(NamedTuple):
    """The last step that lowered the search's reference value, or the least ‖g‖ by 1%.

    In exact arithmetic the reference value decreases at least every `memory` steps. So a long wait
    for either means that rounding prevents progress.
    """

    step: jax.Array
    reference: jax.Array
    least_norm: jax.Array
    greatest_norm: jax.Array

    def update(
        self, step: jax.Array, reference: jax.Array, grad_norm: jax.Array, first_value: jax.Array
    ) -> "Stall":
        steepness = (grad_norm / self.greatest_norm).astype(reference.dtype) ** 2
        least = _KINK_DECREASE * jnp.minimum(steepness / _KINK_SLOPE, 1) * (first_value - reference)
        lower = reference < self.reference - jnp.maximum(line_search.rounding(reference), least)
        is_record = grad_norm < 0.99 * self.least_norm
        return Stall(
            jnp.where(lower | is_record, step, self.step),
            jnp.where(lower, reference, self.reference),
            jnp.where(is_record, grad_norm, self.least_norm),
            jnp.maximum(grad_norm, self.greatest_norm),
        )

    def raised(self, reference: jax.Array, has_moved: jax.Array) -> "Stall":
        """With no search f can overshoot, and then the way back down is progress."""
        higher = jnp.maximum(reference, self.reference)
        return self._replace(reference=jnp.where(has_moved, higher, self.reference))

    def is_suspected(self, step: jax.Array, memory: int) -> jax.Array:
        """True at every fourth step of a wait of more than `memory` steps."""
        wait = step - self.step
        return (wait > memory) & (wait & 3 == 0)

    def is_certain(self, step: jax.Array, memory: int, first: ArrayLike) -> jax.Array:
        # A long run is badly conditioned, so it waits half as long again, unless ‖g‖ is constant.
        extra = jnp.where(self.least_norm < self.greatest_norm, (self.step - first) >> 1, 0)
        return step - self.step > memory + 20 + extra


class Audit(NamedTuple):
    """Checkpoints have these fields. Nothing reads them."""

    probes: jax.Array
    distance: jax.Array
    stepsize: jax.Array
    bar: jax.Array
    noise: jax.Array
    last_idle: jax.Array

    @classmethod
    def blank(cls, dtype: jnp.dtype) -> "Audit":
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        return cls(count, zero, zero, zero, zero, count)


class TerminationState(NamedTuple):
    start: Start
    stall: Stall
    path: jax.Array | None  # Σ‖s‖ over all steps, if the policy allows for rounding.
    audit: Any = None  # Only in stored states, and never read.


class Position(NamedTuple):
    """Where a run stands, and what it was asked for."""

    geometry: Geometry
    budget: Budget
    policy: Policy
    point: Point
    recent_values: jax.Array
    stepsize: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array

    @property
    def value(self) -> jax.Array:
        return self.recent_values[-1]

    @property
    def norm(self) -> jax.Array:
        """The ‖g‖ of the gradient test."""
        if not self.policy.verifies_minimum:
            return self.point.grad_norm
        return self.geometry.stationarity(self.point, self.stepsize)

    def passes_gradient_test(self, start: Start) -> jax.Array:
        return self.norm <= self.budget.threshold(start.grad_norm)

    def negligible_decrease(self, start: Start) -> jax.Array:
        """For an f that only tends to zero. After a steep start f₀ − f is huge, so it is capped."""
        return 1e-30 * jnp.minimum(start.value - self.value, 1)

    def reach(self, start: Start) -> jax.Array:
        """A length that takes the place of ‖x‖ where that is greater, so that no origin enters.

        (f₀ − f)/‖g₀‖ is about how far the run has come, or after a steep start the width of that
        slope.
        """
        so_far = (start.value - self.value).astype(start.grad_norm.dtype)
        return _REACH * tree.divide(jnp.maximum(so_far, 0), start.grad_norm)

    def tolerated_decrease(self, start: Start, g1: jax.Array, gx: jax.Array) -> jax.Array:
        """Δ, given Σ|gᵢ| and Σ|gᵢ·xᵢ|: the greatest of a small relative change of f, the effect of
        a small relative change of each variable, and the effect of rounding them."""
        xtol, eps = jnp.asarray(self.policy.xtol, gx.dtype), tree.eps(self.point.x)
        size, so_far = (v.astype(gx.dtype) for v in (abs(self.value), start.value - self.value))
        # A decrease is in proportion to ‖g‖², so this is the gradient test at xtol^⅔.
        of_f = jnp.minimum(xtol * size, jnp.maximum(xtol ** (4 / 3) * so_far, LEAST_RTOL * size))
        rtol = jnp.maximum(10 * xtol, eps ** (2 / 3))
        at_origin = jnp.minimum(rtol * START_FRACTION * start.x_norm * g1, xtol**2 * so_far)
        of_f = jnp.maximum(of_f, self.negligible_decrease(start).astype(gx.dtype))
        # |x| depends on the origin. It counts up to the reach, or while f would hardly show it.
        most = jnp.maximum(rtol * self.reach(start) * g1, max(_UNSEEN, 4 * eps) * size)
        of_x = jnp.minimum(jnp.maximum(rtol * gx, at_origin), most)
        rounding = _ROUNDING * eps * gx
        # Where all of f is within that, its minimum is zero, and a looser bound spares probes.
        rounding *= jnp.where(size <= rounding, 16, 1)
        return jnp.maximum(jnp.maximum(of_f, of_x), jnp.minimum(rounding, rtol * gx))

    def tolerated_along_valley(self, start: Start) -> jax.Array:
        """√xtol·|f|, which is looser than Δ because convergence along a valley is slow."""
        # Where the minimum is zero all of f is always left, so |f| counts as at least ε·(f₀ − f).
        size = jnp.maximum(abs(self.value), tree.eps(self.point.x) * (start.value - self.value))
        size = size.astype(start.grad_norm.dtype)
        return jnp.sqrt(jnp.minimum(jnp.asarray(self.policy.xtol, size.dtype), 1)) * size
