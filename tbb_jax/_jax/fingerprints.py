"""Telling whether a Python object has changed, without keeping it alive."""

import collections
import functools
import hashlib
import types
import weakref
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_VALUES = (type(None), bool, int, str, bytes)
# What a function closes over is read once, as under `jax.jit`.
_OPAQUE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, type, jax.Array)
_OPAQUE_PACKAGES = {"jax", "jaxlib", "logging", "ctypes", "enum"}


class Same:
    """Equal for one object only, and for that only while it lives."""

    def __init__(self, target: Any) -> None:
        self.target, self._id = weakref.ref(target), id(target)

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        target = self.target()
        return isinstance(other, Same) and target is not None and target is other.target()


def identity(target: Any) -> Any:
    """The same for an object from call to call, whether or not it changes."""
    if type(target) in _VALUES:
        return type(target), target
    if isinstance(target, types.MethodType):
        return identity(target.__func__), identity(target.__self__)
    if type(target).__hash__ not in (None, object.__hash__):
        return fingerprint(target)  # Its class says that equal copies may stand in for it.
    try:
        return Same(target)
    except TypeError:
        return type(target)


def fingerprint(target: Any) -> Any:
    """Equal for two objects if all that can be reached through their attributes is."""
    try:
        return _fingerprint(target, {})
    except RecursionError:
        return object()


def _fingerprint(target: Any, seen: dict[int, tuple[int, Any]]) -> Any:
    kind = type(target)
    if kind in _VALUES:
        return kind, target
    if isinstance(target, float | complex | np.generic):
        return kind, repr(target)  # NaN does not equal itself.
    if isinstance(target, _OPAQUE) or kind.__module__.partition(".")[0] in _OPAQUE_PACKAGES:
        return _whole(target)
    if id(target) in seen:
        return seen[id(target)][0]
    seen[id(target)] = len(seen), target
    if isinstance(target, np.ndarray) and not target.dtype.hasobject:
        digest = hashlib.sha1(target.tobytes(), usedforsecurity=False).digest()
        return target.shape, target.dtype, digest
    parts = _parts(target)
    return _whole(target) if parts is None else (kind, *(_fingerprint(p, seen) for p in parts))


def _parts(target: Any) -> list | None:
    if isinstance(target, types.MethodType):
        return [target.__func__, target.__self__]
    if isinstance(target, np.ndarray):
        return [target.tolist()]
    if hasattr(type(target), "__array__"):  # Such as a data frame.
        return [np.asarray(target), getattr(target, "columns", None)]
    parts = None
    if isinstance(target, functools.partial):
        parts = [target.func, target.args, target.keywords]
    elif isinstance(target, Mapping):
        parts = [part for item in target.items() for part in item]
    elif isinstance(target, list | tuple | set | frozenset | bytearray | collections.deque):
        parts = list(target)
    # This holds both the instance's dictionary and its slots.
    state = object.__getstate__(target) if _has_attributes(type(target)) else None
    return parts if state is None else [*(parts or ()), state]


def _has_attributes(kind: type) -> bool:
    return kind.__dictoffset__ != 0 or hasattr(kind, "__slots__")


def _whole(target: Any) -> Any:
    if type(target).__hash__ not in (None, object.__hash__) and not isinstance(target, jax.Array):
        return target
    try:
        return Same(target)
    except TypeError:
        return target if type(target).__hash__ is not None else object()
