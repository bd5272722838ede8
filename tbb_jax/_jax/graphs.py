"""NNX objects that are held under two names. Flattening makes two copies, which NNX merges."""

import dataclasses
import sys
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Sharing:
    """NNX's graph definition of the modules in a pytree, and the first path of each value."""

    definition: Any
    paths: tuple

    def restored(self, tree: Any) -> Any:
        """A copy of that pytree, with the sharing that the original had."""
        nnx = sys.modules["flax.nnx"]
        nodes, structure = jax.tree.flatten(tree, is_leaf=is_node)
        values = dict(nnx.to_flat_state(split(list(filter(is_node, nodes)))[1]))
        state = nnx.from_flat_state([(path, values[path]) for path in self.paths])
        joined = iter(nnx.merge(self.definition, state))
        return jax.tree.unflatten(structure, [next(joined) if is_node(n) else n for n in nodes])


def is_node(node: Any) -> bool:
    nnx = sys.modules["flax.nnx"]
    return isinstance(node, nnx.Pytree | nnx.Variable)


def split(tree: Any, *filters: Any) -> tuple:
    """`nnx.split` as a graph, whichever mode the user has chosen."""
    nnx = sys.modules["flax.nnx"]
    return nnx.split(tree, *filters, **({"graph": True} if hasattr(nnx, "set_graph_mode") else {}))


def shared_variables(tree: Any) -> list:
    """Each NNX variable that has a second name in this pytree."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return []
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, nnx.Variable))
    first: dict[int, int] = {}
    places = ((k, node) for k, node in enumerate(nodes) if isinstance(node, nnx.Variable))
    return [node for k, node in places if first.setdefault(id(node), k) != k]


def sharing(tree: Any) -> Sharing | None:
    if not shared_variables(tree):
        return None
    definition, state = split(list(filter(is_node, jax.tree.leaves(tree, is_leaf=is_node))))
    return Sharing(definition, tuple(sys.modules["flax.nnx"].to_flat_state(state).paths))


def copy(tree: Any) -> Any:
    """With new modules, since NNX lets one change only in the trace that made it."""
    apart, shared = jax.tree.map(lambda leaf: leaf, tree), sharing(tree)
    return apart if shared is None else shared.restored(apart)
