"""Pieces of the solver, compiled once for each set of options, and called from the host."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._jax import fingerprints, staging
from tbb_jax._minimize import building, options


@dataclasses.dataclass(frozen=True)
class _Layout:
    """What a compilation depends on, besides the shapes."""

    structure: Any
    contents: Any
    objects: list = dataclasses.field(compare=False)


def caller(keywords: dict[str, Any], x0: np.ndarray) -> Callable[..., Any]:
    """`call(piece, state, x, *more)` gives `piece(method, state, x, *more)`, using up `state`."""
    with _in_float64():
        settings, functions = options.check(_nothing, keywords | {"value_and_grad": True})
        box = options.check_problem(functions, keywords["bounds"], x0, ())
        leaves, structure = jax.tree.flatten((settings, box, functions))
        numbers = [jnp.asarray(leaf) if staging.is_numeric(leaf) else None for leaf in leaves]
    objects = [leaf for leaf in leaves if not staging.is_numeric(leaf)]
    layout = _Layout(structure, fingerprints.fingerprint(objects), objects)

    def call(piece: Callable, state: Any, x: Any, *more: Any) -> Any:
        with _in_float64():
            return _compiled(piece, layout, numbers, state, x, *more)

    return call


def _in_float64() -> Any:
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(True)


def _nothing(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x.sum(), x


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def _compiled(
    piece: Callable, layout: _Layout, numbers: list, state: Any, x: Any, *more: Any
) -> Any:
    objects = iter(layout.objects)
    leaves = [next(objects) if number is None else number for number in numbers]
    settings, box, functions = layout.structure.unflatten(leaves)
    return piece(building.trace(settings, box, x, functions, None, ()).method, state, x, *more)
