"""What a number in a user's pytree is for, judged by the container that holds it."""

import enum
import functools
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax

_BUILT_IN = {tuple, list, dict, type(None)}


class Role(enum.Enum):
    PLAIN = enum.auto()  # Every number is data, or a variable.
    MODULE = enum.auto()  # Floats are, but integers are sizes and indices.
    LAYER = enum.auto()  # In Equinox's own layers, Python's floats are settings too.
    FIXED = enum.auto()  # A field declared as `int`, or NNX state that is no `Param`.

    def is_static(self, leaf: Any) -> bool:
        """Whether this Python number must stay known while tracing."""
        if type(leaf) is int:
            return self is not Role.PLAIN
        return type(leaf) is float and self is Role.LAYER


def roles(tree: Any, role: Role = Role.PLAIN) -> Iterator[Role]:
    """The role of each of `jax.tree.leaves(tree)`."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: type(node) not in _BUILT_IN):
        if jax.tree_util.all_leaves([node]):
            yield role
        elif _is_nnx_state(node):
            yield from [Role.FIXED] * len(jax.tree.leaves(node))
        else:
            children = jax.tree.leaves_with_path(node, is_leaf=lambda c, root=node: c is not root)
            for (key,), child in children:
                name = getattr(key, "name", None)
                yield from roles(child, _role_of_field(type(node), name) or role)  # type: ignore[arg-type]


def _is_nnx_state(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)


@functools.lru_cache(maxsize=1024)
def _role_of_field(cls: type, name: str | None) -> Role | None:
    if cls.__module__.startswith("equinox.nn"):
        return Role.LAYER
    declared = str(
        next((a[name] for a in map(inspect.get_annotations, cls.__mro__) if name in a), "")
    )
    if re.search("float|complex", declared, re.IGNORECASE):
        return Role.PLAIN
    if re.search(r"\bint\b", declared):
        return Role.FIXED
    if issubclass(cls, Mapping | tuple | list | functools.partial):
        return None
    is_module = any("__call__" in vars(base) or base.__name__ == "Module" for base in cls.__mro__)
    return Role.MODULE if is_module else None
