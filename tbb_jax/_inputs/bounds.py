"""Bounds, in our spelling and in SciPy's."""

import numbers
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._inputs import vectors
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import Box


def check(bounds: Any, x0: Tree, warn: bool = True, tuple_is_pair: bool = False) -> Box:
    """Lower and upper bounds with the structure of x0, and ±∞ for None."""
    if tuple_is_pair and type(bounds) is tuple and len(bounds) == 2 and hasattr(x0, "shape"):
        bounds = tuple(map(_as_vector, bounds, (-np.inf, np.inf)))
    is_by_name = isinstance(bounds, Mapping)
    lower, upper = _by_name(bounds, x0) if is_by_name else _as_pair(bounds, x0, warn)
    return _as_box(lower, upper, x0)


def _as_box(lower: Any, upper: Any, x0: Tree) -> Box:
    lower, upper = _spread(lower, x0, -np.inf), _spread(upper, x0, np.inf)
    for low, high, x in zip(*map(jax.tree.leaves, (lower, upper, x0)), strict=True):
        if any(map(jnp.iscomplexobj, (low, high, x))):
            raise TypeError("bounds need real variables; pass a projection for complex ones")
        if not (vectors.broadcasts_to(low, x) and vectors.broadcasts_to(high, x)):
            raise ValueError(
                f"bounds of shapes {np.shape(low)} and {np.shape(high)} do not fit x0 of shape "
                f"{np.shape(x)}; pass (lower, upper), each a number, None or a pytree like x0"
            )
        if vectors.is_known(low, high) and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError("bounds must have lower <= upper everywhere, and no NaN")
    return Box(lower, upper)


def _as_vector(side: Any, default: float) -> Any:
    if not isinstance(side, tuple | list):
        return side
    array: Any = jnp.array if tracing.is_traced(side) else np.array
    return array([default if end is None else end for end in side], float)


def _by_name(bounds: Mapping, x0: Tree) -> tuple[Tree, Tree]:
    """From a (lower, upper) for some names of a dict, or a dict of such for one within it."""
    if not isinstance(x0, Mapping):
        raise TypeError(f"bounds by name need a dict x0, not a {type(x0).__name__}")
    if unknown := [name for name in bounds if name not in x0]:
        known = ", ".join(map(repr, x0))
        raise ValueError(f"bounds has the unknown name {unknown[0]!r}; x0 has {known}")

    def pair(name: Any) -> Any:
        given = bounds.get(name)
        if isinstance(given, Mapping):
            return _by_name(given, x0[name])
        if given is not None and not (isinstance(given, tuple | list) and len(given) == 2):
            raise TypeError(f"the bounds of {name!r} must be a pair (lower, upper), got {given!r}")
        if given is None:
            return None, None
        if hasattr(x0[name], "shape"):
            given = tuple(map(_as_vector, given, (-np.inf, np.inf)))
        try:
            return _as_box(given[0], given[1], x0[name])
        except ValueError as error:
            raise ValueError(f"for {name!r}, {error}") from None

    # Whatever kind of mapping x0 is, its children are in the order of their paths.
    children, structure = jax.tree.flatten_with_path(x0, is_leaf=lambda node: node is not x0)
    sides = zip(*(pair(key.key) for (key,), _ in children), strict=True)
    lower, upper = (jax.tree.unflatten(structure, side) for side in sides)
    return lower, upper


def _as_pair(bounds: Any, x0: Tree, warn: bool) -> Any:
    is_tuple = type(x0) is tuple and all(np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in x0)
    shape: Any = (len(x0),) if is_tuple else getattr(x0, "shape", ())
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(bounds, optimize.Bounds):
        pair = bounds.lb, bounds.ub
    elif len(shape) == 1 and _is_list_of_ranges(bounds, shape[0]):
        if (
            tracing.is_traced(bounds)
            and len(bounds) == 2
            and (is_tuple or list in map(type, bounds))
        ):
            return bounds
        pair = _filled(*zip(*bounds, strict=True))
        if len(bounds) == 2 and not tracing.is_traced(bounds):
            pair = _choose_reading(bounds, pair, is_tuple, warn)
    elif isinstance(bounds, tuple | list) and len(bounds) == 2:
        return bounds
    else:
        raise TypeError(
            "bounds must be a pair (lower, upper), each a number, None or a pytree like x0; "
            "for a vector x0, SciPy's Bounds or its list of one (min, max) for each entry will do"
        )
    return [b.reshape(()) if b.size == 1 else tuple(b) if is_tuple else b for b in pair]


def _is_list_of_ranges(bounds: Any, count: int) -> bool:
    def is_end(end: Any) -> bool:
        return end is None or isinstance(end, numbers.Real) or getattr(end, "shape", None) == ()

    def is_range(item: Any) -> bool:
        # Two arrays of two are (lower, upper).
        is_row = getattr(item, "shape", None) == (2,) and len(bounds) != 2
        return is_row or (
            isinstance(item, tuple | list) and len(item) == 2 and all(map(is_end, item))
        )

    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    fits = isinstance(bounds, tuple | list) and len(bounds) in (1, count)
    return fits and all(map(is_range, bounds))


def _filled(lows: Any, highs: Any) -> tuple[Any, Any]:
    array: Any = jnp.array if tracing.is_traced(lows, highs) else np.array
    lower = array([-np.inf if low is None else low for low in lows], float)
    return lower, array([np.inf if high is None else high for high in highs], float)


def _choose_reading(bounds: Any, scipys: tuple, is_tuple: bool, warn: bool) -> tuple:
    """For two variables, two pairs may be (lower, upper) or SciPy's range for each variable."""
    ours = _filled(*bounds)
    if not np.all(ours[0] <= ours[1]):
        return scipys
    # Pairs that are pytrees like x0 mean (lower, upper). Any others can only come from SciPy.
    like_x0 = all(type(b) is list and None not in b for b in bounds) or is_tuple
    taken, other = (ours, scipys) if like_x0 else (scipys, ours)
    widths = 1 * (scipys[0] < scipys[1]) - (scipys[0] > scipys[1])
    plausible = widths.sum() > 0
    if not plausible or np.array_equal(ours, scipys):
        return ours
    if warn:
        warnings.warn(
            "bounds can be read as (lower, upper), or as SciPy's (min, max) for each variable. "
            f"They are taken as lower={taken[0].tolist()}, upper={taken[1].tolist()}, and not as "
            f"lower={other[0].tolist()}, upper={other[1].tolist()}. To be plain, pass two arrays, "
            "(np.array(lower), np.array(upper)), or scipy.optimize.Bounds.",
            stacklevel=6,
        )
    return taken


def _spread(bound: Any, x0: Tree, default: float) -> Tree:
    try:
        return vectors.spread("bounds", bound, x0, default)
    except ValueError as error:
        raise ValueError("each of bounds must be a number, None or a pytree like x0") from error


def fitted(box: Box, x: Tree) -> Box:
    """The box in the shapes and dtypes of x."""

    def like_x(bound: Tree) -> Tree:
        return jax.tree.map(lambda b, x: jnp.zeros_like(x) + jnp.asarray(b, x.dtype), bound, x)

    lower, upper = map(like_x, tracing.vary_like(box, x))
    # Traced bounds could not be checked. An empty box becomes NaN, so that the run fails.
    return Box(jax.tree.map(lambda lo, hi: tree.nan_unless(lo <= hi, lo), lower, upper), upper)


def flat(box: Box | None, x: Tree) -> Box | None:
    """The box for `tree.flat(x)`."""
    return None if box is None else Box(*map(tree.flat, fitted(box, x)))
