"""The nonlinear functions by name: plain, or set up as in the paper's experiments."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax import _checks as checks
from tbb_jax._jax import tree
from tbb_jax.problems._nonlinear import GALLERY, Function
from tbb_jax.problems._types import Problem

_SCALED = {"extended_powell", "generalized_rosenbrock", "generalized_white_holst"}
_SEVERAL_MINIMA = {
    "broyden_tridiagonal",
    "extended_freudenstein_roth",
    "generalized_tridiagonal_2",
    "griewank",
    "trigonometric",
}

NONLINEAR: tuple[str, ...] = tuple(GALLERY)

# The 21 in the paper's profiles and tables. On the others, rules reach different minima.
PROFILED: tuple[str, ...] = tuple(name for name in NONLINEAR if name not in _SEVERAL_MINIMA)


def get(name: str, n: int = 100) -> Problem:
    """A function of `NONLINEAR` in n variables, unscaled, with its usual start.

    >>> problem = get("diagonal_4", n=2)
    >>> print(problem.x0, problem.fun(problem.x0))
    [1. 1.] 50.5
    """
    entry = GALLERY[checks.choice("problem", name, NONLINEAR)]
    n = checks.integer("n", n, least=max(2, entry.block))
    if n % entry.block:
        raise ValueError(f"{name} needs n to be a multiple of {entry.block}, got {n}")
    return Problem(name, entry.fun, jnp.asarray(entry.start(n), float))


def paper_setup(name: str, n: int = 100, start: float = 1) -> Problem:
    """A function of `NONLINEAR` as the paper runs it, from `start` times its usual start.

    The first step is 1 and the uphill step is Raydan's. `extended_powell`, `generalized_rosenbrock`
    and `generalized_white_holst` are divided by their gradient norm at the start.

    >>> paper_setup("hager", start=5)
    Problem(name='hager from 5·x0', options={'initial_stepsize': 1.0, 'uphill': 'raydan'})
    """
    plain, start = get(name, n), checks.real("start", start, "(-inf, inf)")
    problem = Problem(
        name if start == 1 else f"{name} from {start:g}·x0",
        plain.fun,
        start * plain.x0,
        options={"initial_stepsize": 1.0, "uphill": "raydan"},
    )
    if name not in _SCALED:
        return problem
    divisor = _gradient_norm(plain.fun, problem.x0)
    return dataclasses.replace(problem, fun=_divided(plain.fun), args=(divisor,))


@functools.partial(jax.jit, static_argnums=0)
def _gradient_norm(fun: Function, x: jax.Array) -> jax.Array:
    return tree.norm(jax.grad(fun)(x))


@functools.cache  # One function for all starts, so that they share a compilation.
def _divided(fun: Function) -> Callable[[jax.Array, jax.Array], jax.Array]:
    return lambda x, divisor: fun(x) / divisor
