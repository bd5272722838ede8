"""s²·(JᵀJ)⁻¹, from the R factor of J with its columns scaled."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.linear import DEPENDENCE_TOL, LinearModel
from tbb_jax._fitting.marquardt import FitSettings
from tbb_jax._jax import tree
from tbb_jax._running import Runner

_FAR = 1e3  # A variable is changed by this factor, to see whether a residual is always zero.


def estimate(method: FitSettings, at: LinearModel, observed: jax.Array | None) -> tuple:
    """The covariance, and the roots of its diagonal, which stay in range where it does not.

    `observed` marks the residuals from which to estimate the noise, or is None if that is known.
    """
    eps, loss, box = float(jnp.finfo(at.x.dtype).eps), method.loss, method.box
    fixed = jnp.zeros_like(at.free) if box is None else box.lower == box.upper
    r_factor, norms = at.r_factor, at.norms
    if box is not None or loss.name != "linear":  # The steps' R has other columns or weights.
        jacobian = jnp.where(fixed[:, None], 0, at.plain.jacobian)
        columns, norms = qr.unit_columns(loss.weighted(at.plain.r, jacobian, eps)[1])
        r_factor, _ = qr.r_factor(columns, DEPENDENCE_TOL * eps, method.may_unroll)
    root, dependent = qr.inverse(r_factor, method.may_unroll), (jnp.diagonal(r_factor) == 0)[None]

    # The column of `root` for a dependent variable lies in the null space of J.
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


def observed_rows(runner: Runner, at: LinearModel, residuals: Callable) -> jax.Array:
    """Which residuals are observations. A masked one is zero at 2n distant points too."""

    def probe(k: jax.Array, rows: jax.Array) -> jax.Array:
        far = runner.method(_far_point, at.x, k)
        return runner.method(_with_nonzero, rows, residuals(far))

    rows, count = runner.method(_nonzero_rows, at)
    return runner.fori_loop(count, probe, rows)


def _nonzero_rows(method: FitSettings, at: LinearModel) -> tuple[jax.Array, jax.Array]:
    """The rows of r and J that are not zero, and how many points must be tried for the others.

    That is none, unless some rows are so small that the others may only have underflowed.
    """
    sizes = abs(at.plain.r) + abs(at.plain.jacobian * at.units[:, None]).max(axis=0)
    is_tiny = (sizes > 0) & (sizes < jnp.finfo(sizes.dtype).tiny ** 0.25 * at.size)
    has_zeros = (sizes != 0).sum(dtype=jnp.int32) < method.num_residuals
    count = jnp.where(is_tiny.any() & has_zeros, 2 * method.num_variables, 0)
    return sizes != 0, count.astype(jnp.int32)


def _far_point(method: FitSettings, x: jax.Array, k: jax.Array) -> jax.Array:
    factor = jnp.where(k % 2 == 0, _FAR, 1 / _FAR).astype(x.dtype)
    far = jnp.where(jnp.arange(len(x), dtype=k.dtype) == k // 2, factor * x, x)
    return far if method.box is None else method.box.project(far)


def _with_nonzero(_: FitSettings, rows: jax.Array, r: jax.Array) -> jax.Array:
    return rows | (abs(r) > 0)
