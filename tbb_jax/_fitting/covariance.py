"""s²·(JᵀJ)⁻¹, from the R factor of J with its columns scaled."""

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.linear import DEPENDENT
from tbb_jax._fitting.model import Model
from tbb_jax._jax import tree


def estimate(model: Model, x: jax.Array, absolute_sigma: bool) -> tuple[jax.Array, jax.Array]:
    """The covariance, and the roots of its diagonal, which stay in range where it does not."""
    eps, (r, jacobian) = float(jnp.finfo(x.dtype).eps), model.linearised(x)
    fixed = jnp.zeros_like(x, bool) if model.box is None else model.box.lower == model.box.upper
    jacobian = jnp.where(fixed[:, None], 0, jacobian)
    observations = ((r != 0) | jnp.any(jacobian != 0, axis=0)).sum()
    columns, norms = qr.unit_columns(model.loss.weighted(r, jacobian, eps)[1])
    r_factor, _ = qr.r_factor(columns, DEPENDENT * eps)
    root, dependent = qr.inverse(r_factor), (jnp.diagonal(r_factor) == 0)[None]

    # The column of `root` for a dependent variable is a direction that the data cannot see.
    unknown = ~fixed & jnp.any(dependent & (abs(root) > eps**0.5), axis=1)
    noise = jnp.ones_like(norms[0])
    if not absolute_sigma:
        freedom = (observations - (~dependent).sum()).astype(x.dtype)
        noise = tree.norm(model.loss.roots(r)) / jnp.sqrt(jnp.maximum(freedom, 1))
        unknown |= ~fixed & (freedom <= 0)
    root = jnp.where(dependent, 0, root) * (noise / tree.unit_of(norms))[:, None]
    covariance = jnp.matmul(root, root.T, precision="highest")
    infinite = (unknown[:, None] | unknown[None]) & ~fixed[:, None] & ~fixed[None]
    errors = jnp.where(unknown, jnp.inf, qr.unit_columns(root)[1])
    sound = jnp.isfinite(norms.sum() + noise)
    return (
        tree.nan_unless(sound, jnp.where(infinite, jnp.inf, covariance)),
        tree.nan_unless(sound, errors),
    )
