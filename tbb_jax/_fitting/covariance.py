"""s²·(JᵀJ)⁻¹, from the R factor of J with its columns scaled."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._fitting import qr
from tbb_jax._fitting.linear import DEPENDENT, Linear
from tbb_jax._fitting.marquardt import FitSettings
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import over_lanes

_FAR = 1e3  # A variable is changed by this factor, to see whether a residual is always zero.


def estimate(method: FitSettings, at: Linear, observed: jax.Array | None) -> tuple:
    """The covariance, and the roots of its diagonal, which stay in range where it does not.

    `observed` marks the residuals from which to estimate the noise, or is None if that is known.
    """
    eps, loss, box = float(jnp.finfo(at.x.dtype).eps), method.loss, method.box
    fixed = jnp.zeros_like(at.free) if box is None else box.lower == box.upper
    r_factor, norms = at.r_factor, at.norms
    if box is not None or loss.name != "linear":  # The steps' R has other columns or weights.
        jacobian = jnp.where(fixed[:, None], 0, at.plain.jacobian)
        columns, norms = qr.unit_columns(loss.weighted(at.plain.r, jacobian, eps)[1])
        r_factor, _ = qr.r_factor(columns, DEPENDENT * eps, method.may_unroll)
    root, dependent = qr.inverse(r_factor), (jnp.diagonal(r_factor) == 0)[None]

    # The column of `root` for a dependent variable is a direction that the data cannot see.
    unknown = ~fixed & jnp.any(dependent & (abs(root) > eps**0.5), axis=1)
    noise = jnp.ones_like(at.root)
    if observed is not None:
        freedom = (observed.sum() - (~dependent).sum()).astype(at.x.dtype)
        noise = at.root / jnp.sqrt(jnp.maximum(freedom, 1))
        unknown |= ~fixed & (freedom <= 0)
    root = jnp.where(dependent, 0, root) * (noise / tree.unit_of(norms))[:, None]
    covariance = tree.matmul(root, root.T)
    infinite = (unknown[:, None] | unknown[None]) & ~fixed[:, None] & ~fixed[None]
    errors = jnp.where(unknown, jnp.inf, qr.unit_columns(root)[1])
    sound = jnp.isfinite(norms.sum() + noise)
    return (
        tree.nan_unless(sound, jnp.where(infinite, jnp.inf, covariance)),
        tree.nan_unless(sound, errors),
    )


def nonzero_rows(at: Linear) -> tuple[jax.Array, jax.Array]:
    """The residuals that are surely not masked, and whether others may only have underflowed.

    That takes a model which fades away, so that some rows are all but zero.
    """
    sizes = abs(at.plain.r) + abs(at.plain.jacobian * at.units[:, None]).max(axis=0)
    is_faint = (sizes > 0) & (sizes < jnp.finfo(sizes.dtype).tiny ** 0.25 * at.size)
    return sizes != 0, is_faint.any() & (sizes == 0).any()


def far_point(method: FitSettings, x: jax.Array, k: jax.Array) -> jax.Array:
    """The k-th of the 2n points at which a residual must be zero too, to count as masked."""
    factor = jnp.where(k % 2 == 0, _FAR, 1 / _FAR).astype(x.dtype)
    far = jnp.where(jnp.arange(len(x), dtype=k.dtype) == k // 2, factor * x, x)
    return far if method.box is None else method.box.project(far)


def observed_rows(method: FitSettings, at: Linear, residuals: Callable) -> jax.Array:
    """Which residuals are observations. A masked one is zero whatever x is."""
    rows, is_unsure = nonzero_rows(at)

    def add(k: jax.Array, rows: jax.Array) -> jax.Array:
        return rows | is_unsure & (abs(residuals(far_point(method, at.x, k))) > 0)

    return lax.fori_loop(0, jnp.where(over_lanes(is_unsure), 2 * len(at.x), 0), add, rows)
