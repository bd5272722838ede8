"""When a fit ends. The test is on the relative offset ‖Qᵀr‖/‖r‖ of Bates and Watts."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._fitting.linear import LinearModel
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._result import RUNNING, Status, first_status
from tbb_jax._running.budget import Budget

CLOSE = 0.01  # Within this offset, the cost is within 10⁻⁴ of the model's least.
_RESOLVED = 0.1  # The most that ε times the condition number of the scaled J may be.
_MOST_F = 16  # Rounding errors seldom explain r with an F statistic above this.
# Variables have run off if Σ‖Jᵢ‖·|xᵢ|/‖J·x‖ and Σ|gᵢ·xᵢ|/‖r‖² exceed these.
_CANCELLATION, _MOST_CHANGE = 10, 0.05
_VANISHED = 1e-8  # A variable counts as zero below this fraction of the greatest that it has been.
_ATTEMPTS = 8  # So many rejections raise the damping by ten decades.
_PATIENCE = 30  # So many trials with no progress can take the damping across its whole range.


def status(
    point: LinearModel,
    idle: jax.Array,
    num_steps: jax.Array,
    budget: Budget,
    may_have_roots: ArrayLike,
) -> jax.Array:
    """`idle` counts the trials since the last that made progress."""
    offset, rounding, eps = point.offset, point.roundoff.sum(), tree.eps(point.x)
    tol = eps**0.45 if budget.is_default_tol else jnp.asarray(budget.tol, offset.dtype)
    stalled, slopes = idle > _PATIENCE, jnp.where(point.free, abs(point.cosines), 0)

    is_small = (offset <= CLOSE) | (idle > 0) & (
        may_have_roots | _is_small_beside_model(point, eps)
    )
    # Each slope must be within its own variable's rounding, unless steps have failed to lower it.
    is_each_small = jnp.all(slopes <= jnp.maximum(tol, point.roundoff)) | (idle > _ATTEMPTS)
    exact = (offset <= rounding) & is_small & is_each_small
    is_close = (offset <= CLOSE) | _is_stationary(point)
    return first_status(
        (num_steps < 0, RUNNING),
        (~point.is_finite, Status.NON_FINITE),
        ((offset <= tol) | exact | stalled & budget.is_default_tol & is_close, Status.CONVERGED),
        (stalled, Status.STALLED),
        (budget.is_spent(num_steps), Status.MAX_STEPS),
    )


def _is_stationary(point: LinearModel) -> jax.Array:
    """Whether r is orthogonal to each column, and no variables have run off together.

    Where J is singular at the minimum, the offset stays large and only this holds. Variables that
    run off cancel in J·x, and go on until Σ|gᵢ·xᵢ|, with its rounding, is as large as ‖r‖².
    """
    slopes, eps = jnp.where(point.free, abs(point.cosines), 0), tree.eps(point.x)
    u, rounding = point.x / point.units, point.roundoff.sum()
    cancels = abs(u).sum() ** 2 > _CANCELLATION**2 * (matmul(point.r_factor, u) ** 2).sum()
    has_run_off = cancels & (((slopes + rounding) * abs(u)).sum() > _MOST_CHANGE)
    return jnp.all(slopes <= eps ** (1 / 3)) & (rounding <= CLOSE) & ~has_run_off


def is_regular(point: LinearModel) -> jax.Array:
    """Whether every column that is free is clearly independent of those before it."""
    return jnp.all(
        jnp.diagonal(point.r_factor) > tree.eps(point.x) ** (1 / 3), where=point.norms > 0
    )


def _is_small_beside_model(point: LinearModel, eps: float) -> jax.Array:
    """Whether ‖Qᵀr‖ ≤ √ε·‖J·x‖. That fails where the terms of J·x cancel and hide real noise."""
    model = matmul(point.r_factor, point.x / point.units)
    return point.offset**2 <= eps * (model**2).sum()


def confirmed(
    point: LinearModel,
    inverse: jax.Array,
    status: jax.Array,
    is_degenerate: jax.Array,
    was_regular: jax.Array,
    extent: jax.Array,
    may_have_roots: ArrayLike,
) -> jax.Array:
    """Turn success into `STALLED` where the offset is unreliable, as for an ill-conditioned J.

    `inverse` is that of R.
    """
    eps = tree.eps(point.x)
    rounding = point.roundoff.sum()
    is_rounding = (rounding >= 1) & (may_have_roots | _is_small_beside_model(point, eps))
    is_rounding |= jnp.all(abs(point.x) <= _VANISHED * extent)
    is_a_root = if_any_lane(
        is_rounding, lambda: is_rounding & _is_a_root(point, extent, eps), lambda: is_rounding
    )
    # A great weight lets rounding explain much of r, and yet the full step may be a long one.
    u = abs(matmul(inverse, point.projection))
    is_short = jnp.all((u * point.units <= eps ** (1 / 3) * abs(point.x)) | (u <= rounding))
    needs_rounding = (point.offset**2 > CLOSE / 2) & (point.offset <= rounding)
    # A dependence that was not there all along belongs to this point, and is no rounding error.
    is_singular = was_regular & _is_stationary(point)
    is_resolved = _is_resolved(point, inverse, eps, is_singular)
    is_reliable = is_resolved & (is_short | ~needs_rounding | is_singular) | is_a_root
    fails = (~is_reliable | is_degenerate) & (point.size > 0)
    return jnp.where((status == Status.CONVERGED.value) & fails, Status.STALLED.value, status)


def _is_a_root(point: LinearModel, extent: jax.Array, eps: float) -> jax.Array:
    """Whether |r| ≤ √ε·|J|·|x| in every row, unless its variables have vanished."""
    r, jacobian = point.plain
    return jnp.all(abs(r) <= matmul(abs(jacobian).T, eps**0.5 * abs(point.x) + _VANISHED * extent))


def _is_resolved(
    point: LinearModel, inverse: jax.Array, eps: float, is_singular: jax.Array
) -> jax.Array:
    """Whether J's numerical rank can be trusted. A timestamp beside a constant looks dependent.

    A dependence is trusted if the other columns are well conditioned, what is left of the column
    explains nothing of r, and it holds in each row, and not only in one of great weight. A singular
    minimum needs only the last. That fails on a plateau, as for a sigmoid that has become a step.
    """
    no_pivot = jnp.diagonal(point.r_factor) == 0
    condition, dependent = abs(jnp.where(no_pivot[None], 0, inverse)).max(), no_pivot & point.free

    def is_truly_dependent() -> jax.Array:
        rows = point.plain.jacobian.T / tree.unit_of(point.norms)[None]
        freedom = (jnp.any(rows != 0, axis=1).sum() - point.free.sum()).astype(rows.dtype)
        explained = (point.dependent_cosines**2).max()
        is_insignificant = explained * (_MOST_F + jnp.maximum(freedom, 0)) <= _MOST_F
        null = jnp.where(dependent[None] & (abs(inverse) > eps ** (1 / 3)), inverse, 0)
        # One product of matrices would call a library, and XLA could not fuse a batch's loop.
        each = jax.lax.map(lambda v: abs(matmul(rows, v)) <= matmul(abs(rows), abs(v)) / 2, null.T)
        cancels = each.all()
        return cancels & (is_insignificant & (condition <= eps ** (-1 / 3)) | is_singular)

    is_dependent = if_any_lane(dependent.any(), is_truly_dependent, dependent.any)
    return jnp.where(dependent.any(), is_dependent, (condition <= _RESOLVED / eps) | is_singular)
