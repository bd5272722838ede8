"""Pytrees as real vector spaces.

`optax.tree` keeps the precision of the leaves and flattens them. These helpers work in at least
float32, survive squares that under- or overflow, and keep sharding, since only `flat` reshapes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tbb_jax._jax.sums import largest, sum_each

Tree = Any


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of inner products and stepsizes: float32, or float64 if a leaf has it."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    double = any(dtype in (jnp.float64, jnp.complex128) for dtype in dtypes)
    return np.dtype(np.float64 if double else np.float32)


def _widen(leaf: jax.Array) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf


def widen(tree: Tree) -> Tree:
    """16-bit leaves become float32."""
    return jax.tree.map(_widen, tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, jnp.result_type(model)), tree, like)


def zeros_like(tree: Tree) -> Tree:
    """Zeros with no weak types, which would change at the first update and compile again."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.result_type(leaf)), tree)


def conj(tree: Tree) -> Tree:
    return jax.tree.map(jnp.conj, tree)


def as_real(tree: Tree) -> Tree:
    """A complex leaf becomes its two real parts, along a new first axis."""
    return jax.tree.map(lambda v: jnp.stack([v.real, v.imag]) if jnp.iscomplexobj(v) else v, tree)


def from_real(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda v, m: lax.complex(*v) if jnp.iscomplexobj(m) else v, tree, like)


def where(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def scale(factor: jax.Array, tree: Tree) -> Tree:
    """factor·tree, with 16-bit leaves widened."""
    return jax.tree.map(lambda leaf: factor.astype(_widen(leaf).dtype) * _widen(leaf), tree)


def add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, a, b)


def sub(a: Tree, b: Tree) -> Tree:
    """a − b, with 16-bit leaves widened."""
    return jax.tree.map(lambda left, right: _widen(left) - _widen(right), a, b)


def add_scaled(a: Tree, factor: jax.Array, b: Tree) -> Tree:
    """a + factor·b, in the dtypes of a."""
    total = jax.tree.map(lambda left, right: _widen(left) + right, a, scale(factor, b))
    return cast_like(total, a)


def multiply(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.multiply, a, b)


def zero_where(mask: Tree, values: Tree) -> Tree:
    return jax.tree.map(lambda mask, value: jnp.where(mask, 0, value), mask, values)


def zero_unless(condition: jax.Array, values: Tree) -> Tree:
    return jax.tree.map(lambda value: jnp.where(condition, value, 0), values)


def finite_or_zero(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def size(tree: Tree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def eps(tree: Tree) -> float:
    """The relative spacing of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def is_real(tree: Tree) -> bool:
    return not any(map(jnp.iscomplexobj, jax.tree.leaves(tree)))


def is_double(tree: Tree) -> bool:
    return all(scalar_dtype(leaf) == np.float64 for leaf in jax.tree.leaves(tree))


def dots(*pairs: tuple[Tree, Tree | None], reproducible: bool = False) -> list[jax.Array]:
    """Re⟨a, b⟩ for several pairs of trees of one shape. Where b is None, the 1-norm of a."""
    dtype = scalar_dtype(pairs)
    terms = [
        jax.tree.map(jnp.abs, a) if b is None else jax.tree.map(_real_product, a, b)
        for a, b in pairs
    ]
    by_leaf = [
        sum_each([leaf.astype(dtype) for leaf in leaves], reproducible)
        for leaves in zip(*map(jax.tree.leaves, terms), strict=True)
    ]
    by_leaf = by_leaf or [[jnp.zeros((), dtype)] * len(pairs)]
    return [functools.reduce(lax.add, parts) for parts in zip(*by_leaf, strict=True)]


def dot(a: Tree, b: Tree) -> jax.Array:
    """By XLA's plain sum, which is the cheapest to differentiate."""
    return dots((a, b), reproducible=True)[0]


def _real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    a, b = _widen(a), _widen(b)
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def max_abs(tree: Tree) -> jax.Array:
    dtype = scalar_dtype(tree)
    maxima = (largest(_widen(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, maxima, jnp.zeros((), dtype))


def normalise(tree: Tree) -> tuple[Tree, jax.Array]:
    """Split a tree into entries of at most about 1, which are safe to square, and their unit."""
    top = max_abs(lax.stop_gradient(tree))
    tiny = float(jnp.finfo(top.dtype).tiny)
    unit = jnp.where(top > 0, jnp.clip(top, tiny, 1 / tiny), 1)
    return scale(1 / unit, tree), unit


def norm(tree: Tree, reproducible: bool = True) -> jax.Array:
    """The 2-norm, right wherever it is representable, and with a finite derivative at zero."""
    normalised, unit = normalise(tree)
    (square,) = dots((normalised, normalised), reproducible=reproducible)
    return jnp.where(square == 0, 0, unit * jnp.sqrt(jnp.where(square == 0, 1, square)))


def unit_of(length: jax.Array) -> jax.Array:
    """The length, or 1 if it is zero, so that it is safe to divide by."""
    return jnp.where(length > 0, length, 1)


def all_finite(tree: Tree) -> jax.Array:
    finite = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_and, finite, jnp.array(True))


def any_of(flags: Tree) -> jax.Array:
    return functools.reduce(jnp.logical_or, (leaf.any() for leaf in jax.tree.leaves(flags)))


def divide(a: jax.Array, b: jax.Array, otherwise: float = 0.0) -> jax.Array:
    """a/b for b > 0, with no NaN on the way that `jax.debug_nans` would report."""
    return jnp.where(b > 0, a / unit_of(b), otherwise)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b in full precision, which is not the default on an accelerator."""
    return jnp.matmul(a, b, precision="highest")


def nan_unless(sound: jax.Array, values: jax.Array) -> jax.Array:
    """The values, or NaN. A NaN constant would trigger `jax.debug_nans` even if `sound`."""
    bits = jnp.where(sound, np.int32(0), np.float32(np.nan).view(np.int32))
    return values + lax.bitcast_convert_type(bits, jnp.float32).astype(jnp.result_type(values))


def flat(vector: Tree) -> jax.Array:
    """One real vector, for the methods that keep a matrix."""
    leaves, dtype = jax.tree.leaves(as_real(vector)), scalar_dtype(vector)
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in leaves])


def shaped(vector: jax.Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(as_real(widen(like)))
    parts = lax.split(vector, [leaf.size for leaf in leaves])
    parts = [part.reshape(m.shape).astype(m.dtype) for part, m in zip(parts, leaves, strict=True)]
    return from_real(jax.tree.unflatten(structure, parts), like)


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def inexact_leaves(values: Tree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(values) if _is_inexact(leaf)]


def stop_gradient(values: Tree) -> Tree:
    return jax.tree.map(lambda v: lax.stop_gradient(v) if _is_inexact(v) else v, values)


def pseudo_random(seed: Any, like: Tree) -> Tree:
    """Numbers in (−1, 1), from MurmurHash3's finaliser. `jax.random` takes long to compile."""
    leaves, structure = jax.tree.flatten(like)

    def filled(place: int, leaf: jax.Array) -> jax.Array:
        offset = (jnp.asarray(seed, jnp.uint32) * len(leaves) + place + 1) * np.uint32(0x9E3779B9)
        bits = lax.iota(jnp.uint32, leaf.size).reshape(leaf.shape) + offset
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        return jnp.zeros_like(leaf) + (bits.astype(np.float32) / 2.0**31 - 1).astype(leaf.dtype)

    return jax.tree.unflatten(structure, [filled(*both) for both in enumerate(leaves)])


def unflat(vector: jax.Array, like: Tree) -> Tree:
    """The inverse of `flat`, in the dtypes of these leaves."""
    return cast_like(shaped(vector, like), like)
