"""What is carried beside the variables of an x0 in which NNX holds something under two names."""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._jax import graphs
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree


@pytree
class Shared:
    """No parameter is shared, so the variables keep the form of the module."""

    rest: Tree
    sharing: graphs.Sharing = static()


@pytree
class Graph:
    """Parameters are tied, so the variables are an `nnx.State`, which names each once."""

    rest: Tree
    definition: Any = static()

    holds_buffers = True  # For `roles`.

    def merge(self, params: Tree) -> Any:
        return sys.modules["flax.nnx"].merge(self.definition, *graphs.copy((params, self.rest)))


def has_tied_weights(x0: Tree) -> bool:
    return any(map(_is_weight, graphs.shared_variables(x0)))


def split(x0: Tree) -> tuple[Tree, Graph]:
    if not all(map(graphs.is_node, jax.tree.leaves(x0, is_leaf=graphs.is_node))):
        raise TypeError(
            "x0 has tied NNX weights, so NNX decides what is a variable, and it would not see the "
            "leaves that lie outside the modules; wrap those in nnx.Param"
        )
    definition, params, rest = graphs.split(x0, lambda _, node: _is_weight(node), ...)
    return params, Graph(rest, definition)


def _is_weight(node: Any) -> bool:
    return isinstance(node, sys.modules["flax.nnx"].Param) and any(
        isinstance(leaf, float | complex)
        or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.inexact)
        for leaf in jax.tree.leaves(node)
    )
