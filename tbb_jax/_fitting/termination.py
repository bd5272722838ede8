"""When a fit ends. The test is the relative offset of Bates and Watts, in which no unit enters."""

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.linear import Linear
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._result import RUNNING, Status, first_status
from tbb_jax._running.budget import Budget

CLOSE = 0.01  # Within this offset, the cost is within 10⁻⁴ of the model's least.
_RESOLVED = 0.1  # The most that ε times the condition number of the scaled J may be.
_CHANCE = 16  # Rounding errors seldom explain r with an F statistic above this.
_ATTEMPTS = 8  # So many rejections raise the damping by ten decades.
_PATIENCE = 30  # So many trials with no progress can take the damping across its whole range.


def status(point: Linear, idle: jax.Array, num_steps: jax.Array, budget: Budget) -> jax.Array:
    """`idle` counts the trials since the last that made progress."""
    offset, rounding, eps = point.offset, point.roundings.sum(), float(jnp.finfo(point.x.dtype).eps)
    tol = eps**0.45 if budget.lenient else jnp.asarray(budget.tol, offset.dtype)
    stalled, slopes = idle > _PATIENCE, jnp.where(point.free, abs(point.cosines), 0)

    is_slight = (offset <= CLOSE) | (idle > 0) & _keeps_its_digits(point, eps)
    # One variable's rounding excuses the slope of another only once steps have failed to lower it.
    is_each_rounding = jnp.all(slopes <= jnp.maximum(tol, point.roundings)) | (idle > _ATTEMPTS)
    exact = (offset <= rounding) & is_slight & is_each_rounding
    # Where J is singular at the minimum the offset stays large, but r is orthogonal to each column.
    orthogonal = jnp.all(slopes <= eps ** (1 / 3))
    rested = stalled & budget.lenient & ((offset <= CLOSE) | orthogonal & (rounding <= CLOSE))
    return first_status(
        (num_steps < 0, RUNNING),
        (~point.is_finite, Status.NON_FINITE),
        ((offset <= tol) | exact | rested, Status.CONVERGED),
        (stalled, Status.STALLED),
        (budget.is_spent(num_steps), Status.MAX_STEPS),
    )


def _keeps_its_digits(point: Linear, eps: float) -> jax.Array:
    """Whether what is left of r is nothing beside the model J·x. Terms that cancel hide noise."""
    variables, observations = point.plain.jacobian.shape
    model = matmul(point.r_factor, point.x / point.units)
    return (observations <= variables) | (point.offset**2 <= eps * (model**2).sum())


def confirmed(point: Linear, status: jax.Array, is_lost: jax.Array) -> jax.Array:
    """No success where the offset means nothing, as where the precision cannot resolve J."""
    eps, inverse = float(jnp.finfo(point.x.dtype).eps), qr.inverse(point.r_factor)
    rounding = point.roundings.sum()
    is_rounding = (rounding >= 1) & _keeps_its_digits(point, eps)
    is_a_root = if_any_lane(
        is_rounding, lambda: is_rounding & _is_a_root(point, eps), lambda: is_rounding
    )
    # A great weight lets rounding explain much of r, and yet the full step may be a long one.
    u = abs(matmul(inverse, point.projection))
    is_short = jnp.all((u * point.units <= eps ** (1 / 3) * abs(point.x)) | (u <= rounding))
    is_excused = (point.offset**2 > CLOSE / 2) & (point.offset <= rounding)
    is_proved = (_is_resolved(point, inverse, eps) & (is_short | ~is_excused)) | is_a_root
    is_doubted = (~is_proved | is_lost) & (point.size > 0)
    return jnp.where((status == Status.CONVERGED.value) & is_doubted, Status.STALLED.value, status)


def _is_a_root(point: Linear, eps: float) -> jax.Array:
    """Whether each residual is nothing beside its own terms."""
    r, jacobian = point.plain
    return jnp.all(abs(r) <= eps**0.5 * matmul(abs(jacobian).T, abs(point.x)))


def _is_resolved(point: Linear, inverse: jax.Array, eps: float) -> jax.Array:
    """A column that looks dependent may only be unresolved, as a timestamp is beside a constant.

    It is believed if the others are far from that, what is left of it explains nothing of r, and
    the dependence holds in each row, and not only in one of great weight.
    """
    no_pivot = jnp.diagonal(point.r_factor) == 0
    condition, dependent = abs(jnp.where(no_pivot[None], 0, inverse)).max(), no_pivot & point.free

    def is_believed() -> jax.Array:
        rows = point.plain.jacobian.T / tree.unit_of(point.norms)[None]
        freedom = (jnp.any(rows != 0, axis=1).sum() - point.free.sum()).astype(rows.dtype)
        is_chance = (point.ignored**2).max() * (_CHANCE + jnp.maximum(freedom, 0)) <= _CHANCE
        null = jnp.where(dependent[None] & (abs(inverse) > eps ** (1 / 3)), inverse, 0)
        cancels = jnp.all(abs(matmul(rows, null)) <= matmul(abs(rows), abs(null)) / 2)
        return is_chance & cancels & (condition <= eps ** (-1 / 3))

    believed = if_any_lane(dependent.any(), is_believed, dependent.any)
    return jnp.where(dependent.any(), believed, condition <= _RESOLVED / eps)
