"""Reductions in few kernels, and few passes over memory.

On a CPU, XLA stores the operand of a lone sum, but computes those of a joint reduction on the fly,
which is two to three times faster. A joint reduction cannot be sharded, so it is for arrays
that lie on no mesh.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

_SHORT = 128  # A plain running sum of this many terms is accurate enough.
_LONG = 2**14  # So are the partial sums of this many, an eighth as long.
_ROWS = 8  # Few enough for the compiler to unroll, and to vectorise across the columns.
_WIDEST = 9  # More long sums than this in one kernel are slower than apart.
# XLA splits a lone reduction of these sizes into three kernels, which are slow to compile.
# So such an array is reduced as two.
_SPLIT = range(33, 4096)


def sum_each(arrays: list[jax.Array], reproducible: bool = False) -> list[jax.Array]:
    """The totals of arrays of one shape.

    The paper's runs follow every rounding error, so `reproducible` keeps the order of additions in
    which they were measured. It takes up to three more kernels for each array.
    """
    if _can_join(*arrays) and (arrays[1:] or (not reproducible and arrays[0].size in _SPLIT)):
        return _sum_for_platform(arrays, reproducible)
    return list(map(jnp.sum, arrays))


def _sum_jointly(arrays: list[jax.Array], reproducible: bool) -> list[jax.Array]:
    if len(arrays) == 1:
        half = arrays[0].size // 2
        *halves, odd = jnp.split(arrays[0].ravel(), [half, 2 * half])
        return [lax.add(*_sum_jointly(halves, False)) + odd.sum()]
    flat, size = [array.ravel() for array in arrays], arrays[0].size
    if size <= _SHORT:
        return _joint(flat, 0)
    if len(arrays) > _WIDEST:
        parts = arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :]
        return [total for part in parts for total in _sum_jointly(part, reproducible)]
    whole = size - size % _ROWS
    columns = _joint([array[:whole].reshape(_ROWS, -1) for array in flat], 0)
    if reproducible:
        return [a.sum() + array[whole:].sum() for a, array in zip(columns, flat, strict=True)]
    totals = _joint(columns, 0) if whole <= _LONG else _sum_jointly(columns, False)
    if whole == size:
        return totals
    return list(map(lax.add, totals, _joint([array[whole:] for array in flat], 0)))


def sum_along(arrays: list[jax.Array], axis: int) -> list[jax.Array]:
    """The sums along a short axis of arrays of one shape."""
    return _joint(arrays, axis) if _can_join(*arrays) else [array.sum(axis) for array in arrays]


def largest(array: jax.Array) -> jax.Array:
    """The greatest absolute value, or 0 if there is none."""
    if jnp.iscomplexobj(array) or not (_can_join(array) and array.size in _SPLIT):
        return jnp.abs(array).max(initial=0)
    return lax.max(*_joint([array.ravel(), -array.ravel()], 0, lax.max))


@functools.partial(jax.jit, static_argnums=1)  # Otherwise each eager call would compile.
def _sum_for_platform(arrays: list[jax.Array], reproducible: bool) -> list[jax.Array]:
    cpu = functools.partial(_sum_jointly, reproducible=reproducible)
    return lax.platform_dependent(arrays, cpu=cpu, default=lambda each: list(map(jnp.sum, each)))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _joint(arrays: list[jax.Array], axis: int, combine: Callable = lax.add) -> list[jax.Array]:
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return lax.reduce(arrays, zeros, lambda a, b: list(map(combine, a, b)), (axis,))


def _can_join(*arrays: jax.Array) -> bool:
    known_size = isinstance(arrays[0].size, int)  # Under `jax.export` it may be a symbol.
    return known_size and all(jax.typeof(array).sharding.mesh.empty for array in arrays)
