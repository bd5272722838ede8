"""Levenberg–Marquardt with geodesic acceleration (Transtrum and Sethna 2012), as one flat loop.

With the damping λ, and D the lengths that the columns of J have lately had, an iteration tries

    x + v + a/2,   v = −M⁻¹Jᵀr,   a = −M⁻¹Jᵀr″,   M = JᵀJ + λD²,

where r″ is the second derivative of r along v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._fitting import linear, qr, termination
from tbb_jax._fitting.linear import Linear
from tbb_jax._fitting.model import Model
from tbb_jax._fitting.qr import times
from tbb_jax._jax import tree
from tbb_jax._result import History, Result
from tbb_jax._running import history
from tbb_jax._running.budget import Budget

_FIRST_DAMPING = 1e-4
_LEAST_GAIN = 1e-4  # The share of the predicted fall that a trial must bring.
_MOST_SCALE = 1e10  # D over the length of a column, so that λD² stays in range.
_RECORD = 0.9  # An offset is progress if it is this share of the least so far.


class FitSettings(NamedTuple):
    """All that stays the same during a run."""

    model: Model
    budget: Budget
    eps: float  # Of the coarsest variable or residual.


class State(NamedTuple):
    point: Linear
    scales: jax.Array  # D
    damping: jax.Array
    growth: jax.Array  # What the next rejection multiplies the damping by.
    least_offset: jax.Array  # Since the cost last fell clearly.
    idle: jax.Array  # The trials since then, or since a record offset.
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    history: History | None


def start(method: FitSettings, x0: jax.Array) -> State:
    point, zero = linear.at(method.model, method.model.enter(x0), method.eps), jnp.int32(0)
    damping, growth = (jnp.full_like(point.size, v) for v in (_FIRST_DAMPING, 2))
    entry = History(point.value, point.grad_norm, 1 / damping, zero + 1)
    status = termination.status(point, zero, zero, method.budget)
    record = history.start(entry, method.budget.history_length)
    return State(
        point, point.norms, damping, growth, point.offset, zero, zero, zero + 1, status, record
    )


def iteration(method: FitSettings, state: State, active: jax.Array) -> State:
    old = state.point
    x, predicted, is_sound = _trial(method.model, old, state.scales, state.damping)
    new = linear.at(method.model, x, method.eps)
    fall = (old.root - new.root) / old.size * ((old.root + new.root) / old.size)
    # Values go flat long before offsets do. A step that they cannot judge is taken on trust.
    noise = old.rounding + 4 * method.eps * (old.root / old.size) ** 2
    blind = (abs(predicted) <= noise) & (abs(fall) <= noise)
    gain = jnp.where(blind, new.offset <= old.offset, tree.divide(fall, predicted))
    accepted = active & is_sound & new.is_finite & (blind | (gain > _LEAST_GAIN))

    # The damping follows the gain as in Nielsen (1999), but may fall fivefold.
    factor = jnp.where(accepted, jnp.maximum(1 / 5, 1 - (2 * gain - 1) ** 3), state.growth)
    progress = accepted & ((fall > noise) | (new.offset < _RECORD * state.least_offset))
    after = state._replace(
        scales=jnp.where(accepted, jnp.maximum(state.scales / 2, new.norms), state.scales),
        damping=jnp.clip(factor * state.damping, method.eps**2, method.eps**-2),
        growth=jnp.where(accepted, 2, 2 * state.growth),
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


def finish(state: State) -> Result:
    at, counts = state.point, (state.num_steps, state.num_evaluations)
    status = termination.confirmed(at, state.status)
    return Result(at.x, at.value, at.grad, at.grad_norm, None, status, *counts, state.history)


def _trial(
    model: Model, point: Linear, scales: jax.Array, damping: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The x to try, the fall that the model predicts, and whether the path bends mildly enough."""
    d = jnp.where(point.free, jnp.minimum(scales / tree.unit_of(point.norms), _MOST_SCALE), 1)
    root = qr.damped_root(point.r_factor, jnp.sqrt(damping) * d)

    def solve(slopes: jax.Array) -> jax.Array:
        return -times(root, times(root.T, slopes))

    v = model.enter(point.x + point.units * solve(times(point.r_factor.T, point.projection)))
    v -= point.x
    a = jnp.zeros_like(v)
    if not model.is_reverse_only:
        a = tree.finite_or_zero(
            solve(times(point.columns, model.second_derivative(point.x, v) / point.size))
        )
    u = v / point.units
    is_sound = ((d * a) ** 2).sum() <= ((d * u) ** 2).sum()
    x = model.enter(point.x + v + jnp.where(is_sound, point.units * a / 2, 0))
    return jnp.where(jnp.isfinite(x), x, point.x), point.fall(u), is_sound
