"""The models that people write, with data that begins at zero, to be fitted from rough starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, sqrt, tanh
from numpy import linspace

DOSES = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100], 3)

# The curve, its places and its true parameters, which are all positive.
# fmt: off
MODELS = {
    "decay": (lambda p, t: p[0] * exp(-p[1] * t) + p[2], linspace(0, 20, 30), [80, 0.3, 5]),
    "lifetime": (lambda p, t: p[0] * exp(-t / p[1]) + p[2], linspace(0, 50, 40), [900, 12, 40]),
    "rise": (lambda p, t: p[0] * (1 - exp(-p[1] * t)) + p[2], linspace(0, 40, 25), [300, 0.08, 20]),
    "two decays": (lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t),
        linspace(0, 10, 60), [6, 2.5, 3, 0.25]),
    "stretched decay": (lambda p, t: p[0] * exp(-((t / p[1]) ** p[2])),
        linspace(0, 20, 40), [12, 4, 0.7]),
    "dose response": (lambda p, t: p[0] + (p[1] - p[0]) / (1 + (t / p[2]) ** p[3]),
        DOSES, [5, 100, 2.5, 0.7]),
    "Hill": (lambda p, t: p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2]), DOSES, [60, 4, 1.6]),
    "Michaelis-Menten": (lambda p, t: p[0] * t / (p[1] + t), linspace(0, 80, 20), [210, 9]),
    "substrate inhibition": (lambda p, t: p[0] * t / (p[1] + t + t * t / p[2]),
        linspace(0, 60, 30), [40, 3, 25]),
    "logistic": (lambda p, t: p[0] / (1 + exp(-p[1] * (t - p[2]))),
        linspace(0, 24, 25), [150, 0.5, 10]),
    "Gompertz": (lambda p, t: p[0] * exp(-p[1] * exp(-p[2] * t)),
        linspace(0, 30, 30), [70, 5, 0.25]),
    "von Bertalanffy": (lambda p, t: p[0] * (1 - exp(-p[1] * (t + p[2]))),
        linspace(0, 15, 30), [85, 0.3, 0.6]),
    "Weibull": (lambda p, t: p[0] * (1 - exp(-((t / p[1]) ** p[2]))),
        linspace(0, 12, 25), [95, 5, 1.8]),
    "power law": (lambda p, t: p[0] * t ** p[1] + p[2], linspace(0, 50, 26), [3, 0.6, 2]),
    "logarithm": (lambda p, t: p[0] * log(1 + p[1] * t), linspace(0, 100, 30), [14, 0.2]),
    "Gaussian": (lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3],
        linspace(0, 10, 60), [25, 4, 1.2, 3]),
    "Lorentzian": (lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        linspace(0, 8, 60), [50, 3, 0.6, 4]),
    "quadrature": (lambda p, t: sqrt(p[0] ** 2 + (p[1] * t) ** 2), linspace(0, 10, 30), [1.5, 0.4]),
    "absorption": (lambda p, t: p[0] * (exp(-p[1] * t) - exp(-(p[1] + p[2]) * t)),
        linspace(0, 24, 25), [18, 0.12, 1.1]),
    "saturation": (lambda p, t: p[0] * tanh(t / p[1]), linspace(0, 500, 25), [22, 130]),
    "Ricker": (lambda p, t: p[0] * t * exp(-p[1] * t), linspace(0, 200, 30), [4, 0.02]),
    "diffusion": (lambda p, t: p[0] / (1 + t / p[1]) + p[2], linspace(0, 2, 50), [0.4, 0.15, 1]),
}
# fmt: on


class Runs(NamedTuple):
    """One model with fresh noise in each lane. The first lanes start from ones."""

    residuals: Callable
    starts: np.ndarray
    seen: np.ndarray
    truth: np.ndarray


def runs(name: str, lanes: int) -> Runs:
    (curve, places, truth), rng = MODELS[name], np.random.default_rng(list(MODELS).index(name))
    clean = np.asarray(jax.jit(curve)(jnp.array(truth, float), places), float)
    seen = clean + 0.03 * clean.std() * rng.normal(size=(lanes, len(clean)))
    starts = truth * 10 ** rng.uniform(-1, 1, (lanes, len(truth)))
    starts[: lanes // 8] = 1
    return Runs(
        lambda p, y: curve(p, jnp.array(places, p.dtype)) - y, starts, seen, np.array(truth, float)
    )
