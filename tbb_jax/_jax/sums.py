"""Reductions in few kernels, and few passes over memory.

On a CPU, XLA stores the operand of a lone sum, but computes those of a joint reduction on the fly,
which is two to three times faster. A joint reduction cannot be sharded, so it is for arrays
that lie on no mesh.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

_SHORT = 128  # A plain running sum of this many terms is accurate enough.
_LONG = 2**14  # So are the partial sums of this many, an eighth as long.
_ROWS = 8  # Few enough for the compiler to unroll, and to vectorise across the columns.
# XLA splits a lone reduction of these sizes into three kernels, which are slow to compile.
# So such an array is reduced as two.
_AWKWARD = range(33, 4096)


def sum_each(arrays: list[jax.Array], reproducible: bool = False) -> list[jax.Array]:
    """The totals of arrays of one shape.

    The paper's runs follow every rounding error, so `reproducible` keeps the order of additions in
    which they were measured. It takes up to three more kernels for each array.
    """
    if len(arrays) == 1 and not reproducible and _is_awkward(arrays[0]):
        return [_sum_by_halves(arrays[0].ravel())]
    if len(arrays) == 1 or not _can_join(*arrays):
        return [array.sum() for array in arrays]
    flat, size = [array.ravel() for array in arrays], arrays[0].size
    if size <= _SHORT:
        return sum_along(flat, axis=0)
    whole = size - size % _ROWS
    columns = sum_along([array[:whole].reshape(_ROWS, -1) for array in flat], axis=0)
    if reproducible:
        return [a.sum() + array[whole:].sum() for a, array in zip(columns, flat, strict=True)]
    totals = sum_along(columns, axis=0) if whole <= _LONG else sum_each(columns)
    if whole == size:
        return totals
    return list(map(operator.add, totals, sum_along([array[whole:] for array in flat], axis=0)))


def sum_along(arrays: list[jax.Array], axis: int) -> list[jax.Array]:
    """The sums along a short axis of arrays of one shape."""
    if not _can_join(*arrays):
        return [array.sum(axis) for array in arrays]
    return _joint(lax.add, arrays, axis)


def largest(array: jax.Array) -> jax.Array:
    """The greatest absolute value, or 0 if there is none."""
    if jnp.iscomplexobj(array) or not _is_awkward(array):
        return jnp.abs(array).max(initial=0)
    return lax.max(*_joint(lax.max, [array.ravel(), -array.ravel()], 0))


def _sum_by_halves(flat: jax.Array) -> jax.Array:
    half = flat.size // 2
    *halves, odd = jnp.split(flat, [half, 2 * half])
    return lax.add(*sum_each(halves)) + odd.sum()


@functools.partial(jax.jit, static_argnums=(0, 2))  # Otherwise each eager call would compile.
def _joint(combine: Callable, arrays: list[jax.Array], axis: int) -> list[jax.Array]:
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return lax.reduce(arrays, zeros, lambda a, b: list(map(combine, a, b)), (axis,))


def _is_awkward(array: jax.Array) -> bool:
    return _can_join(array) and array.size in _AWKWARD


def _can_join(*arrays: jax.Array) -> bool:
    known_size = isinstance(arrays[0].size, int)  # Under `jax.export` it may be a symbol.
    whole = all(jax.typeof(array).sharding.mesh.empty for array in arrays)
    return known_size and whole and jax.default_backend() == "cpu"
