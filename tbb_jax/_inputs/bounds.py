"""Bounds, in our spelling and in SciPy's."""

import numbers
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._geometry.sets import Box
from tbb_jax._inputs import vectors
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree


def check(bounds: Any, x0: Tree, warn: bool = True) -> Box:
    """Lower and upper bounds with the structure of x0, and ±∞ for None."""
    lower, upper = _as_pair(bounds, x0, warn)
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


def _as_pair(bounds: Any, x0: Tree, warn: bool) -> Any:
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(bounds, optimize.Bounds):
        return [b.item() if b.size == 1 else b for b in map(np.asarray, (bounds.lb, bounds.ub))]
    if _is_scipy_list(bounds, x0):
        lows, highs = zip(*bounds, strict=True)
        theirs = _filled(lows, -np.inf), _filled(highs, np.inf)
        if len(bounds) != 2:
            return theirs
        return _choose_reading(
            (_filled(bounds[0], -np.inf), _filled(bounds[1], np.inf)), theirs, bounds, warn
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each a number, None or a pytree like x0; "
            "for a vector x0, SciPy's Bounds or its list of one (min, max) for each entry will do"
        )
    return bounds


def _is_scipy_list(bounds: Any, x0: Tree) -> bool:
    def is_range(item: Any) -> bool:
        sequence = isinstance(item, tuple | list) or (
            isinstance(bounds, np.ndarray) and item.ndim == 1
        )
        return (
            sequence
            and len(item) == 2
            and all(v is None or isinstance(v, numbers.Real) for v in item)
        )

    return (
        (
            isinstance(bounds, tuple | list)
            or (np.ndim(bounds) == 2 and isinstance(bounds, np.ndarray))
        )
        and getattr(x0, "shape", None) == (len(bounds),)
        and all(map(is_range, bounds))
    )


def _filled(values: Any, default: float) -> np.ndarray:
    return np.array([default if value is None else value for value in values], float)


def _choose_reading(ours: tuple, theirs: tuple, bounds: Any, warn: bool) -> tuple:
    """For two variables, two pairs may be (lower, upper) or SciPy's range for each variable."""
    if not np.all(theirs[0] < theirs[1]) or np.array_equal(ours, theirs):
        return ours
    # Lists of numbers have always meant (lower, upper). Tuples and None are SciPy's habits.
    in_lists = all(vectors.is_number_list(item) for item in bounds)
    if not np.all(ours[0] <= ours[1]):
        return theirs
    taken, other = (ours, theirs) if in_lists else (theirs, ours)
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

    lower, upper = map(like_x, tracing.vary(box, tracing.varying_axes(x)))
    # Traced bounds could not be checked. An empty box becomes NaN, so that the run fails.
    return Box(jax.tree.map(lambda lo, hi: tree.nan_unless(lo <= hi, lo), lower, upper), upper)
