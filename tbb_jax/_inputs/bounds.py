"""Turning `bounds` and `projection` into the projected geometry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from tbb_jax import _checks as checks
from tbb_jax._geometry.base import Projected
from tbb_jax._inputs import vectors as inputs
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree


def check_bounds(bounds: Any, x0: Tree) -> tuple[Tree, Tree]:
    """Lower and upper bounds with the structure of x0, and ±∞ for None."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each a number, None or a pytree like x0"
        )
    lower, upper = _spread(bounds[0], x0, -np.inf), _spread(bounds[1], x0, np.inf)
    for low, high, x in zip(*map(jax.tree.leaves, (lower, upper, x0)), strict=True):
        if any(map(jnp.iscomplexobj, (low, high, x))):
            raise TypeError("bounds need real variables; pass a projection for complex ones")
        if not (_broadcasts_to(low, x) and _broadcasts_to(high, x)):
            raise ValueError(
                f"bounds of shapes {np.shape(low)} and {np.shape(high)} do not fit x0 of shape "
                f"{np.shape(x)}; pass (lower, upper), each a number, None or a pytree like x0"
            )
        if not checks.is_traced(low, high):
            with jax.ensure_compile_time_eval():
                if not jnp.all(
                    jnp.asarray(low, float)
                    <= jnp.broadcast_to(jnp.asarray(high, float), np.shape(x))
                ):
                    raise ValueError("bounds must have lower <= upper everywhere, and no NaN")
    return lower, upper


def _spread(bound: Any, x0: Tree, default: float) -> Tree:
    def fill(entry: Any, subtree: Tree) -> Tree:
        entry = default if entry is None else inputs.as_arrays("bounds", entry)
        return jax.tree.map(lambda _: entry, subtree)

    def is_entry(node: Any) -> bool:
        return node is None or inputs.is_number_list(node)

    try:
        return jax.tree.map(fill, bound, x0, is_leaf=is_entry)
    except ValueError as error:
        raise ValueError("each of bounds must be a number, None or a pytree like x0") from error


def _broadcasts_to(bound: Any, x: Any) -> bool:
    sizes = zip(reversed(np.shape(bound)), reversed(np.shape(x)), strict=False)
    return np.ndim(bound) <= np.ndim(x) and all(size in (1, full) for size, full in sizes)


def box(bounds: tuple[Tree, Tree], x0: Tree) -> Projected:
    def like_x0(bound: Tree) -> Tree:
        return jax.tree.map(lambda b, x: jnp.full_like(x, b), bound, x0)

    lower, upper = map(like_x0, bounds)
    # Traced bounds could not be checked. An empty box becomes NaN, so that the run fails.
    lower = jax.tree.map(lambda low, high: jnp.where(low <= high, low, jnp.nan), lower, upper)
    return Projected(Partial(_clip, lower, upper), Partial(_box_residual, lower, upper))


def _clip(lower: Tree, upper: Tree, x: Tree) -> Tree:
    return jax.tree.map(jnp.clip, x, lower, upper)


def _box_residual(lower: Tree, upper: Tree, x: Tree, grad: Tree) -> Tree:
    """x − P(x − g), arranged so that a small g is not lost in x − g."""
    return jax.tree.map(lambda g, x, lo, hi: jnp.clip(g, x - hi, x - lo), grad, x, lower, upper)


def convex_set(projection: Callable[[Tree], Tree], x0: Tree) -> Projected:
    project = inputs.hoist_map("projection", projection, x0)
    return Projected(project, Partial(_residual, project))


def _residual(project: Callable[[Tree], Tree], x: Tree, grad: Tree) -> Tree:
    """x − P(x − g). Where P does nothing that is g, even if x − g rounds to x."""
    z = tree.cast_like(tree.sub(x, grad), x)
    return jax.tree.map(lambda p, z, g, x: jnp.where(p == z, g, x - p), project(z), z, grad, x)
