"""The nuclear norm."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._inputs import vectors
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree, matmul
from tbb_jax.penalties._base import AnyPenalty, as_weight, fitted, spread, times, total


@pytree
class Nuclear(AnyPenalty):
    weight: Tree

    def value(self, x: Tree) -> jax.Array:
        def term(weight: jax.Array, x: jax.Array) -> jax.Array:
            if x.ndim != 2:  # A traced weight could not be checked.
                return tree.nan_unless(weight == 0, jnp.zeros_like(weight))
            return weight * jnp.linalg.svd(x, compute_uv=False).sum()

        return total(jax.tree.map(term, fitted("the weight", self.weight, x), tree.widen(x)), x)

    def prox(self, x: Tree, stepsize: Any) -> Tree:
        def shrink(weight: jax.Array, x: jax.Array) -> jax.Array:
            threshold = jnp.asarray(stepsize, weight.dtype) * weight.reshape(())
            return _shrink_singular_values(x, threshold) if x.ndim == 2 else x

        weights = fitted("the weight", self.weight, x)
        return tree.cast_like(jax.tree.map(shrink, weights, tree.widen(x)), x)

    def check(self, x: Tree) -> None:
        weights = jax.tree.leaves(spread("the weight", self.weight, x))
        if any(np.ndim(weight) for weight in weights):
            raise ValueError("nuclear takes one weight for each matrix, not for each entry")
        for weight, leaf in zip(weights, jax.tree.leaves(x), strict=True):
            unsure = not vectors.is_known(weight) and len(weights) > 1
            if np.ndim(leaf) != 2 and not unsure and (not vectors.is_known(weight) or weight != 0):
                raise ValueError(
                    f"nuclear needs matrices, but x0 has a leaf of shape {np.shape(leaf)}; "
                    "give a pytree of weights, with zero for that leaf"
                )


@jax.custom_jvp
def _shrink_singular_values(x: jax.Array, threshold: jax.Array) -> jax.Array:
    u, sigma, vh = jnp.linalg.svd(x, full_matrices=False)
    return matmul(times(jnp.maximum(sigma - threshold, 0)[None, :], u), vh)


@_shrink_singular_values.defjvp
def _shrink_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """By divided differences. The SVD's own derivative is NaN at zero or equal singular values."""
    (x, threshold), (dx, d_threshold) = primals, tangents
    if x.shape[0] < x.shape[1]:
        image, tangent = _shrink_jvp((x.T, threshold), (dx.T, d_threshold))
        return image.T, tangent.T
    u, sigma, vh = jnp.linalg.svd(x, full_matrices=False)
    kept, shrunk = (sigma > threshold) | (threshold == 0), jnp.maximum(sigma - threshold, 0)
    both = (kept[:, None] & kept[None, :]).astype(sigma.dtype)
    gaps, sums = jnp.abs(sigma[:, None] - sigma[None, :]), sigma[:, None] + sigma[None, :]
    one = kept[:, None] != kept[None, :]
    symmetric = both + tree.divide(
        jnp.abs(shrunk[:, None] - shrunk[None, :]), jnp.where(one, gaps, 0)
    )
    skew = jnp.where(sums > 0, tree.divide(shrunk[:, None] + shrunk[None, :], sums), both)

    across = matmul(dx, vh.conj().T)
    inner = matmul(u.conj().T, across)
    core = times(symmetric / 2, inner + inner.conj().T) + times(skew / 2, inner - inner.conj().T)
    core -= (jnp.diag(kept.astype(sigma.dtype)) * d_threshold).astype(x.dtype)
    outside = times(jnp.diagonal(skew)[None, :], across - matmul(u, inner))
    return _shrink_singular_values(x, threshold), matmul(matmul(u, core) + outside, vh)


def nuclear(weight: Any) -> AnyPenalty:
    """weight·Σσᵢ over the singular values of each matrix in x0, which favours a low rank.

    A leaf that is no matrix needs the weight zero. Each trial takes two SVDs of each matrix.

    >>> print(nuclear(1.0).prox(jnp.diag(jnp.array([3.0, 0.5])), 1.0))
    [[2. 0.]
     [0. 0.]]
    """
    return Nuclear(as_weight("weight", weight))
