"""Telling whether a Python object has changed, without keeping it alive."""

import collections
import contextlib
import enum
import functools
import hashlib
import inspect
import types
import weakref
from typing import Any

import jax
import numpy as np

_VALUES = (type(None), bool, int, str, bytes, range)
_SEQUENCES = (list, tuple, set, frozenset, bytearray, collections.deque)
# `_parts` can read all that these hold.
_READABLE = (dict, collections.OrderedDict, functools.partial, types.SimpleNamespace, *_SEQUENCES)
# What a function closes over is read once, as under `jax.jit`.
_READ_ONCE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, type, enum.Enum)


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
    # Equal hashable objects share a key, unless they hold arrays, which the key would keep alive.
    with contextlib.suppress(LookupError, RecursionError):
        seen: dict = {}
        key = _is_value(target) and _fingerprint(target, seen)
        if key and not any(isinstance(part, np.ndarray | jax.Array) for _, part in seen.values()):
            return key
    return _weakly(target)


def fingerprint(target: Any) -> Any:
    """Equal for two objects only if all that can be reached through their attributes surely is."""
    try:
        return _fingerprint(target, {})
    except (LookupError, RecursionError):
        return object()


def _fingerprint(target: Any, seen: dict[int, tuple[int, Any]]) -> Any:
    kind = type(target)
    if kind in _VALUES:
        return kind, target
    if isinstance(target, float | complex | np.generic):
        return kind, repr(target)  # NaN does not equal itself.
    if id(target) in seen:
        return seen[id(target)][0]
    seen[id(target)] = len(seen), target
    if isinstance(target, (*_READ_ONCE, jax.Array)) or _belongs_to_a_library(target):
        return _weakly(target, target)
    if kind is np.ndarray and not target.dtype.hasobject:
        digest = hashlib.sha1(target.tobytes(), usedforsecurity=False).digest()
        return target.shape, target.dtype, digest
    if (parts := _parts(target)) is not None:
        return kind, *(_fingerprint(part, seen) for part in parts)
    if _is_value(target):
        with contextlib.suppress(TypeError):  # A read-only view is hashable only if its source is.
            return hash(target), target
    raise LookupError("it keeps state that cannot be read")


def _parts(target: Any) -> list | None:
    """All that it holds, read without running any code of the user's."""
    kind = type(target)
    if isinstance(target, types.MethodType):
        return [target.__func__, target.__self__]
    makers = (vars(base).get("__new__") for base in kind.__mro__[:-1] if base not in _READABLE)
    has_attributes = kind.__dictoffset__ != 0 or hasattr(kind, "__slots__")
    if any(map(inspect.isbuiltin, makers)) or not (has_attributes or isinstance(target, _READABLE)):
        return None
    parts = [object.__getstate__(target) if has_attributes else None]  # The dictionary and slots.
    if isinstance(target, functools.partial):
        return [*parts, target.func, target.args, target.keywords]
    if isinstance(target, dict):
        return [*parts, *target.items()]
    return [*parts, *target] if isinstance(target, _SEQUENCES) else parts


def _belongs_to_a_library(target: Any) -> bool:
    """A function that a library has wrapped, such as `jax.nn.relu`, or a device or a logger."""
    package = type(target).__module__.partition(".")[0]
    wraps = package in ("jax", "numpy", "functools") and callable(target)
    wraps = wraps and hasattr(target, "__name__") and not isinstance(target, functools.partial)
    return wraps or package in ("jaxlib", "logging")


def _is_value(target: Any) -> bool:
    return type(target).__hash__ not in (None, object.__hash__)


def _weakly(target: Any, otherwise: Any = None) -> Any:
    try:
        return Same(target)
    except TypeError:
        return type(target) if otherwise is None else otherwise
