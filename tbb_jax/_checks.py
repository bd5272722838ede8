"""Argument checks. Values that JAX is tracing are unknown, and pass."""

import functools
import math
import numbers
import operator
from collections import Counter
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._jax.tracing import is_traced


def real(name: str, value: Any, interval: str = "[-inf, inf]", *, sweep: bool = False) -> Any:
    """Check a real number against an interval written like "(0, 1]".

    With `sweep`, an array of such numbers passes too, for a later `vmap`. A Python number comes
    back as a float, so that 1 and 1.0 share a compilation.
    """
    if type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool)):
        value = least = greatest = float(value)
    elif isinstance(value, jax.Array) and jnp.iscomplexobj(value) and _may_be_real(value):
        return real(name, value.real, interval, sweep=sweep)
    elif isinstance(value, jax.Array | np.ndarray) and not jnp.iscomplexobj(value):
        if value.ndim > 0 and not sweep:
            raise ValueError(f"{name} must be a scalar, got shape {value.shape}; sweep with vmap")
        if is_traced(value):
            return value
        known = np.asarray(value, dtype=float)
        least, greatest = known.min(initial=math.inf), known.max(initial=-math.inf)
    else:
        raise TypeError(f"{name} must be a real number in {interval}, got {value!r}")

    low, high = _ends(interval)
    above = least >= low if interval[0] == "[" else least > low
    below = greatest <= high if interval[-1] == "]" else greatest < high
    if not (above and below):
        raise ValueError(f"{name} must be in {interval}, got {value}")
    return value


@functools.cache
def _ends(interval: str) -> tuple[float, ...]:
    return tuple(map(float, interval[1:-1].split(",")))


def _may_be_real(value: jax.Array) -> bool:
    # `optax.inject_hyperparams` gives numbers the dtype of the parameters, even a complex one.
    return is_traced(value) or not np.asarray(value).imag.any()


def integer(name: str, value: Any, least: int) -> int:
    """Check an integer that must be known before tracing, such as a window length."""
    if type(value) is not int and is_traced(value):
        raise TypeError(f"{name} must be a static integer, but it is traced")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer of at least {least}, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {number}")
    return number


def pairs(name: str, value: Any) -> int | str:
    if isinstance(value, str):
        return choice(name, value, ("auto", "all"))
    return integer(name, value, least=0)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(options)}")
    return value


def function(name: str, value: Any, signature: str) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, got {type(value).__name__}")
    return value


def arguments(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(data,), got {type(args).__name__}")


def different_names(what: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"{what} must not be empty")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{what} must have different names, but {name!r} is there {count} times")
