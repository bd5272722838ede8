"""What is measured between rounds. It sets the scales, so that no unit enters the method.

Each variable has a size u. The scale of a function is ‖∇∘u‖: about what it changes by when the
variables change by their own sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._constraints.lagrangian import Constraints
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings
from tbb_jax._descent.stopping.tolerance import START_SHARE
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree

_PRODUCTS = 8  # With the Jacobian, for one set of scales. A larger one is only sampled.


class ScaleEstimates(NamedTuple):
    x: Tree
    value: jax.Array  # f, without a penalty.
    grad: Tree
    c: jax.Array
    extent: Tree  # The greatest |x| of any estimate so far.
    objective_scale: jax.Array  # The scale of f,
    scales: jax.Array  # and those of the constraints, for sizes of that extent.
    local_scales: jax.Array  # The same for the sizes of this x, by which success is judged.

    @property
    def sizes(self) -> Tree:
        return sizes_from(self.extent)


def at(
    method: DescentSettings, constraints: Constraints, x: Tree, extent: Tree = None
) -> ScaleEstimates:
    (value, grad), here = method.evaluate(x), jax.tree.map(jnp.abs, tree.widen(x))
    extent = here if extent is None else jax.tree.map(jnp.maximum, here, extent)
    local = jax.tree.map(lambda a, b: jnp.maximum(a, START_SHARE * b), here, extent)
    sizes, c = sizes_from(extent), constraints.values(x)
    penalty = abs(method.geometry.penalised(jnp.zeros_like(value), x)).astype(c.dtype)
    objective_scale = length_of(tree.multiply(tree.finite_or_zero(grad), sizes)) + penalty
    return ScaleEstimates(
        x, value, grad, c, extent, objective_scale, *_row_lengths(constraints, x, c, sizes, local)
    )


def sizes_from(extent: Tree) -> Tree:
    """A variable that has only been zero gets the size of the greatest, or 1."""
    greatest = tree.unit_of(tree.max_abs(extent))
    return jax.tree.map(lambda u: jnp.where(u > 0, u, greatest.astype(u.dtype)), extent)


def _row_lengths(constraints: Constraints, x: Tree, c: jax.Array, *sizes: Tree) -> list[jax.Array]:
    """‖∇cᵢ∘u‖ for each of these u, in the memory of a few vectors."""
    n, function = tree.flat(x).size, constraints.values
    is_reverse_only = isinstance(function, tracing.Hoisted) and function.has_custom_vjp()
    if not len(c):
        return [c for _ in sizes]
    if len(c) <= min(n, _PRODUCTS) or is_reverse_only:
        transposed = constraints.pull(x)[1]

        def of_row(i: jax.Array) -> list[jax.Array]:
            row = transposed(tracing.vary_like((jnp.arange(len(c)) == i).astype(c.dtype), c))
            return [length_of(tree.multiply(tree.finite_or_zero(row), u)) for u in sizes]

        return lax.map(of_row, jnp.arange(len(c)))

    def add_product(lengths: list[jax.Array], k: jax.Array) -> tuple[list[jax.Array], None]:
        direction = tree.shaped(_direction(k, n, c.dtype), x)
        moves = (tree.cast_like(tree.multiply(direction, u), x) for u in sizes)
        changes = tree.finite_or_zero([jax.jvp(function, (x,), (move,))[1] for move in moves])
        return jax.tree.map(jnp.hypot, lengths, changes), None

    return lax.scan(add_product, [jnp.zeros_like(c) for _ in sizes], jnp.arange(min(n, _PRODUCTS)))[
        0
    ]


def _direction(k: jax.Array, n: int, dtype: jnp.dtype) -> jax.Array:
    """The k-th of a few vectors d with Σ d·dᵀ = I, or with that as its expectation."""
    if n <= _PRODUCTS:
        return (jnp.arange(n) == k).astype(dtype)
    key = jax.random.key(k, impl="threefry2x32")
    return jax.random.uniform(key, (n,), dtype, -1, 1) * (3 / _PRODUCTS) ** 0.5
