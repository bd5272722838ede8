"""Calling through `jit` with arguments that hold functions and other Python objects.

Arrays and numbers are traced, so new values compile nothing. All other leaves are static: they
select the compiled code, which is made again once one of them has changed.
"""

import contextvars
import functools
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from tbb_jax._jax import code_cache, graphs, tracing
from tbb_jax._jax.code_cache import Entry
from tbb_jax._jax.fingerprints import Same, fingerprint, identity
from tbb_jax._jax.roles import roles

T = TypeVar("T")

_NUMERIC = (float, int, complex, np.ndarray, np.number, np.bool_, jax.Array)


class _Signature(NamedTuple):
    function: Callable
    user: Any  # The structure of the user's pytree,
    options: Any  # and that of the library's.
    structures_hash: int  # Structures of different dataclasses can compare equal. Hashes differ.
    sharing: graphs.Sharing | None


# The objects reach the trace this way, since `jit` would keep its static arguments alive.
_current: contextvars.ContextVar[tuple[Entry, list]] = contextvars.ContextVar("current")


def call_compiled(function: Callable[..., T], user: Any, *options: Any) -> T:
    """`function(user, *options)` under `jit`.

    `user` holds the user's own pytrees, in which the sizes that modules keep are static too.
    """
    return Staged(function, user, *options, transfer=False).call(None, None)


class Staged:
    """`build(user, *options)`, traced once for all the compiled functions that take its output.

    So they all see the user's objects, and what those close over, as they were at one moment.
    """

    def __init__(self, build: Callable, user: Any, *options: Any, transfer: bool = True) -> None:
        (leaves, structure), (others, rest) = map(jax.tree.flatten, (user, options))
        data = _traced_leaves(user, leaves)
        numbers = data + [leaf if is_numeric(leaf) else None for leaf in others]
        self._objects = [a for a, b in zip(leaves + others, numbers, strict=True) if b is None]
        sharing = graphs.sharing(user)
        self._signature = _Signature(build, structure, rest, hash((structure, rest)), sharing)
        self._cache = _cache_for(self._objects, self._signature, numbers)
        self.is_new = not self._cache.num_programs
        self._numbers = _on_device(numbers, len(data)) if transfer else numbers

    @property
    def is_placed(self) -> bool:
        """Whether the user has chosen the devices, or a mesh."""
        return _committed(self._numbers) is not None

    def call(self, then: Any, donated: Any, *args: Any) -> Any:
        """`then(output, donated, *args)`, or with None the output itself."""
        return self._apply(self._cache.call, then, donated, *args)

    def trace(self, then: Any, donated: Any, *args: Any) -> jax.stages.Traced:
        """What `call` would run. Once that is compiled, `call` finds it."""
        return self._apply(self._cache.call.trace, then, donated, *args)

    def shapes(self, then: Any, *args: Any) -> Any:
        """Those of what `call` would return, and its static parts. Nothing is compiled."""
        kinds = map(jax.typeof, jax.tree.leaves((self._numbers, args)))
        if (key := (then, jax.dtypes.canonicalize_dtype(float), *kinds)) not in self._cache.shapes:
            self._cache.shapes[key] = self.trace(then, None, *args).out_info
        return self._cache.shapes[key]

    def _apply(self, jitted: Callable, then: Any, *args: Any) -> Any:
        token = _current.set((self._cache, self._objects))
        try:
            return jitted(self._signature, then, self._numbers, *args)
        finally:
            _current.reset(token)


def _on_device(numbers: list, count: int) -> list:
    """Transfer once what each call would. The first `count` go to the devices of any that has
    been placed. The others include x, whose placement decides how its leaves are joined."""
    placed = _committed(numbers)

    def transferred(arrays: list, beside: jax.Array | None) -> list:
        def stays(a: Any) -> bool:
            if not isinstance(a, jax.Array):
                return False
            return beside is None or a.committed or a.sharding == beside.sharding

        moved = _transfer([None if stays(a) else a for a in arrays], beside)
        return [a if b is None else b for a, b in zip(arrays, moved, strict=True)]

    if placed is None:
        return transferred(numbers, None)
    return transferred(numbers[:count], placed) + transferred(numbers[count:], None)


def _committed(arrays: list) -> jax.Array | None:
    return next((a for a in arrays if isinstance(a, jax.Array) and a.committed), None)


def placed_beside(arrays: T, others: Any) -> T:
    """NumPy arrays as JAX's, on the devices of any of the others that has been placed."""
    leaves, structure = jax.tree.flatten(arrays)
    return jax.tree.unflatten(structure, _transfer(leaves, _committed(jax.tree.leaves(others))))


def _transfer(arrays: list, beside: jax.Array | None) -> list:
    """`jit` runs where `beside` lies. For small arrays it is far quicker than `device_put`."""
    return _identity(_shapes(arrays))(arrays, beside)


@functools.lru_cache(maxsize=64)  # One `jit` for all shapes would keep a program for each.
def _identity(shapes: tuple) -> Callable:
    return jax.jit(lambda arrays, beside: arrays, keep_unused=True)


def _shapes(arrays: list) -> tuple:
    return tuple([getattr(array, "shape", ()) for array in arrays])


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


def _cache_for(objects: list, signature: _Signature, numbers: list) -> Entry:
    identities, contents = tuple(map(identity, objects)), fingerprint(objects)
    key = identities, signature, _shapes(numbers)
    if (cache := code_cache.get(key)) is not None and cache.contents == contents:
        return cache
    call = jax.jit(functools.partial(_call), static_argnums=(0, 1), donate_argnums=3)
    build = jax.jit(functools.partial(_build), static_argnums=0, inline=True)
    owners = (part.target() for part in jax.tree.leaves(identities) if isinstance(part, Same))
    return code_cache.put(key, Entry(call, build, identities, contents), owners)


def _call(signature: _Signature, then: Callable | None, numbers: list, *args: Any) -> Any:
    cache, objects = _current.get()
    was_current = cache.contents == fingerprint(objects)
    code_cache.count(cache, code_cache.WHOLE_LOOP if then is None else 1)
    if then is None:
        output = _apply(signature, numbers)
    else:
        ((key, tracers),) = cache.build(signature, numbers).items()
        output = then(cache.restorers[key](tracers, objects), *args)
    # Tracing may change an object, as by filling a cache. Any other change makes this code stale.
    code_cache.set_contents(cache, fingerprint(objects) if was_current else object())
    return output


def _apply(signature: _Signature, numbers: list) -> Any:
    objects, count = iter(_current.get()[1]), signature.user.num_leaves
    leaves = [next(objects) if number is None else number for number in numbers]
    user = signature.user.unflatten(leaves[:count])
    user = user if signature.sharing is None else signature.sharing.restored(user)
    return signature.function(user, *signature.options.unflatten(leaves[count:]))


def _build(signature: _Signature, numbers: list) -> dict[int, dict]:
    """The tracers in the output, under the key of the function that restores the rest.

    That function is in the `Entry`, since JAX's own caches would keep it and its data alive.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(_apply(signature, numbers))
    cache, objects = _current.get()
    index = {id(target): k for k, target in enumerate(objects)}  # It must not hold these.
    tracers = {k: leaf for k, leaf in enumerate(leaves) if tracing.is_traced(leaf)}
    places = {k: index[id(leaf)] for k, leaf in enumerate(leaves) if id(leaf) in index}
    constants = {k: leaf for k, leaf in enumerate(leaves) if k not in tracers and k not in places}

    def restore(tracers: dict, objects: list) -> Any:
        found = constants | tracers | {k: objects[place] for k, place in places.items()}
        return structure.unflatten([found[k] for k in range(len(found))])

    cache.restorers[key := id(restore)] = restore
    return {key: tracers}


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
