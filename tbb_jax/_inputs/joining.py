"""Joining the small leaves of x into one vector, since XLA gives every leaf kernels of its own."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._inputs import vectors
from tbb_jax._jax import tracing
from tbb_jax._jax.tree import Tree

_SMALL = 2**14  # To copy a leaf of more entries takes longer than to launch its own kernels.


class Joined(NamedTuple):
    """One vector for the small leaves of each dtype, and the other leaves as they were."""

    arrays: tuple[jax.Array, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The way between the user's tree and the solver's. Where nothing is joined they are the same.

    Leaves may have further leading axes, as those of a stack of pairs do.
    """

    structure: Any
    shapes: list[tuple[int, ...]]
    groups: list[list[int]]  # For each of the solver's arrays, the places of its leaves.

    @classmethod
    def of(cls, x: Tree, keep_order: bool = False) -> "Layout":
        """With `keep_order`, nothing is joined unless all becomes one real vector."""
        leaves, structure = jax.tree.flatten(x)
        groups: dict[Any, list[int]] = {}
        for place, leaf in enumerate(leaves):
            is_small = (
                isinstance(leaf.size, int) and leaf.size <= _SMALL and not tracing.is_split(leaf)
            )
            groups.setdefault(str(leaf.dtype) if is_small else place, []).append(place)
        if keep_order and (len(groups) > 1 or jnp.iscomplexobj(leaves[0])):
            groups = {place: [place] for place in range(len(leaves))}
        return cls(structure, [leaf.shape for leaf in leaves], list(groups.values()))

    @property
    def joins(self) -> bool:
        return len(self.groups) < len(self.shapes)

    def join(self, tree: Tree) -> Tree:
        if not self.joins:
            return tree
        leaves = self.structure.flatten_up_to(tree)

        def flat(place: int) -> jax.Array:
            leaf, shape = leaves[place], self.shapes[place]
            leading = leaf.shape[: leaf.ndim - len(shape)]
            return jnp.broadcast_to(leaf, leading + shape).reshape(*leading, math.prod(shape))

        def joined(places: list[int]) -> jax.Array:
            return jnp.concatenate(list(map(flat, places)), -1) if places[1:] else leaves[places[0]]

        return Joined(tuple(map(joined, self.groups)))

    def part(self, joined: Tree) -> Tree:
        if not self.joins:
            return joined
        leaves = {}
        for places, array in zip(self.groups, joined.arrays, strict=True):
            if not places[1:]:
                leaves[places[0]] = array
                continue
            parts = lax.split(array, [math.prod(self.shapes[k]) for k in places], array.ndim - 1)
            for place, part in zip(places, parts, strict=True):
                leaves[place] = part.reshape(array.shape[:-1] + self.shapes[place])
        return self.structure.unflatten([leaves[place] for place in sorted(leaves)])

    def join_within(self, record: Any) -> Any:
        """Join every subtree that is like x."""

        def is_like_x(node: Any) -> bool:
            return self.joins and jax.tree.structure(node) == self.structure

        return jax.tree.map(
            lambda n: self.join(n) if is_like_x(n) else n, record, is_leaf=is_like_x
        )

    def part_within(self, record: Any) -> Any:
        def is_joined(node: Any) -> bool:
            return self.joins and isinstance(node, Joined)

        return jax.tree.map(
            lambda n: self.part(n) if is_joined(n) else n, record, is_leaf=is_joined
        )

    def on_vectors(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """A map from the user's trees to such a tree, as one on the solver's vectors."""
        return lambda *args: self.join(function(*self.part_within(args)))

    def hoist_map(self, name: str, function: Callable, x: Tree, *more: Any) -> tracing.Hoisted:
        """The same for a user's own map, checked and traced."""
        checked = self.on_vectors(lambda x, *more: vectors.like(name, function(x, *more), x))
        return tracing.hoist(checked, x, *more)
