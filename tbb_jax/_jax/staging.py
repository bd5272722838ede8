"""Passing functions through `jit` and custom derivative rules."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_NUMERIC = (float, int, complex, np.ndarray, np.number, np.bool_, jax.Array)

_jit_by_functions: dict[tuple[weakref.ref, ...], Callable[..., Any]] = {}


def call_compiled(function: Callable[..., T], *args: Any) -> T:
    """Call `function` under `jit`, tracing the numbers in `args` and keying on everything else.

    So a call with the same functions and strings but new arrays or numbers compiles nothing.
    """
    leaves, structure = jax.tree.flatten(args)
    numbers = [leaf if is_numeric(leaf) else None for leaf in leaves]
    keys = tuple(_as_key(a) if b is None else None for a, b in zip(leaves, numbers, strict=True))
    compiled = _jit_while_alive(tuple(key for key in keys if type(key) is weakref.ref))
    # Structures of different dataclasses can compare equal. Their hashes differ.
    return compiled(function, (structure, hash(structure)), keys, numbers)


def is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, _NUMERIC) and not isinstance(leaf, bool)


def _jit_while_alive(functions: tuple[weakref.ref, ...]) -> Callable[..., Any]:
    """A `jit` that goes when one of these does, with the data and tracers that they closed over."""
    if functions not in _jit_by_functions:
        _jit_by_functions[functions] = jax.jit(functools.partial(_call), static_argnums=(0, 1, 2))
        for function in functions:
            weakref.finalize(function(), _jit_by_functions.pop, functions, None)
    return _jit_by_functions[functions]


def _call(function: Callable[..., T], layout: tuple, keys: tuple, numbers: list) -> T:
    others = (key() if isinstance(key, weakref.ref | _ByIdentity) else key for key in keys)
    leaves = [b if a is None else a for a, b in zip(numbers, others, strict=True)]
    return function(*jax.tree.unflatten(layout[0], leaves))


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    value: Any

    def __call__(self) -> Any:
        return self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _as_key(leaf: Any) -> Any:
    try:
        hash(leaf)
        equals_only_itself = type(leaf).__hash__ is object.__hash__
        return weakref.ref(leaf) if callable(leaf) and equals_only_itself else leaf
    except TypeError:
        return _ByIdentity(leaf)


def hoist(function: Callable[[Any], Any], example: Any) -> tuple[jax.tree_util.Partial, Any]:
    """Trace `function` once, into a pytree whose leaves are the traced values that it closed over.

    Also returns the shapes of its output. `jax.closure_convert` leaves integer tracers in the
    closure, and they then leak out of a custom derivative rule.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    # From JAX 0.12 a jaxpr holds the values of its constants, unless they are declared anew.
    jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
    structure = jax.tree.structure(shapes)
    known = [None if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
    tracers = [c if isinstance(c, jax.core.Tracer) else None for c in traced.consts]

    def evaluate(tracers: list, x: Any) -> Any:
        consts = [b if a is None else a for a, b in zip(tracers, known, strict=True)]
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(x))
        )

    return jax.tree_util.Partial(evaluate, tracers), shapes
