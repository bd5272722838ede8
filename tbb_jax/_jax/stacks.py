"""A few real pytrees, stacked along a new first axis of every leaf."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

# Accelerators otherwise multiply float32 matrices in 16 bits.
_EXACT = lax.Precision.HIGHEST
# Written out, a sum of so few members fuses with whatever uses it.
_FEW = 5


def repeat(vector: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), vector)


def take(stack: Tree, index: jax.Array) -> Tree:
    def member(leaf: jax.Array) -> jax.Array:
        if not jax.typeof(leaf).sharding.mesh.empty:  # Lanes there cannot index one shared array.
            leaf = jnp.where(index < 0, leaf, leaf)
        return lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(member, stack)


def put(stack: Tree, index: jax.Array, vector: Tree) -> Tree:
    def write(leaf: jax.Array, new: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(leaf, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, stack, vector)


def dots(stack: Tree, vector: Tree) -> jax.Array:
    """The inner product of each member with a vector."""

    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        axes = tuple(range(1, a.ndim)), tuple(range(b.ndim))
        split = any(jax.typeof(a).sharding.spec) or any(jax.typeof(b).sharding.spec)
        whole = jax.typeof(a).sharding.update(spec=jax.sharding.PartitionSpec()) if split else None
        return lax.dot_general(a, b, (axes, ((), ())), _EXACT, out_sharding=whole).astype(dtype)

    dtype = tree.scalar_dtype(stack)
    return functools.reduce(lax.add, jax.tree.leaves(jax.tree.map(product, stack, vector)))


def combine(stack: Tree, weights: jax.Array, most_written_out: int = _FEW) -> Tree:
    """The sum of the members, each times its weight."""

    def weighted(leaf: jax.Array) -> jax.Array:
        if len(leaf) > most_written_out:
            return jnp.tensordot(weights.astype(leaf.dtype), leaf, 1, precision=_EXACT)
        terms = map(lax.mul, jnp.unstack(weights.astype(leaf.dtype)), jnp.unstack(leaf))
        return functools.reduce(lax.add, terms)

    return jax.tree.map(weighted, stack)
