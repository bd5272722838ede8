"""Calling through `jit` with arguments that hold functions and other Python objects."""

import contextvars
import dataclasses
import functools
import sys
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from tbb_jax._jax import graphs
from tbb_jax._jax.fingerprints import Same, fingerprint, identity
from tbb_jax._jax.roles import roles

T = TypeVar("T")

_NUMERIC = (float, int, complex, np.ndarray, np.number, np.bool_, jax.Array)


@dataclasses.dataclass
class _Entry:
    jitted: Callable[..., Any]
    contents: Hashable  # Of the objects that it was traced with.


_entries: dict[Hashable, _Entry] = {}
# The objects reach the trace this way, since `jit` would keep its static arguments alive.
_current: contextvars.ContextVar[tuple[_Entry, list]] = contextvars.ContextVar("current")


def call_compiled(function: Callable[..., T], ours: tuple, theirs: tuple) -> T:
    """`function(*ours, *theirs)` under `jit`, tracing the numbers and keying on everything else.

    So new arrays or numbers compile nothing, and an object compiles again only once it has changed.
    In `theirs`, the user's own pytrees, the sizes that modules hold are static too.
    """
    return bind(function, ours, theirs)(None, None)


def bind(function: Callable, ours: tuple, theirs: tuple, to_device: bool = False) -> Callable:
    """For many calls: `call(then, used_up, *more)` compiles `then` after that call of `function`.

    `then` gets its output, `used_up`, whose memory it may take, and `more`.
    """
    (leaves, our_structure), (their_leaves, their_structure) = map(jax.tree.flatten, (ours, theirs))
    numbers = [leaf if is_numeric(leaf) else None for leaf in leaves]
    numbers += _traced_leaves(theirs, their_leaves)
    objects = [a for a, b in zip(leaves + their_leaves, numbers, strict=True) if b is None]
    entry = _entry_for(objects)
    # Structures of different dataclasses can compare equal. Their hashes differ.
    layout = our_structure, their_structure, hash((our_structure, their_structure))
    fixed, jitted = (function, layout, graphs.sharing(theirs)), entry.jitted
    if to_device:  # Once, and not at every call.
        numbers = _to_device(numbers)

    def call(then: Callable | None, used_up: Any, *more: Any) -> Any:
        token = _current.set((entry, objects))
        try:
            return jitted(fixed, then, numbers, used_up, *more)
        finally:
            _current.reset(token)

    return call


def _to_device(numbers: list) -> list:
    given = [None if isinstance(number, jax.Array) else number for number in numbers]
    return [a if b is None else b for a, b in zip(numbers, _transfer(given), strict=True)]


_transfer = jax.jit(lambda arrays: arrays)  # For many scalars, far quicker than `device_put`.


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, _NUMERIC) and not isinstance(leaf, bool)


def _traced_leaves(tree: Any, leaves: list) -> list:
    numbers = [without_wrapping(leaf) if is_numeric(leaf) else None for leaf in leaves]
    if any(type(leaf) in (int, float) for leaf in leaves):
        both = zip(numbers, leaves, roles(tree), strict=True)
        return [None if role.is_static(leaf) else number for number, leaf, role in both]
    return numbers


def without_wrapping(leaf: Any) -> Any:
    """Integers too large for JAX's own become floats. JAX would wrap them round in silence."""
    if type(leaf) is int:
        most = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        return leaf if abs(leaf) <= most else float(leaf)
    if isinstance(leaf, np.ndarray | np.integer) and leaf.dtype.kind in "iu" and leaf.size:
        held = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if held.bits < 8 * leaf.itemsize and not held.min <= leaf.min() <= leaf.max() <= held.max:
            return leaf.astype(float)
    return leaf


def _entry_for(objects: list) -> _Entry:
    """A `jit` that goes when one of these does, with the data and tracers that it closed over."""
    key, contents = tuple(map(identity, objects)), fingerprint(objects)
    entry = _entries.get(key)
    if entry is None:
        for part in jax.tree.leaves(key):
            if isinstance(part, Same):
                weakref.finalize(part.target(), _entries.pop, key, None)
    if entry is None or entry.contents != contents:
        jitted = jax.jit(functools.partial(_call), static_argnums=(0, 1), donate_argnums=3)
        entry = _entries[key] = _Entry(jitted, contents)
    return entry


def _call(fixed: tuple, then: Callable | None, numbers: list, *more: Any) -> Any:
    entry, objects = _current.get()
    others = iter(objects)
    leaves = [next(others) if number is None else number for number in numbers]
    function, (ours, theirs, _), sharing = fixed
    split = ours.num_leaves
    given = theirs.unflatten(leaves[split:])
    given = given if sharing is None else sharing.restored(given)
    result = function(*ours.unflatten(leaves[:split]), *given)
    result = result if then is None else then(result, *more)
    entry.contents = fingerprint(objects)  # What tracing itself changed, like a cache, is no news.
    return result


class _Bound(NamedTuple):
    function: Callable[..., Any]
    args: tuple
    keywords: dict

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.args, *args, **self.keywords)


def opened(function: Any) -> Any:
    """A `Partial` or an NNX module's method, as a pytree with all that it holds among its leaves.

    Other methods stay static, since they may branch on their object's numbers.
    """
    nnx = sys.modules.get("flax.nnx")
    if nnx and isinstance(function, types.MethodType) and isinstance(function.__self__, nnx.Module):
        return _Bound(function.__func__, (function.__self__,), {})
    if isinstance(function, jax.tree_util.Partial):
        return _Bound(opened(function.func), function.args, function.keywords)
    return function


def opened_within(tree: Any) -> Any:
    """The same for each `Partial` in a rule or a penalty."""
    if tree is None or isinstance(tree, str | types.FunctionType):  # The usual, and far quicker.
        return tree
    return jax.tree.map(opened, tree, is_leaf=lambda node: isinstance(node, jax.tree_util.Partial))
