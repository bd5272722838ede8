"""Small curve fits, with their parameters in the units of the laboratory and generated data.

Several have the form, and about the parameters, of a problem in NIST's reference data for
nonlinear regression. Most lie in a narrow valley.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp, polyval
from numpy import geomspace, linspace


class Model(NamedTuple):
    curve: Callable
    places: np.ndarray
    truth: list[float]
    noise: float  # Over the spread of the curve.
    doubt: Any  # The spread of the logarithms of the starts.


def _rational(p: jax.Array, t: jax.Array) -> jax.Array:
    top, bottom = jnp.split(p, [len(p) // 2 + 1])
    return polyval(top[::-1], t) / (1 + t * polyval(bottom[::-1], t))


def _decays(p: jax.Array, t: jax.Array) -> jax.Array:
    return exp(-t[:, None] * p[1::2]) @ p[::2]


# fmt: off
MODELS = {
    "adsorption": Model(lambda p, t: p[0] * (1 - exp(-p[1] * t)),
        linspace(77, 760, 14), [239, 5.5e-4], 0.005, 0.5),
    "enzyme": Model(lambda p, t: p[0] * t / (p[1] + t),
        geomspace(1e-6, 1e-3, 20), [2e4, 5e-5], 0.02, 0.5),
    "reaction rate": Model(lambda p, t: p[0] * exp(-p[1] / (8.314 * t)),
        linspace(300, 400, 20), [1e7, 5e4], 0.01, [1, 0.1]),
    "population": Model(lambda p, t: p[0] / (1 + exp(-p[1] * (t - p[2]))),
        linspace(1900, 2015, 24), [3e8, 0.04, 1960], 0.02, [0.4, 0.4, 0.005]),
    "spectral line": Model(lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
        linspace(6.4e-7, 6.7e-7, 80), [4e4, 6.56e-7, 3e-9, 1200], 0.03, [0.3, 0.001, 0.3, 0.3]),
    "fluorescence": Model(lambda p, t: p[0] * exp(-t / p[1]) + p[2] * exp(-t / p[3]),
        linspace(0, 2e-8, 100), [5e3, 1e-9, 1e3, 6e-9], 0.01, 0.3),
    "power law": Model(lambda p, t: p[0] * t ** -p[1] + p[2],
        geomspace(1e6, 1e10, 20), [400, 0.3, 1.7], 0.01, 0.3),
    "thermistor": Model(lambda p, t: p[0] * exp(p[1] / (t + p[2])),
        linspace(50, 125, 16), [5.6e-3, 6181, 345], 0.001, [0.7, 0.2, 0.2]),
    "magnetisation": Model(lambda p, t: p[0] * (p[1] + t) ** (-1 / p[2]),
        linspace(7, 13, 100), [-2523, 46.7, 0.93], 0.003, 0.15),
    "inhibition": Model(lambda p, t: p[0] * (t * t + t * p[1]) / (t * t + t * p[2] + p[3]),
        geomspace(0.06, 4, 11), [0.19, 0.19, 0.12, 0.136], 0.05, 0.5),
    "rise and fall": Model(lambda p, t: p[0] + _decays(p[1:], t),
        linspace(0, 320, 33), [0.375, 1.94, 0.0129, -1.46, 0.0221], 0.01, 0.15),
    "thermal expansion": Model(_rational,
        linspace(15, 850, 120), [1.08, -0.123, 4.09e-3, -1.43e-6, -5.76e-3, 2.4e-4, -1.23e-7],
        0.015, 0.1),
    "line width": Model(_rational,
        linspace(10, 370, 100), [1.67, -0.139, 2.6e-3, -1.72e-3, 2.17e-5], 0.005, 0.2),
    "growth": Model(lambda p, t: p[0] / (1 + exp(p[1] - p[2] * t)) ** (1 / p[3]),
        linspace(1, 15, 15), [700, 5.3, 0.76, 1.28], 0.05, 0.3),
    "three decays": Model(_decays,
        linspace(0, 1.15, 24), [0.095, 1, 0.86, 3, 1.56, 5], 0.001, 0.3),
    "load cell": Model(lambda p, t: polyval(p[::-1], t),
        linspace(1.5e5, 3e6, 40), [6.7e-4, 7.3e-7, -3.2e-15], 0.001, 1),
    "trend in years": Model(lambda p, t: polyval(p[::-1], t),
        linspace(1950, 2020, 71), [3.9e4, -40, 0.0103], 0.05, 1),
    "vapour pressure": Model(lambda p, t: p[0] - p[1] / (t + p[2]),
        linspace(280, 370, 20), [23.2, 3816, -46], 0.001, 0.2),
    "diode": Model(lambda p, t: p[0] * (exp(t / p[1]) - 1),
        linspace(0.4, 0.7, 20), [1e-9, 0.045], 0.01, [1, 0.1]),
    "dose response": Model(lambda p, t: p[0] + p[1] / (1 + (p[2] / t) ** p[3]),
        geomspace(1e-10, 1e-5, 24), [200, 5e4, 3e-8, 1.2], 0.03, 0.3),
}
# fmt: on


class Fit(NamedTuple):
    loss: Callable
    places: np.ndarray
    seen: np.ndarray
    starts: np.ndarray
    errors: Callable
    slopes: Callable

    @classmethod
    def of(cls, name: str, seed: int) -> "Fit":
        (curve, places, truth, noise, doubt), rng = MODELS[name], np.random.default_rng(seed)
        with jax.enable_x64(True):
            clean = np.asarray(curve(jnp.array(truth), jnp.array(places)))
        seen = clean + noise * clean.std() * rng.normal(size=len(clean))
        starts = truth * np.exp(np.multiply(doubt, rng.normal(size=(6, len(truth)))))

        def errors(p: jax.Array, places: jax.Array, seen: jax.Array) -> jax.Array:
            return curve(p, places) - seen

        def loss(*args: jax.Array) -> jax.Array:
            return jnp.sum(errors(*args) ** 2)

        return cls(loss, places, seen, starts, jax.jit(errors), jax.jit(jax.jacfwd(errors)))

    def data(self) -> tuple[jax.Array, jax.Array]:
        """In the precision that JAX is set to."""
        return jnp.array(self.places.copy()), jnp.array(self.seen.copy())

    def excess(self, x: Any) -> float:
        """How far f lies above where SciPy's least squares goes from x, as a share of that."""
        with jax.enable_x64(True):
            x, data = np.asarray(x, float), self.data()
            with np.errstate(all="ignore"):
                best = scipy.optimize.least_squares(
                    lambda p: np.array(self.errors(p, *data)),
                    x,
                    lambda p: np.nan_to_num(np.array(self.slopes(p, *data)), posinf=0, neginf=0),
                    x_scale="jac",
                    max_nfev=300,
                )
            return float(self.loss(x, *data) / (2 * best.cost) - 1)
