"""NNX modules with tied weights. As pytrees they would come apart, so NNX splits them."""

import sys
from typing import Any

import jax

from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree


@pytree
class Graph:
    """All of a module but its parameters."""

    rest: Tree
    definition: Any = static()

    def merge(self, params: Tree) -> Any:
        copies = jax.tree.map(lambda leaf: leaf, (params, self.rest))
        return sys.modules["flax.nnx"].merge(self.definition, *copies)


def has_any(x0: Tree) -> bool:
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return False
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, nnx.Variable))
    places = [id(node) for node in nodes if isinstance(node, nnx.Param)]
    return len(set(places)) < len(places)


def split(x0: Tree) -> tuple[Tree, Graph]:
    """`nnx.state(x0, nnx.Param)`, and the rest."""
    nnx = sys.modules["flax.nnx"]
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, nnx.Module | nnx.Variable))
    if not all(isinstance(node, nnx.Module | nnx.Variable) for node in nodes):
        raise TypeError(
            "x0 has tied NNX weights, so NNX decides what is a variable, and it would not see the "
            "leaves that lie outside the modules; wrap those in nnx.Param"
        )
    definition, params, rest = nnx.split(x0, nnx.Param, ...)
    return params, Graph(rest, definition)
