"""Networks of a few hundred weights that solve a differential equation or fit a function."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

WIDTH = 16


class Fit(NamedTuple):
    """`residual(u, point)` is zero where u solves the problem. u must match `exact` at `known`."""

    name: str
    exact: Callable
    residual: Callable | None
    known: np.ndarray

    @property
    def sizes(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise((self.known.shape[1], WIDTH, WIDTH, 1)))

    def start(self, seed: int) -> jax.Array:
        rng = np.random.default_rng(seed)
        parts = (
            np.r_[rng.normal(size=a * b) / a**0.5, 0.1 * rng.normal(size=b)] for a, b in self.sizes
        )
        return jnp.asarray(np.concatenate(list(parts)))

    def network(self, weights: jax.Array) -> Callable:
        def u(point: jax.Array) -> jax.Array:
            rest = weights
            for a, b in self.sizes:
                matrix, bias, rest = jnp.split(rest, [a * b, a * b + b])
                point = point @ matrix.reshape(a, b) + bias
                point = jnp.tanh(point) if b > 1 else point[0]
            return point

        return u

    def loss(self, weights: jax.Array) -> jax.Array:
        u, dimension = self.network(weights), self.known.shape[1]
        total = jnp.mean(jax.vmap(lambda p: u(p) - self.exact(p))(jnp.array(self.known)) ** 2)
        if self.residual is None:
            return total
        points = jnp.array(_inside(dimension, 128 * dimension))
        return total + jnp.mean(jax.vmap(lambda p: self.residual(u, p))(points) ** 2)

    def error(self, weights: jax.Array) -> jax.Array:
        """The relative error of the solution, at points that the loss does not use."""
        points = np.random.default_rng(1).uniform(-1, 1, (2000, self.known.shape[1]))
        found, exact = (jax.vmap(f)(points) for f in (self.network(weights), self.exact))
        return jnp.linalg.norm(found - exact) / jnp.linalg.norm(exact)


def _inside(dimension: int, count: int) -> np.ndarray:
    return 2 * qmc.Sobol(dimension, seed=0).random(count) - 1


def _along(u: Callable, axis: int) -> Callable:
    return lambda p: jax.jvp(u, (p,), (jnp.zeros_like(p).at[axis].set(1),))[1]


def _second(u: Callable, axis: int) -> Callable:
    return _along(_along(u, axis), axis)


def _waves(p):
    return jnp.sin(np.pi * p[0]) + 0.3 * jnp.sin(3 * np.pi * p[0])


def _front(p):
    return 0.3 - 0.7 * jnp.tanh(3.5 * (p[0] - 0.3 * p[1]))


def _burgers(u, p):
    return _along(u, 1)(p) + u(p) * _along(u, 0)(p) - 0.1 * _second(u, 0)(p)


def _cooling(p):
    return jnp.exp(-0.05 * np.pi**2 * (p[1] + 1)) * jnp.sin(np.pi * p[0])


def _hills(p):
    return jnp.exp(-4 * jnp.sum((p - 0.3) ** 2)) + 0.5 * jnp.sin(3 * p[0] * p[1] - p[1])


_LINE, _ONES = np.linspace(-1, 1, 24), np.ones(24)
_EDGES = np.r_[np.c_[_LINE, -_ONES], np.c_[-_ONES, _LINE], np.c_[_ONES, _LINE]]

DEVELOPMENT = [
    Fit("Poisson", _waves, lambda u, p: _second(u, 0)(p) - _second(_waves, 0)(p), np.c_[[-1.0, 1]]),
    Fit("Burgers", _front, _burgers, _EDGES),
    Fit("A chirp", lambda p: jnp.sin(4 * (p[0] + 1) ** 2), None, _inside(1, 512)),
]
HELD_OUT = [
    Fit("Heat", _cooling, lambda u, p: _along(u, 1)(p) - 0.05 * _second(u, 0)(p), _EDGES),
    Fit("A surface", _hills, None, _inside(2, 512)),
]
