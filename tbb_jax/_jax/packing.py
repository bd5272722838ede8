"""Carrying a loop's scalars in a few vectors.

XLA gives every scalar of a carry its own kernel and its own copy. On a small problem, launching
those takes longer than the arithmetic, and each also has to be compiled.
"""

import collections
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

State = TypeVar("State")

_MOST_FUSED = 8  # XLA gives each part of a longer concatenation its own kernel again.


def while_loop(
    go_on: Callable[[State], jax.Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, with the same result."""
    leaves, structure = jax.tree.flatten(state)
    places_by_dtype = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        if leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number):
            places_by_dtype[leaf.dtype].append(place)
    groups = [
        places[first : first + _MOST_FUSED]
        for places in places_by_dtype.values()
        for first in range(0, len(places), _MOST_FUSED)
    ]

    def pack(state: State) -> tuple[list[jax.Array], dict[int, Any]]:
        rest = dict(enumerate(jax.tree.leaves(state)))
        return [_stack([rest.pop(place) for place in group]) for group in groups], rest

    def unpack(packed: tuple[list[jax.Array], dict[int, Any]]) -> State:
        vectors, leaves = packed
        for group, vector in zip(groups, vectors, strict=True):
            leaves = leaves | dict(zip(group, jnp.unstack(vector), strict=True))
        return jax.tree.unflatten(structure, [leaves[place] for place in sorted(leaves)])

    packed = lax.while_loop(
        lambda p: go_on(unpack(p)), lambda p: pack(step(unpack(p))), pack(state)
    )
    return unpack(packed)


def _stack(scalars: list[jax.Array]) -> jax.Array:
    # Under a `vmap` over an explicit mesh, only a concatenation reconciles shared and own values.
    return lax.concatenate([lax.expand_dims(scalar, (0,)) for scalar in scalars], 0)
