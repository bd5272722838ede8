"""Checking and converting what both solvers take: vectors, maps and stopping options."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._jax import staging, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.driver import Budget


def is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in node)
    )


def as_arrays(name: str, value: Any) -> Tree:
    """A pytree of numbers and arrays. A plain list of numbers is read as one array."""
    if isinstance(value, jax.Array):
        return value

    def convert(leaf: Any) -> Any:
        if staging.is_numeric(leaf):
            return leaf
        if isinstance(leaf, list) or hasattr(leaf, "__array__"):
            return np.asarray(leaf)
        raise TypeError(f"{name} must be a pytree of arrays, but it holds {leaf!r}")

    converted = jax.tree.map(convert, value, is_leaf=is_number_list)
    if not jax.tree.leaves(converted):
        raise ValueError(f"{name} must hold at least one array, got {value!r}")
    return converted


def as_floating(vector: Tree) -> Tree:
    """Integers become JAX's default float, and weak types become strong."""

    def convert(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    return jax.tree.map(convert, vector)


def shapes(vector: Tree) -> Tree:
    return jax.tree.map(np.shape, vector)


def hoist_map(name: str, function: Callable[[Tree], Tree], example: Tree) -> Partial:
    """A user's map of vectors to vectors, checked to keep the shapes and made to keep dtypes."""

    def checked(x: Tree) -> Tree:
        image = function(x)
        if shapes(image) != shapes(x):
            raise ValueError(
                f"{name} must return the shape that it is given, {shapes(x)}, "
                f"but it returned {shapes(image)}"
            )
        for new, old in zip(jax.tree.leaves(image), jax.tree.leaves(x), strict=True):
            if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
                raise TypeError(f"{name} returns complex values, so the vectors must be complex")
        return tree.cast_like(image, x)

    return staging.hoist(checked, example)[0]


def budget(
    tol: ArrayLike, atol: ArrayLike, max_steps: Any, history: bool, progress: bool
) -> Budget:
    if history or not checks.is_traced(max_steps):
        name = "max_steps (with history=True)" if history else "max_steps"
        max_steps = min(checks.integer(name, max_steps, least=0), 2**31 - 1)
    return Budget(
        checks.real("tol", tol, "[0, inf)"),
        checks.real("atol", atol, "[0, inf)"),
        max_steps,
        history_length=max_steps + 1 if history else None,
        progress=bool(progress),
    )
