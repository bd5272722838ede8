"""Whether a number in a user's pytree is a variable, data, or a size that must stay static."""

import enum
import functools
import re
import sys
import typing
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from tbb_jax._jax.pytrees import pytree, static

_BUILT_IN = {tuple, list, dict, type(None)}
_CONTAINERS = {"none", "nonetype", "optional", "tuple", "list", "sequence", "dict", "str", "typing"}


class Role(enum.Enum):
    PLAIN = enum.auto()  # Every number is data, or a variable.
    MODULE = enum.auto()  # Floats are, but integers are sizes and indices.
    LAYER = enum.auto()  # In Equinox's own layers, Python's floats are settings too.
    BUFFER = enum.auto()  # NNX holds it, and not as a `Param`.

    def is_static(self, leaf: Any) -> bool:
        """Whether this Python number must stay known while tracing."""
        if type(leaf) is int:
            return self is not Role.PLAIN
        return type(leaf) is float and self is Role.LAYER


def roles(tree: Any, role: Role = Role.PLAIN) -> Iterator[Role]:
    """The role of each of `jax.tree.leaves(tree)`."""
    nnx = sys.modules.get("flax.nnx")
    for node in jax.tree.leaves(tree, is_leaf=lambda node: type(node) not in _BUILT_IN):
        if jax.tree_util.all_leaves([node]):
            yield role
        elif nnx and isinstance(node, nnx.Variable):
            is_param = isinstance(node, nnx.Param)
            yield from [Role.MODULE if is_param else Role.BUFFER] * len(jax.tree.leaves(node))
        else:
            is_buffer = role is Role.BUFFER or (nnx and isinstance(node, nnx.Module))
            is_buffer = is_buffer or hasattr(type(node), "holds_buffers")
            children = jax.tree.leaves_with_path(node, is_leaf=lambda c, root=node: c is not root)
            for (key,), child in children:
                own = _role_of_field(type(node), getattr(key, "name", None))  # type: ignore[arg-type]
                yield from roles(child, Role.BUFFER if is_buffer else own or role)


@functools.lru_cache(maxsize=1024)
def _role_of_field(cls: type, name: str | None) -> Role | None:
    if cls.__module__.startswith("equinox.nn"):
        return Role.LAYER
    fields = (vars(base).get("__annotations__", {}) for base in cls.__mro__)
    declared = _type_names(next((field[name] for field in fields if name in field), ""))
    if declared & {"float", "complex"}:
        return Role.PLAIN
    if declared - _CONTAINERS == {"int"}:
        return Role.MODULE
    if issubclass(cls, Mapping | tuple | list | functools.partial):
        return None
    is_module = any("__call__" in vars(base) or base.__name__ == "Module" for base in cls.__mro__)
    return Role.MODULE if is_module else None


def _type_names(annotation: Any) -> set[str]:
    if parts := typing.get_args(annotation):
        return set().union(*map(_type_names, parts))
    name = getattr(annotation, "__name__", getattr(annotation, "__forward_arg__", annotation))
    return set(re.findall(r"\w+", name.lower())) if isinstance(name, str) else set()


@pytree
class _Sized:
    """A pytree whose sizes stay known under `jit`. It has the attributes of that pytree."""

    leaves: list
    sizes: tuple = static()
    structure: Any = static()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        both = zip(self.leaves, self.sizes, strict=True)
        return getattr(self.structure.unflatten([a if b is None else b for a, b in both]), name)


def with_static_sizes(tree: Any) -> Any:
    """For a user's rule, whose fields that are declared `int` may be the lengths of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(type(leaf) is int for leaf in leaves):
        return tree
    sizes = tuple(
        v if role.is_static(v) else None for v, role in zip(leaves, roles(tree), strict=True)
    )
    leaves = [leaf if size is None else None for leaf, size in zip(leaves, sizes, strict=True)]
    return _Sized(leaves, sizes, structure) if any(size is not None for size in sizes) else tree
