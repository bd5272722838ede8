"""Levenberg–Marquardt with geodesic acceleration (Transtrum and Sethna 2012), as one flat loop.

With the damping λ, and D the lengths that the columns of J have lately had, an iteration tries

    x + v + a/2,   v = −M⁻¹Jᵀr,   a = −M⁻¹Jᵀr″,   M = JᵀJ + λD²,

where r″ is the second derivative of r along v. The first iteration tries x₀ itself, so that the
model is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._fitting import degeneracy, linear, qr, termination
from tbb_jax._fitting.linear import Linear
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.model import Linearisation, Model
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._result import RUNNING, History, Result
from tbb_jax._running import history
from tbb_jax._running.budget import Budget
from tbb_jax._sets import Box

_FIRST_DAMPING = 1e-4
_LEAST_GAIN = 1e-4  # The share of the predicted fall that a trial must bring.
_MOST_SCALE = 1e10  # D over the length of a column, so that λD² stays in range.
_RECORD = 0.9  # An offset is progress if it is this share of the least so far.


class FitSettings(NamedTuple):
    """All that stays the same during a run, apart from the model."""

    loss: Loss
    box: Box | None
    budget: Budget
    eps: float  # Of the coarsest variable or residual.
    may_unroll: bool  # Whether small factorisations are written out.


class State(NamedTuple):
    point: Linear
    box: Box | None  # The user's, less the bounds on which the model has proved degenerate.
    scales: jax.Array  # D
    damping: jax.Array
    growth: jax.Array  # What the next rejection multiplies the damping by.
    least_offset: jax.Array  # Since the cost last fell clearly.
    idle: jax.Array  # The trials since then, or since a record offset.
    num_steps: jax.Array  # −1 until x₀ is known.
    num_evaluations: jax.Array
    status: jax.Array
    history: History | None


class Velocity(NamedTuple):
    v: jax.Array
    root: jax.Array  # W, with W·Wᵀ = M⁻¹.
    d: jax.Array  # D, over the lengths of the columns.


def start(method: FitSettings, x0: jax.Array, r: Any) -> State:
    """Only the length of r matters."""
    point, zero = linear.blank(_entered(method.box, x0), len(r)), jnp.int32(0)
    damping, growth = (jnp.full_like(point.size, v) for v in (_FIRST_DAMPING, 2))
    blank = History(point.root, point.root, point.root, zero)
    record = history.start(blank, method.budget.history_length)
    counts = zero, zero - 1, zero, zero + RUNNING
    return State(point, method.box, point.norms, damping, growth, point.offset, *counts, record)


def iteration(method: FitSettings, model: Model, state: State, active: jax.Array) -> State:
    def propose() -> tuple:
        step = velocity(method, state)
        return step, *trial_point(method, state, step, model.second_derivative(at.x, step.v))

    def stay() -> tuple:
        x = _entered(state.box, at.x)
        return Velocity(x - at.x, at.r_factor, at.norms), x, state.num_steps < 0

    at = state.point
    step, x, is_mild = if_any_lane(state.num_steps >= 0, propose, stay)
    return proceed(method, state, step, x, is_mild, model.linearised(x)[0], active)


def velocity(method: FitSettings, state: State) -> Velocity:
    at = state.point
    d = jnp.where(at.free, jnp.minimum(state.scales / tree.unit_of(at.norms), _MOST_SCALE), 1)
    root = qr.damped_root(at.r_factor, jnp.sqrt(state.damping) * d, method.may_unroll)
    u = -matmul(root, matmul(root.T, matmul(at.r_factor.T, at.projection)))
    return Velocity(_entered(state.box, at.x + at.units * u) - at.x, root, d)


def trial_point(
    method: FitSettings, state: State, step: Velocity, second: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The x to try, and whether the path to it curves mildly enough."""
    at, (v, root, d), a = state.point, step, jnp.zeros_like(step.v)
    if second is not None:
        weights = method.loss.weighted(*at.plain, linear.LEAST_CURVATURE)[2]
        second = jnp.where(jnp.isnan(second), 0, second) * weights**2 / at.size
        slopes = jnp.where(at.free, matmul(at.plain.jacobian, second) / tree.unit_of(at.norms), 0)
        a = tree.finite_or_zero(-matmul(root, matmul(root.T, slopes)))
    is_mild = ((d * a) ** 2).sum() <= ((d * v / at.units) ** 2).sum()
    x = _entered(state.box, at.x + v + jnp.where(is_mild, at.units * a / 2, 0))
    return jnp.where(jnp.isfinite(x), x, at.x), is_mild


def proceed(
    method: FitSettings,
    state: State,
    step: Velocity,
    x: jax.Array,
    is_mild: jax.Array,
    seen: Linearisation,
    active: Any = True,
) -> State:
    """The state once r and J are known at the trial point."""
    old, new = (
        state.point,
        linear.at(x, seen, method.loss, state.box, method.eps, method.may_unroll),
    )
    is_first, (gain, has_fallen) = state.num_steps < 0, _gain(old, new, step, method.eps)
    box, is_narrowed = degeneracy.narrowed(method.box, state.box, old, new)
    thrown, released = degeneracy.vanished(state.box, old, new)
    is_good = is_mild & new.is_finite & (gain > _LEAST_GAIN)
    accepted = active & ~is_narrowed & (is_first | is_good & ~thrown.any())

    # The damping follows the gain as in Nielsen (1999), but may fall fivefold.
    factor = jnp.where(is_good, jnp.maximum(1 / 5, 1 - (2 * gain - 1) ** 3), state.growth)
    is_spared = is_first | is_narrowed | is_good & ~accepted
    # This D makes the step of a variable that was thrown ten times shorter.
    shorter = jnp.hypot(
        step.d, 3 * jax.lax.rsqrt(tree.unit_of(state.damping * (step.root**2).sum(1)))
    )
    scales = jnp.where(thrown & is_good & ~is_narrowed, shorter * old.norms, state.scales)
    halved = jnp.maximum(scales / 2, jnp.minimum(scales, jnp.finfo(x.dtype).tiny))
    progress = accepted & (is_first | has_fallen | (new.offset < _RECORD * state.least_offset))
    damping = jnp.where(is_spared, 1, factor) * state.damping
    after = state._replace(
        box=box,
        scales=jnp.where(accepted, jnp.maximum(jnp.where(released, 0, halved), new.norms), scales),
        damping=jnp.clip(damping, method.eps**2, method.eps**-2),
        growth=jnp.where(is_good | is_spared, 2, 2 * state.growth),
        least_offset=jnp.where(progress, new.offset, state.least_offset),
        idle=jnp.where(progress, 0, state.idle + 1),
        num_steps=state.num_steps + accepted.astype(jnp.int32),
        num_evaluations=state.num_evaluations + 1,
    )
    state, point = tree.where(active, after, state), tree.where(accepted, new, old)
    status = termination.status(point, state.idle, state.num_steps, method.budget)
    entry = History(point.value, point.grad_norm, 1 / state.damping, state.num_evaluations)
    record = history.record(state.history, state.num_steps, entry, accepted)
    return state._replace(point=point, status=status, history=record)


def _gain(old: Linear, new: Linear, step: Velocity, eps: float) -> tuple[jax.Array, jax.Array]:
    """The fall of the cost over the predicted one, and whether it is more than rounding."""
    predicted, unit = old.fall(step.v / old.units), tree.unit_of(old.size)
    fall = (old.root - new.root) / unit * ((old.root + new.root) / unit)
    noise = jnp.minimum(old.roundings.sum(), termination.CLOSE) + 4 * eps * (old.root / unit) ** 2
    # Values go flat long before slopes do. Then the trapezoidal rule gives the fall.
    slopes = old.cosines * old.norms + new.cosines * new.norms * (new.size / unit)
    by_slopes = -(slopes * ((new.x - old.x) / unit)).sum()
    is_flat = (abs(predicted) <= noise) & (abs(fall) <= noise)
    return tree.divide(jnp.where(is_flat, by_slopes, fall), predicted), fall > noise


def finish(state: State) -> Result:
    at, counts = state.point, (state.num_steps, state.num_evaluations)
    status = termination.confirmed(
        at, state.status, degeneracy.is_lost(state.box, at, state.scales)
    )
    return Result(at.x, at.value, at.grad, at.grad_norm, None, status, *counts, state.history)


def _entered(box: Box | None, x: jax.Array) -> jax.Array:
    return x if box is None else box.project(x)
