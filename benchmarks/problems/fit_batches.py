"""One curve for each of thousands of pixels, wells or spectra, all fitted from one start."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.numpy import cos, exp
from jax.scipy.special import erf


class Batch(NamedTuple):
    name: str
    residuals: Callable
    x0: np.ndarray
    places: np.ndarray
    seen: np.ndarray  # A row for each lane.


def _peaks(p, t):
    return sum(p[k] * exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in (0, 3)) + p[6] + p[7] * t


def _spot(p, t):
    """A Gaussian on a square of pixels."""
    squares = (t[:, None] - p[1]) ** 2 + (t[None] - p[2]) ** 2
    return (p[0] * exp(-squares / (2 * p[3] ** 2)) + p[4]).ravel()


def _tilted_spot(p, t):
    u, v = (t[:, None] - p[1]) / p[3], (t[None] - p[2]) / p[4]
    return (p[0] * exp(-(u**2 + v**2) / 2 + p[5] * u * v) + p[6]).ravel()


def _integrated_spot(p, t):
    u, v = (erf((t + 0.5 - c) / p[3]) - erf((t - 0.5 - c) / p[3]) for c in (p[1], p[2]))
    return (p[0] * u[:, None] * v[None] / 4 + p[4]).ravel()


# The curve, the ends and number of its places, the usual parameters, their spread, and the noise.
# fmt: off
MODELS = {
    "decay": (lambda p, t: p[0] * exp(-t / p[1]) + p[2],
        (0, 2e-8, 64), [5e3, 4e-9, 200], 0.3, 50),
    "dose response": (lambda p, t: p[0] + p[1] / (1 + exp(p[3] * (p[2] - t))),
        (-10, -4, 16), [200, 5e4, -7, 2.5], [0.3, 0.3, 0.05, 0.2], 800),
    "damped wave": (lambda p, t: p[0] * exp(-p[1] * t) * cos(p[2] * t + p[3]) + p[4],
        (0, 6, 64), [2, 0.4, 3, 0.5, 0.3], [0.2, 0.2, 0.04, 0.2, 0.3], 0.05),
    "two peaks": (_peaks,
        (500, 700, 128), [900, 570, 15, 500, 625, 20, 100, 0.1],
        [0.2, 0.005, 0.15, 0.2, 0.005, 0.15, 0.2, 0.3], 10),
    "spot": (_spot, (0, 8, 9), [300, 4, 4, 1.3, 20], [0.3, 0.1, 0.1, 0.1, 0.3], 6),
    "tilted spot": (_tilted_spot,
        (0, 14, 15), [300, 7, 7, 2.2, 1.6, 0.3, 20], [0.3, 0.08, 0.08, 0.1, 0.1, 0.2, 0.3], 6),
    "integrated spot": (_integrated_spot,
        (0, 6, 7), [3000, 3, 3, 1.6, 20], [0.3, 0.1, 0.1, 0.1, 0.3], 6),
}
# fmt: on


def batch(name: str, lanes: int, denser: int = 1) -> Batch:
    curve, (first, last, count), usual, spread, noise = MODELS[name]
    rng, places = np.random.default_rng(0), np.linspace(first, last, denser * count)
    truth = usual * np.exp(np.multiply(spread, rng.normal(size=(lanes, len(usual)))))
    clean = np.asarray(jax.vmap(curve, (0, None))(truth, places))
    seen = clean + noise * rng.normal(size=clean.shape)
    return Batch(name, lambda p, t, y: curve(p, t) - y, np.array(usual, float), places, seen)
