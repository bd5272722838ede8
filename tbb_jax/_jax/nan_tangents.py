"""NaN in place of derivatives that mean nothing."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree


def nan_tangent_unless(trusted: jax.Array, tangent: Tree, d_settings: list) -> Tree:
    """NaN in place of every derivative that is not trusted, by the start and the settings too.

    A zero cotangent stays zero, so that `jnp.where(result.success, ...)` masks a lane of a `vmap`.
    Multiplying by NaN could not do that, but a linear solve may have any transpose.
    """
    d_settings = [d.real.sum() for d in d_settings if not isinstance(d, SymbolicZero)]

    def mask(leaf: jax.Array) -> jax.Array:
        for d_setting in d_settings:
            leaf += jnp.where(trusted, 0, d_setting).astype(leaf.dtype)
        return lax.custom_linear_solve(
            lambda v: v,
            tracing.vary_like(leaf, trusted),
            solve=lambda _, v: tree.nan_unless(trusted, v),
            transpose_solve=lambda _, v: tree.nan_unless(trusted | (v == 0), v),
        )

    return jax.tree.map(mask, tangent)


@jax.custom_jvp
def without_derivative(values: Tree, inputs: list) -> Tree:
    """Values whose derivative by the inputs is NaN. A silent zero would pass for an answer."""
    return values


def _without_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    values, _ = primals
    return values, nan_tangent_unless(jnp.array(False), tree.zeros_like(values), tangents[1])


without_derivative.defjvp(_without_derivative_jvp, symbolic_zeros=True)


@jax.custom_jvp
def differentiable_if(trusted: jax.Array, values: Tree) -> Tree:
    """The same values, whose derivatives are NaN unless they are trusted."""
    return values


differentiable_if.defjvp(
    lambda primals, d: (differentiable_if(*primals), nan_tangent_unless(primals[0], d[1], []))
)
