"""The paper's 26 nonlinear functions, from the collections of Andrei, Moré et al. and Raydan.

Sums of squares carry a factor ½, as in the paper's experiments. That matters to the cotangent
rules, which depend on the scale of f.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Function = Callable[[jax.Array], jax.Array]


class Entry(NamedTuple):
    fun: Function
    start: Callable[[int], ArrayLike]
    block: int  # n must be a multiple of this.


GALLERY: dict[str, Entry] = {}


def _starts_at(
    start: float | tuple[float, ...] | Callable[[int], ArrayLike], block: int = 1
) -> Callable[[Function], Function]:
    """Enter a function in the gallery. A number or a pattern is repeated to length n."""

    def register(fun: Function) -> Function:
        GALLERY[fun.__name__] = Entry(
            fun, start if callable(start) else lambda n: np.resize(start, n), block
        )
        return fun

    return register


def _squares(*residuals: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(sum(residual**2 for residual in residuals))


def _index(x: jax.Array) -> jax.Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def _blocks(x: jax.Array, size: int = 2) -> tuple[jax.Array, ...]:
    return jnp.unstack(x.reshape(-1, size), axis=1)


def _before_and_after(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def _valley(u: jax.Array, v: jax.Array, power: int) -> jax.Array:
    return _squares(10 * (v - u**power), 1 - u)


def _tridiagonal_1(u: jax.Array, v: jax.Array) -> jax.Array:
    return _squares(u + v - 3, (u - v + 1) ** 2)


@_starts_at(-1)
def broyden_tridiagonal(x: jax.Array) -> jax.Array:
    before, after = _before_and_after(x)
    return _squares((3 - 2 * x) * x - before - 2 * after + 1)


@_starts_at(lambda n: np.full(n, 1 / n))
def diagonal_1(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - _index(x) * x)


@_starts_at(lambda n: 1 / np.arange(1, n + 1))
def diagonal_2(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - x / _index(x))


@_starts_at(1)
def diagonal_3(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - _index(x) * jnp.sin(x))


@_starts_at(1, block=2)
def diagonal_4(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _squares(u, 10 * v)


@_starts_at((1, 0.8), block=2)
def extended_beale(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _squares(1.5 - u * (1 - v), 2.25 - u * (1 - v**2), 2.625 - u * (1 - v**3))


@_starts_at((0.5, -2), block=2)
def extended_freudenstein_roth(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _squares(-13 + u + ((5 - v) * v - 2) * v, -29 + u + ((v + 1) * v - 14) * v)


@_starts_at(1, block=2)
def extended_himmelblau(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _squares(u**2 + v - 11, u + v**2 - 7)


@_starts_at((3, -1, 0, 1), block=4)
def extended_powell(x: jax.Array) -> jax.Array:
    a, b, c, d = _blocks(x, 4)
    return _squares(
        a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2
    )


@_starts_at((3, 0.1), block=2)
def extended_psc1(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _squares(u**2 + v**2 + u * v, jnp.sin(u), jnp.cos(v))


@_starts_at((-1.2, 1), block=2)
def extended_rosenbrock(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _valley(u, v, power=2)


@_starts_at(0.1, block=2)
def extended_tet(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return jnp.sum(jnp.exp(u + 3 * v - 0.1) + jnp.exp(u - 3 * v - 0.1) + jnp.exp(-u - 0.1))


@_starts_at(2, block=2)
def extended_tridiagonal_1(x: jax.Array) -> jax.Array:
    return _tridiagonal_1(*_blocks(x))


@_starts_at((-1.2, 1), block=2)
def extended_white_holst(x: jax.Array) -> jax.Array:
    u, v = _blocks(x)
    return _valley(u, v, power=3)


@_starts_at(0.01)
def full_hessian_fh1(x: jax.Array) -> jax.Array:
    return _squares(x[0] - 3) + _squares(x[0] - 3 - 2 * jnp.cumsum(x)[1:] ** 2)


@_starts_at(0.01)
def full_hessian_fh2(x: jax.Array) -> jax.Array:
    return _squares(x[0] - 5) + _squares(jnp.cumsum(x)[1:] - 1)


@_starts_at((-1.2, 1))
def generalized_rosenbrock(x: jax.Array) -> jax.Array:
    return _valley(x[:-1], x[1:], power=2)


@_starts_at(2)
def generalized_tridiagonal_1(x: jax.Array) -> jax.Array:
    return _tridiagonal_1(x[:-1], x[1:])


@_starts_at(-1)
def generalized_tridiagonal_2(x: jax.Array) -> jax.Array:
    before, after = _before_and_after(x)
    return _squares((5 - 3 * x - x**2) * x - before - 3 * after + 1)


@_starts_at((-1.2, 1))
def generalized_white_holst(x: jax.Array) -> jax.Array:
    return _valley(x[:-1], x[1:], power=3)


@_starts_at(1)
def griewank(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_index(x)))) + 1


@_starts_at(1)
def hager(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(_index(x)) * x)


@_starts_at(0.5)
def perturbed_quadratic(x: jax.Array) -> jax.Array:
    return jnp.sum(_index(x) * x**2) + jnp.sum(x) ** 2 / 100


@_starts_at(lambda n: np.arange(1, n + 1) / n)
def strictly_convex_1(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - x)


@_starts_at(1)
def strictly_convex_2(x: jax.Array) -> jax.Array:
    return jnp.sum(_index(x) * (jnp.exp(x) - x)) / 10


@_starts_at(lambda n: np.full(n, 1 / n))
def trigonometric(x: jax.Array) -> jax.Array:
    # 1 − cos x, without the cancellation that would leave float32 no digits.
    versine = 2 * jnp.sin(x / 2) ** 2
    return _squares(jnp.sum(versine) + _index(x) * versine - jnp.sin(x))
