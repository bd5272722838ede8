"""A few real pytrees, stacked along a new first axis of every leaf."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

# Accelerators otherwise multiply float32 matrices in 16 bits.
_EXACT = lax.Precision.HIGHEST


def repeat(vector: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), vector)


def take(stack: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False),
        stack,
    )


def put(stack: Tree, index: jax.Array, vector: Tree) -> Tree:
    def write(leaf: jax.Array, new: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(leaf, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, stack, vector)


def dots(stack: Tree, vector: Tree) -> jax.Array:
    """The inner product of each member with a vector."""
    return _contract(stack, vector, kept=0)


def gram(left: Tree, right: Tree) -> jax.Array:
    """The inner product of each member on the left with each on the right."""
    return _contract(left, right, kept=1)


def _contract(left: Tree, right: Tree, kept: int) -> jax.Array:
    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        axes = tuple(range(1, a.ndim)), tuple(range(kept, b.ndim))
        split = any(jax.typeof(a).sharding.spec) or any(jax.typeof(b).sharding.spec)
        whole = jax.sharding.PartitionSpec() if split else None
        whole = whole if whole is None else jax.typeof(a).sharding.update(spec=whole)
        return lax.dot_general(a, b, (axes, ((), ())), _EXACT, out_sharding=whole).astype(dtype)

    dtype = tree.scalar_dtype(left)
    return functools.reduce(lax.add, jax.tree.leaves(jax.tree.map(product, left, right)))


def combine(stack: Tree, weights: jax.Array) -> Tree:
    """The sum of the members, each times its weight."""

    def weighted(leaf: jax.Array) -> jax.Array:
        # Written out, the sum fuses with whatever uses it.
        terms = map(lax.mul, jnp.unstack(weights.astype(leaf.dtype)), jnp.unstack(leaf))
        return functools.reduce(lax.add, terms)

    return jax.tree.map(weighted, stack)


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return (matrix * vector[None, :]).sum(axis=1)
