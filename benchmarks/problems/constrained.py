"""Batches of problems with constraints, in the units of their trades."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    """lower ≤ constraint(x, *args) ≤ upper. In a batch, each of `args` has a row for each lane."""

    name: str
    fun: Callable
    constraint: Callable
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    args: tuple = ()
    bounds: Any = None


def portfolio(lanes: int, assets: int = 30) -> Problem:
    """The least variance for a given return, with no short sales and a cap on each sector."""
    rng = np.random.default_rng(0)
    loadings = 0.1 * rng.normal(0.5, 1, (lanes, assets, 3))
    own, returns = rng.uniform(0.01, 0.06, (lanes, assets)), rng.normal(0.06, 0.03, (lanes, assets))

    def variance(w, loadings, own, returns):
        return jnp.sum((w @ loadings) ** 2) + own @ w**2

    def totals(w, loadings, own, returns):
        return jnp.r_[w.sum(), returns @ w, w.reshape(5, -1).sum(axis=1)]

    limits = np.r_[1, 0.075, np.full(5, -np.inf)], np.r_[1, np.inf, np.full(5, 0.25)]
    x0, args = np.full(assets, 1 / assets), (loadings, own, returns)
    return Problem("Portfolio", variance, totals, *limits, x0, args, (0.0, np.inf))


def path(lanes: int, points: int = 20) -> Problem:
    """The shortest way across 100 metres that keeps clear of a round obstacle."""
    rng, ends = np.random.default_rng(0), np.array([[0.0, 0.0], [100.0, 0.0]])
    centres = np.c_[rng.uniform(35, 65, lanes), rng.uniform(2, 8, lanes)]

    def effort(x, centre, radius):
        return jnp.sum(jnp.diff(jnp.vstack([ends[0], x.reshape(-1, 2), ends[1]]), axis=0) ** 2)

    def clearance(x, centre, radius):
        return jnp.sum((x.reshape(-1, 2) - centre) ** 2, axis=1) - radius**2

    x0, args = np.linspace(*ends, points + 2)[1:-1].ravel(), (centres, rng.uniform(10, 20, lanes))
    return Problem("Path", effort, clearance, np.zeros(points), np.full(points, np.inf), x0, args)


def beam(lanes: int, parts: int = 5) -> Problem:
    """The steel cantilever of least volume, within a stress, a sag and a ratio of sides. In SI."""
    rng, modulus, outer = np.random.default_rng(0), 2e11, np.arange(parts, 0, -1) / parts

    def volume(x, load, length):
        return x[:parts] @ x[parts:] * length / parts

    def demands(x, load, length):
        width, height = x[:parts], x[parts:]
        stress = 6 * load * length * outer / (width * height**2)
        shares = (outer**3 - (outer - 1 / parts) ** 3) / (width * height**3)
        return jnp.r_[stress, 4 * load * length**3 / modulus * shares.sum(), height - 10 * width]

    upper = np.r_[np.full(parts, 1.4e8), 2e-4, np.zeros(parts)]
    args = rng.uniform(20, 80, lanes), rng.uniform(0.03, 0.08, lanes)
    x0 = np.r_[np.full(parts, 2e-3), np.full(parts, 1e-2)]
    return Problem("Beam", volume, demands, upper - np.inf, upper, x0, args, (1e-4, 0.05))


def controller(lanes: int, steps: int = 20) -> Problem:
    """The gentlest forces that park a cart with drag in ten seconds, under a speed limit."""
    rng, dt = np.random.default_rng(0), 10 / steps
    kept = np.tril(0.95 ** np.subtract.outer(np.arange(steps), np.arange(steps)))

    def effort(forces, mass, distance):
        return forces @ forces + 4 * jnp.sum(jnp.diff(forces) ** 2)

    def motion(forces, mass, distance):
        speeds = dt * kept @ forces / mass
        return jnp.r_[speeds, dt * speeds.sum() - distance]

    lower, upper = np.r_[np.full(steps - 1, -np.inf), 0, 0], np.r_[np.full(steps - 1, 5.0), 0, 0]
    args = rng.uniform(800, 1500, lanes), rng.uniform(25, 38, lanes)
    return Problem("Controller", effort, motion, lower, upper, np.zeros(steps), args, (-5e3, 5e3))


BATCHES = portfolio, path, beam, controller


def membrane(side: int) -> Problem:
    """A loaded membrane on a square grid, whose slope may nowhere exceed one."""
    spacing = 1 / (side + 1)

    def squared_slopes(x):
        u = jnp.pad(x.reshape(side, side), 1)
        across, along = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return ((across**2 + along**2) / spacing**2).ravel()

    def energy(x):
        return spacing**2 * (squared_slopes(x).sum() / 2 - 5 * x.sum())

    upper = np.ones((side + 1) ** 2)
    return Problem("Membrane", energy, squared_slopes, upper - np.inf, upper, np.zeros(side**2))
