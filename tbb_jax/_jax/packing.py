"""Carrying a loop's scalars in a few vectors.

XLA gives every scalar of a carry its own kernel and its own copy. On a small problem, launching
those takes longer than the arithmetic, and each also has to be compiled.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tbb_jax._jax.pytrees import pytree, static

State = TypeVar("State")

_MOST_FUSED = 8  # XLA gives each part of a longer concatenation its own kernel again.


@pytree
class Packed:
    """A pytree of arrays, with its scalars gathered into vectors."""

    arrays: list[jax.Array]
    structure: Any = static()
    places: tuple[tuple[int, int | None], ...] = static()  # Of each leaf: its array, and its entry.

    def unpack(self) -> Any:
        arrays = self.arrays
        entries = {k: jnp.unstack(arrays[k]) for k, entry in self.places if entry == 0}
        leaves = (arrays[k] if entry is None else entries[k][entry] for k, entry in self.places)
        return self.structure.unflatten(leaves)

    def __getattr__(self, name: str) -> Any:
        """A field of the state, on the host and with no work for the device.

        Its scalars are NumPy's. Its other arrays are valid only until the state is donated.
        """
        leaves, structure = _field(self.structure, name)
        places = [self.places[leaf] for leaf in leaves]
        read = {k: np.asarray(self.arrays[k]) for k in {k for k, i in places if i is not None}}
        return structure.unflatten([self.arrays[k] if i is None else read[k][i] for k, i in places])


@functools.lru_cache(maxsize=256)
def _field(structure: Any, name: str) -> tuple[list[int], Any]:
    """The numbers of a field's leaves among those of the state, and its structure."""
    return jax.tree.flatten(getattr(structure.unflatten(range(structure.num_leaves)), name))


def pack(state: Any) -> Packed:
    leaves, structure = jax.tree.flatten(state)
    by_dtype: dict = collections.defaultdict(list)
    rest: list[int] = []
    for k, leaf in enumerate(leaves := list(map(jnp.asarray, leaves))):
        is_scalar = leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number)
        (by_dtype[leaf.dtype] if is_scalar else rest).append(k)
    groups = [
        ks[i : i + _MOST_FUSED] for ks in by_dtype.values() for i in range(0, len(ks), _MOST_FUSED)
    ]
    places: dict = {k: (len(groups) + i, None) for i, k in enumerate(rest)}
    places |= {k: (i, entry) for i, group in enumerate(groups) for entry, k in enumerate(group)}
    arrays = [_stack([leaves[k] for k in group]) for group in groups] + [leaves[k] for k in rest]
    return Packed(arrays, structure, tuple(places[k] for k in sorted(places)))


def while_loop(
    condition: Callable[[State], jax.Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, with the same result."""
    return lax.while_loop(
        lambda p: condition(p.unpack()), lambda p: pack(step(p.unpack())), pack(state)
    ).unpack()


def _stack(scalars: list[jax.Array]) -> jax.Array:
    # Under a `vmap` over an explicit mesh, only a concatenation reconciles shared and own values.
    return lax.concatenate([lax.expand_dims(scalar, (0,)) for scalar in scalars], 0)
