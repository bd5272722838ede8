"""f round a point, to second order.

H is kept as a matrix W with WᵀHW = diag(±1), from the eigenvectors of H once that is scaled by
its diagonal. A small eigenvalue loses its digits when H is rounded, as for a column of calendar
years. So if there is one, H is formed a second time along the columns of W, where it is near ±I.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import matmul
from tbb_jax._likelihood.objective import for_each
from tbb_jax._sets import Box

ROUNDING = 30  # An eigenvalue of the scaled H under this many times ε may be all rounding.
_FEW_DIGITS = 1e4  # One under this many times ε calls for the second pass.
_SINGULAR = 1e-3  # One under this in the second pass counts as zero.
_LEVEL = 0.1  # Along its eigenvector, a slope in z under this is taken for rounding too.


class Expansion(NamedTuple):
    x: jax.Array
    value: jax.Array
    grad: jax.Array
    free: jax.Array  # The variables that no bound holds. W has zeros in the rows of the others.
    hessian: jax.Array  # Of all variables.
    root: jax.Array  # W
    inverse_root: jax.Array
    signs: jax.Array  # The diagonal of WᵀHW, with 0 where H is singular.
    is_rough: jax.Array  # Whether the second pass is due.
    newton_step: jax.Array  # −|H|⁻¹g, which leads downhill whatever the signs are.
    distance: jax.Array  # The length of that step in z. It would lower f by half its square.
    resolution: jax.Array  # How far in z the rounding of x can move a point.

    def variances(self, chosen: jax.Array) -> jax.Array:
        """The part of the diagonal of |H|⁻¹ that comes from the chosen columns of W."""
        return jnp.where(chosen[None], jnp.square(self.root), 0).sum(axis=1)

    @property
    def covariance(self) -> jax.Array:
        """|H|⁻¹ of the free variables, without the directions in which H is singular."""
        root = jnp.where(self.signs[None] == 0, 0, self.root)
        return matmul(root, root.T)


def empty(x: jax.Array) -> Expansion:
    matrix, zeros, zero = (
        jnp.zeros_like(x, shape=2 * x.shape),
        jnp.zeros_like(x),
        jnp.zeros((), x.dtype),
    )
    no = tracing.false_like(x)
    return Expansion(
        x, zero, zeros, zeros == 0, matrix, matrix, matrix, zeros, no, zeros, zero, zero
    )


def _basis(last: Expansion) -> tuple[jax.Array, ...]:
    """The W along whose columns the next pass forms H, and its inverse."""
    identity = tracing.unit_vectors(last.x)
    return tuple(jnp.where(last.is_rough, a, identity) for a in (last.root, last.inverse_root))


def derivatives(f: Any, x: jax.Array, last: Expansion, *args: Any) -> tuple[jax.Array, ...]:
    """f, its gradient, and the product of H with each vector of the basis."""

    def gradient(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(f)(x, *args)[::-1]

    vectors = _basis(last)[0].T
    if f.has_custom_vjp():
        grad, pull_back, value = jax.vjp(gradient, x, has_aux=True)
        return value, grad, for_each(lambda v: pull_back(v)[0], vectors)
    grad, product, value = jax.linearize(gradient, x, has_aux=True)
    return value, grad, for_each(product, vectors)


def factorise(
    last: Expansion, box: Box, x: jax.Array, value: jax.Array, grad: jax.Array, products: jax.Array
) -> Expansion:
    is_first, eps, free = ~last.is_rough, tree.eps(x), ~box.active(x, grad)
    basis, inverse_basis = _basis(last)
    matrix = matmul(jnp.where(free[None], products, 0), basis)
    matrix = jnp.where(is_first & ~(free[:, None] & free[None]), basis, matrix)
    scales = jnp.where(is_first, lax.rsqrt(tree.unit_of(abs(jnp.diagonal(matrix)))), 1)
    values, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales[None])

    floor = jnp.where(is_first, ROUNDING * eps, _SINGULAR).astype(x.dtype)
    signs = jnp.where(abs(values) < floor, 0, jnp.sign(values))
    lengths = lax.rsqrt(jnp.maximum(abs(values), floor))
    root = jnp.where(free[:, None], matmul(basis, scales[:, None] * vectors * lengths[None]), 0)
    inverse_root = matmul(vectors.T / (lengths[:, None] * scales[None]), inverse_basis)

    slopes = matmul(jnp.where(free, grad, 0), root)
    slopes = jnp.where((signs == 0) & (abs(slopes) < _LEVEL), 0, slopes)
    rounding = inverse_root * jnp.where(free, jnp.spacing(x) / 2, 0)[None]
    return Expansion(
        x=x,
        value=value,
        grad=grad,
        free=free,
        hessian=jnp.where(is_first, products, last.hessian),
        root=root,
        inverse_root=inverse_root,
        signs=signs,
        is_rough=is_first & (abs(values).min() < _FEW_DIGITS * eps),
        newton_step=-matmul(root, slopes),
        distance=jnp.sqrt(jnp.square(slopes).sum()),
        resolution=jnp.sqrt(jnp.square(rounding).sum()),
    )
