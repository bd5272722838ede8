"""Passing functions through `jit` and custom derivative rules."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_NUMERIC = (float, int, complex, np.ndarray, np.number, np.bool_, jax.Array)


def call_compiled(function: Callable[..., T], *args: Any) -> T:
    """Call `function` under `jit`, tracing the numbers in `args` and keying on everything else.

    So a call with the same functions and strings but new arrays or numbers compiles nothing.
    """
    leaves, structure = jax.tree.flatten(args)
    numbers = [leaf if is_numeric(leaf) else None for leaf in leaves]
    others = [_hashable(a) if b is None else None for a, b in zip(leaves, numbers, strict=True)]
    # Structures of different dataclasses can compare equal. Their hashes differ.
    return _call(function, (structure, hash(structure)), tuple(others), numbers)


def is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, _NUMERIC) and not isinstance(leaf, bool)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _call(function: Callable[..., T], layout: tuple, others: tuple, numbers: list) -> T:
    others = tuple(other.value if isinstance(other, _ByIdentity) else other for other in others)
    leaves = [b if a is None else a for a, b in zip(numbers, others, strict=True)]
    return function(*jax.tree.unflatten(layout[0], leaves))


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


def hoist(function: Callable[[Any], Any], example: Any) -> tuple[jax.tree_util.Partial, Any]:
    """Trace `function` once, into a pytree whose leaves are the traced values that it closed over.

    Also returns the shapes of its output. `jax.closure_convert` leaves integer tracers in the
    closure, and they then leak out of a custom derivative rule.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    known = [None if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
    tracers = [c if isinstance(c, jax.core.Tracer) else None for c in traced.consts]

    def evaluate(tracers: list, x: Any) -> Any:
        consts = [b if a is None else a for a, b in zip(tracers, known, strict=True)]
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(x))
        )

    return jax.tree_util.Partial(evaluate, tracers), shapes
