"""When a fit ends. The test is the relative offset of Bates and Watts, in which no unit enters."""

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.linear import Linear
from tbb_jax._fitting.qr import times
from tbb_jax._result import Status, first_status
from tbb_jax._running.budget import Budget

_CLOSE = 0.01  # Within this offset, the cost is within 10⁻⁴ of the model's least.
_RESOLVED = 0.1  # The most that ε times the condition number of the scaled J may be.
_CHANCE = 16  # Rounding errors seldom explain r with an F statistic above this.
_PATIENCE = 30  # So many trials with no progress can take the damping across its whole range.


def status(point: Linear, idle: jax.Array, num_steps: jax.Array, budget: Budget) -> jax.Array:
    """`idle` counts the trials since the last that made progress."""
    offset, rounding, eps = point.offset, point.rounding, float(jnp.finfo(point.x.dtype).eps)
    tol = eps**0.45 if budget.lenient else jnp.asarray(budget.tol, offset.dtype)
    stalled = idle > _PATIENCE

    small = offset <= jnp.maximum(tol, jnp.minimum(rounding, _CLOSE))
    exact = (idle > 0) & (offset <= rounding) & _keeps_its_digits(point, eps)
    # Where J is singular at the minimum the offset stays large, but r is orthogonal to each column.
    orthogonal = jnp.all(~point.free | (abs(point.cosines) <= eps ** (1 / 3)))
    rested = stalled & budget.lenient & ((offset <= _CLOSE) | orthogonal & (rounding <= _CLOSE))
    return first_status(
        (~point.is_finite, Status.NON_FINITE),
        (small | exact | rested, Status.CONVERGED),
        (stalled, Status.STALLED),
        (budget.is_spent(num_steps), Status.MAX_STEPS),
    )


def _keeps_its_digits(point: Linear, eps: float) -> jax.Array:
    """Whether what is left of r is nothing beside the model J·x. Terms that cancel hide noise."""
    variables, observations = point.columns.shape
    model = times(point.r_factor, point.x / point.units)
    return (observations <= variables) | (point.offset**2 <= eps * (model**2).sum())


def confirmed(point: Linear, status: jax.Array) -> jax.Array:
    """No success where the precision cannot resolve J, since the offset then means nothing."""
    eps = float(jnp.finfo(point.x.dtype).eps)
    is_a_root = (point.size == 0) | (point.rounding >= 1) & _keeps_its_digits(point, eps)
    unproved = (status == Status.CONVERGED.value) & ~_is_resolved(point, eps) & ~is_a_root
    return jnp.where(unproved, Status.STALLED.value, status)


def _is_resolved(point: Linear, eps: float) -> jax.Array:
    """A column that looks dependent may only be unresolved, as a timestamp is beside a constant.

    It is believed if the others are far from that, and what is left of it explains nothing of r.
    """
    dependent = jnp.diagonal(point.r_factor) == 0
    condition = abs(jnp.where(dependent[None], 0, qr.inverse(point.r_factor))).max()
    freedom = (jnp.any(point.columns != 0, axis=0).sum() - point.free.sum()).astype(point.x.dtype)
    is_chance = (point.ignored**2).max() * (_CHANCE + jnp.maximum(freedom, 0)) <= _CHANCE
    is_believed = is_chance & (condition <= eps ** (-1 / 3))
    return jnp.where(jnp.any(dependent & point.free), is_believed, condition <= _RESOLVED / eps)
