"""Users' vectors: which leaves are variables, and maps from vectors to vectors."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._inputs import ties
from tbb_jax._jax import graphs, staging, tracing, tree
from tbb_jax._jax.roles import Role, roles
from tbb_jax._jax.tree import Tree


def is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in node)
    )


def as_array(leaf: Any) -> Any:
    """Lists and the like become arrays. Integers become floats here, before JAX can wrap them."""
    if isinstance(leaf, jax.Array | float | complex):
        return leaf
    if type(leaf) is int:
        return float(leaf)
    if isinstance(leaf, list | range) or hasattr(type(leaf), "__array__"):
        array = np.asarray(leaf)
        huge = array.dtype == np.dtype(object) and all(
            isinstance(v, numbers.Real) for v in array.flat
        )
        return array.astype(float) if huge or array.dtype.kind in "iu" else array
    return leaf


def as_arrays(name: str, value: Any) -> Tree:
    """A pytree of numbers and arrays. A plain list of numbers is read as one array."""
    converted = jax.tree.map(as_array, value, is_leaf=is_number_list)
    _check_some(name, leaves := jax.tree.leaves(converted), value)
    for leaf in leaves:
        if not staging.is_numeric(leaf):
            raise TypeError(f"{name} must be a pytree of arrays, but it holds {leaf!r}")
    return converted


def _check_some(name: str, leaves: list, value: Any) -> None:
    if not leaves:
        raise ValueError(f"{name} must hold at least one array, got {value!r}")


def split(x0: Tree) -> tuple[Tree, Tree]:
    """The variables of x0 and its other leaves, each with None in the place of the other kind.

    If all are variables, the second tree is just None.
    """
    if isinstance(x0, jax.Array) and getattr(x0.dtype, "kind", "") == "f":
        return x0, None
    if ties.has_tied_weights(x0):
        return ties.split(x0)
    variables, carried = _split_leaves(x0)
    sharing = graphs.sharing(x0)
    return variables, carried if sharing is None else ties.Shared(carried, sharing)


def _split_leaves(x0: Tree) -> tuple[Tree, Tree]:
    x0 = _lists_as_arrays(x0)
    leaves, structure = jax.tree.flatten(x0)
    _check_some("x0", leaves, x0)
    variables = list(map(_as_variable, leaves, roles(x0)))
    if all(variable is None for variable in variables):
        raise TypeError(f"x0 must be a pytree of arrays with some variable in it, got {x0!r}")
    if all(variable is not None for variable in variables):
        return jax.tree.unflatten(structure, variables), None
    carried = [leaf if v is None else None for leaf, v in zip(leaves, variables, strict=True)]
    return jax.tree.unflatten(structure, variables), jax.tree.unflatten(structure, carried)


def _lists_as_arrays(x0: Tree) -> Tree:
    """Lists of sizes in a module stay lists."""
    leaves, structure = jax.tree.flatten(x0, is_leaf=is_number_list)
    if not any(map(is_number_list, leaves)):
        return x0
    marked = jax.tree.unflatten(structure, [0 if is_number_list(leaf) else leaf for leaf in leaves])
    return jax.tree.unflatten(
        structure,
        [
            np.asarray(leaf) if is_number_list(leaf) and role is Role.PLAIN else leaf
            for leaf, role in zip(leaves, roles(marked), strict=True)
        ],
    )


def _as_variable(leaf: Any, role: Role) -> Any:
    if (
        role is Role.BUFFER
        or role.is_static(leaf)
        or not staging.is_numeric(array := as_array(leaf))
    ):
        return None
    dtype: Any = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) and not isinstance(leaf, jax.Array):
        return array
    if jnp.issubdtype(dtype, jnp.inexact) or dtype == np.dtype(object):
        return array
    is_old_key = dtype == np.uint32 and np.shape(leaf)[-1:] == (2,)
    return (
        array
        if jnp.issubdtype(dtype, jnp.integer) and role is Role.PLAIN and not is_old_key
        else None
    )


def merge(variables: Tree, carried: Tree) -> Tree:
    if carried is None:
        return variables
    if isinstance(carried, ties.Graph):
        return carried.merge(variables)
    if isinstance(carried, ties.Shared):
        return carried.sharing.restored(merge(variables, carried.rest))
    return jax.tree.map(
        lambda a, b: b if a is None else a, variables, carried, is_leaf=lambda node: node is None
    )


def as_floating(vector: Tree) -> Tree:
    """Integers become JAX's default float, and weak types become strong."""

    def convert(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    return jax.tree.map(convert, vector)


def shapes(vector: Tree) -> Tree:
    return jax.tree.map(np.shape, vector)


def same_shapes(a: Tree, b: Tree) -> bool:
    (left, structure), (right, other) = map(jax.tree.flatten, (a, b))
    return structure == other and list(map(np.shape, left)) == list(map(np.shape, right))  # type: ignore[operator]


def like(name: str, image: Tree, x: Tree) -> Tree:
    """What a user's function returned for x, checked to have its shapes and given its dtypes."""
    if not same_shapes(image, x):
        raise ValueError(
            f"{name} must return the shape that it is given, {shapes(x)}, "
            f"but it returned {shapes(image)}"
        )
    for new, old in zip(jax.tree.leaves(image), jax.tree.leaves(x), strict=True):
        if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
            raise TypeError(f"{name} returns complex values, so the vectors must be complex")
    return tracing.vary_like(tree.cast_like(image, x), x)


def hoist_map(name: str, function: Callable[..., Tree], x: Tree, *more: Any) -> tracing.Hoisted:
    return tracing.hoist(lambda x, *more: like(name, function(x, *more), x), x, *more)


def spread(name: str, prefix: Any, x: Tree, default: float | None = None) -> Tree:
    """A pytree like x, from one in which a number or None stands for a whole subtree."""

    def fill(entry: Any, subtree: Tree) -> Tree:
        return jax.tree.map(lambda _: default if entry is None else as_arrays(name, entry), subtree)

    return jax.tree.map(fill, prefix, x, is_leaf=lambda n: n is None or is_number_list(n))


def broadcasts_to(small: Any, x: Any) -> bool:
    sizes = zip(reversed(np.shape(small)), reversed(np.shape(x)), strict=False)
    return np.ndim(small) <= np.ndim(x) and all(size in (1, full) for size, full in sizes)


def is_known(*arrays: Any) -> bool:
    """Whether the host can read these now."""
    return not tracing.is_traced(arrays) and all(
        getattr(array, "is_fully_addressable", True) for array in jax.tree.leaves(arrays)
    )


class UserFunction(NamedTuple):
    """`fun(x0, *args)`, where `carried` holds the leaves of x0 that are no variables."""

    fun: Any
    carried: Tree
    args: Any

    def evaluate(self, x: Tree) -> Any:
        fun, args = graphs.copy((self.fun, self.args))
        return fun(merge(x, self.carried), *args)
