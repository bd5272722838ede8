"""Levenberg–Marquardt with geodesic acceleration (Transtrum and Sethna 2012), as one flat loop.

With the damping λ, and D the lengths that the columns of J have lately had, an iteration tries

    x + v + a/2,   v = −M⁻¹Jᵀr,   a = −M⁻¹Jᵀr″,   M = JᵀJ + λD²,

where r″ is the second derivative of r along v. The first iteration tries x₀ itself, so that the
model is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._fitting import degeneracy, linear, qr, termination
from tbb_jax._fitting.linear import LinearModel
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.model import Linearisation, Model, PaddedModel
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._result import RUNNING, History, Result
from tbb_jax._running import Runner, history
from tbb_jax._running.budget import Budget
from tbb_jax._sets import Box

_FIRST_DAMPING = 1e-4
_LEAST_GAIN_RATIO = 1e-4  # The actual decrease over the predicted one, for a step to count.
_GOOD_GAIN_RATIO = 0.75
_MOST_SCALE = 1e10  # D over the length of a column, so that λD² stays in range.
_RECORD = 0.9  # A step makes progress if it leaves this fraction of the least offset so far.


class FitSettings(NamedTuple):
    """All that stays the same during a run, apart from the model."""

    loss: Loss
    box: Box | None
    budget: Budget
    eps: float  # Of the coarsest variable or residual.
    may_unroll: bool  # Whether small factorisations are written out.
    num_variables: Any  # Without the padding.
    num_residuals: Any

    @property
    def may_have_roots(self) -> Any:
        return self.num_residuals <= self.num_variables


class FitState(NamedTuple):
    point: LinearModel
    box: Box | None  # The user's, moved inward where a column of J vanishes on a bound.
    scales: jax.Array  # D
    damping: jax.Array
    growth: jax.Array  # What the next rejection multiplies the damping by.
    least_offset: jax.Array  # Since the cost last decreased by more than rounding.
    idle: jax.Array  # The trials since then, or since a record offset.
    was_regular: jax.Array  # Whether J has been well conditioned at any point,
    extent: jax.Array  # and the greatest |x| so far.
    num_steps: jax.Array  # −1 until x₀ is known.
    num_evaluations: jax.Array
    status: jax.Array
    history: History | None


class Velocity(NamedTuple):
    v: jax.Array
    root: jax.Array  # W, with W·Wᵀ = M⁻¹.
    d: jax.Array  # D, over the lengths of the columns.


def start(method: FitSettings, x0: jax.Array, r: Any) -> FitState:
    """Only the length of r matters."""
    point, zero = linear.blank(_projected(method.box, x0), len(r)), jnp.int32(0)
    damping, growth = (jnp.full_like(point.size, v) for v in (_FIRST_DAMPING, 2))
    blank = History(point.root, point.root, point.root, zero)
    record = history.start(blank, method.budget.history_length)
    counts = zero, zero > 0, point.norms, zero - 1, zero, zero + RUNNING
    return FitState(point, method.box, point.norms, damping, growth, point.offset, *counts, record)


def run(runner: Runner, state: FitState, linearise: Callable) -> FitState:
    """Iterate until the fit has ended. `linearise` gives r and J at a point."""

    def iteration(state: FitState, active: jax.Array) -> FitState:
        def trial() -> tuple:
            step = runner.method(velocity, state)
            second = runner.function(_second_derivative, state.point.x, step.v)
            return step, *runner.method(trial_point, state, step, second)

        has_begun = state.num_steps >= 0
        step, x, accelerates = if_any_lane(has_begun, trial, lambda: runner.method(_stay, state))
        return runner.advance(proceed, state, active, step, x, accelerates, linearise(x))

    runner.close_bar(state := runner.iterate(iteration, state))
    return state


def _second_derivative(model: Model | PaddedModel, x: jax.Array, v: jax.Array) -> jax.Array | None:
    return model.second_derivative(x, v)


def _stay(_: FitSettings, state: FitState) -> tuple:
    """What the first iteration tries: x₀, within the bounds."""
    at, x = state.point, _projected(state.box, state.point.x)
    return Velocity(x - at.x, at.r_factor, at.norms), x, state.num_steps < 0


def velocity(method: FitSettings, state: FitState) -> Velocity:
    at = state.point
    d = jnp.where(at.free, jnp.minimum(state.scales / tree.unit_of(at.norms), _MOST_SCALE), 1)
    root = qr.damped_root(at.r_factor, jnp.sqrt(state.damping) * d, method.may_unroll)
    u = -matmul(root, matmul(root.T, matmul(at.r_factor.T, at.projection)))
    return Velocity(_projected(state.box, at.x + at.units * u) - at.x, root, d)


def trial_point(
    method: FitSettings, state: FitState, step: Velocity, second: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The x to try, and whether ‖D·a‖ ≤ ‖D·v‖, without which the trial is rejected."""
    at, (v, root, d), a = state.point, step, jnp.zeros_like(step.v)
    if second is not None:
        weights = method.loss.weighted(*at.plain, linear.LEAST_CURVATURE)[2]
        second = jnp.where(jnp.isnan(second), 0, second) * weights**2 / at.size
        slopes = jnp.where(at.free, matmul(at.plain.jacobian, second) / tree.unit_of(at.norms), 0)
        a = tree.finite_or_zero(-matmul(root, matmul(root.T, slopes)))
    accelerates = ((d * a) ** 2).sum() <= ((d * v / at.units) ** 2).sum()
    x = _projected(state.box, at.x + v + jnp.where(accelerates, at.units * a / 2, 0))
    return jnp.where(jnp.isfinite(x), x, at.x), accelerates


def proceed(
    method: FitSettings,
    state: FitState,
    active: jax.Array,
    step: Velocity,
    x: jax.Array,
    accelerates: jax.Array,
    linearised: Linearisation,
) -> FitState:
    """The state once r and J are known at the trial point."""
    old = state.point
    new = linear.at(x, linearised, method.loss, state.box, method.eps, method.may_unroll)
    is_first, (gain, has_decreased) = state.num_steps < 0, _gain_ratio(old, new, step, method.eps)
    box, is_narrowed = degeneracy.narrowed(method.box, state.box, old, new)
    saturated, finished = degeneracy.vanished(state.box, old, new)
    too_far = saturated | degeneracy.exploded(old, new)
    is_good = accelerates & new.is_finite & (gain > _LEAST_GAIN_RATIO)
    accepted = active & ~is_narrowed & (is_first | is_good & ~too_far.any())

    # The damping follows the gain ratio as in Nielsen (1999), but may shrink fivefold.
    factor = jnp.where(is_good, jnp.maximum(1 / 5, 1 - (2 * gain - 1) ** 3), state.growth)
    keeps_damping = is_first | is_narrowed | is_good & ~accepted
    # This D makes the step of a variable that went too far ten times shorter.
    response = state.damping * (step.root**2).sum(1)  # The diagonal of λ·M⁻¹.
    shorter = jnp.hypot(step.d, 3 * jax.lax.rsqrt(tree.unit_of(response)))
    scales = jnp.where(too_far & is_good & ~is_narrowed, shorter * old.norms, state.scales)
    # D halves, but not for a variable whose slope has changed sign. If the step was also poor, r
    # has a curvature there which J does not show, and D doubles.
    overshot = old.cosines * new.cosines < 0
    aged = jnp.where(overshot, jnp.where(gain < _GOOD_GAIN_RATIO, 2 * scales, scales), scales / 2)
    aged = jnp.maximum(aged, jnp.minimum(scales, jnp.finfo(x.dtype).tiny))
    progress = accepted & (is_first | has_decreased | (new.offset < _RECORD * state.least_offset))
    damping = jnp.where(keeps_damping, 1, factor) * state.damping
    after = state._replace(
        box=box,
        scales=jnp.where(accepted, jnp.maximum(jnp.where(finished, 0, aged), new.norms), scales),
        damping=jnp.clip(damping, method.eps**2, method.eps**-2),
        growth=jnp.where(is_good | keeps_damping, 2, 2 * state.growth),
        least_offset=jnp.where(progress, new.offset, state.least_offset),
        idle=jnp.where(progress, 0, state.idle + 1),
        was_regular=state.was_regular | accepted & termination.is_regular(new),
        extent=jnp.where(accepted, jnp.maximum(state.extent, abs(x)), state.extent),
        num_steps=state.num_steps + accepted.astype(jnp.int32),
        num_evaluations=state.num_evaluations + 1,
    )
    state, point = tree.where(active, after, state), tree.where(accepted, new, old)
    status = termination.status(
        point, state.idle, state.num_steps, method.budget, method.may_have_roots
    )
    entry = History(point.value, point.grad_norm, 1 / state.damping, state.num_evaluations)
    record = history.record(state.history, state.num_steps, entry, accepted)
    return state._replace(point=point, status=status, history=record)


def _gain_ratio(
    old: LinearModel, new: LinearModel, step: Velocity, eps: float
) -> tuple[jax.Array, jax.Array]:
    """The decrease of the cost over the predicted one, and whether it is more than rounding."""
    predicted, unit = old.decrease(step.v / old.units), tree.unit_of(old.size)
    decrease = (old.root - new.root) / unit * ((old.root + new.root) / unit)
    noise = jnp.minimum(old.roundoff.sum(), termination.CLOSE) + 4 * eps * (old.root / unit) ** 2
    # Where the cost changes only by rounding, the trapezoidal rule on its gradient still works.
    slopes = old.cosines * old.norms + new.cosines * new.norms * (new.size / unit)
    by_slopes = -(slopes * ((new.x - old.x) / unit)).sum()
    is_flat = (abs(predicted) <= noise) & (abs(decrease) <= noise)
    return tree.divide(jnp.where(is_flat, by_slopes, decrease), predicted), decrease > noise


def finish(method: FitSettings, state: FitState) -> Result:
    at, counts = state.point, (state.num_steps, state.num_evaluations)
    is_degenerate = degeneracy.has_vanished_column(state.box, at, state.scales)
    known = is_degenerate, state.was_regular, state.extent, method.may_have_roots
    status = termination.confirmed(
        at, qr.inverse(at.r_factor, method.may_unroll), state.status, *known
    )
    return Result(at.x, at.value, at.grad, at.grad_norm, None, status, *counts, state.history)


def _projected(box: Box | None, x: jax.Array) -> jax.Array:
    return x if box is None else box.project(x)
