"""Quadratic problems: three diagonal spectra, and the paper's set-up for any matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from tbb_jax import _checks as checks
from tbb_jax.problems._types import Quadratic


def _marchenko_pastur(n: int, rng: np.random.Generator) -> np.ndarray:
    """Quantiles of the law with ratio ½, mapped onto [1, 10³]."""
    low, high = (1 - 0.5**0.5) ** 2, (1 + 0.5**0.5) ** 2
    edges = np.linspace(low, high, 100_001)
    middles = (edges[1:] + edges[:-1]) / 2
    mass = np.cumsum(np.sqrt((high - middles) * (middles - low)) / middles)
    quantiles = np.interp((np.arange(n) + 0.5) / n, mass / mass[-1], edges[1:])
    return np.interp(quantiles, quantiles[[0, -1]], [1, 1e3])


def _geometric(n: int, rng: np.random.Generator) -> np.ndarray:
    return np.geomspace(1, 1e4, n)


def _two_clusters(n: int, rng: np.random.Generator) -> np.ndarray:
    u = np.concatenate([rng.uniform(0, 0.2, n // 2), rng.uniform(0.8, 1, n - n // 2)])
    return 1 + 999 * np.sort(u)


_SPECTRA = {"qp1": _marchenko_pastur, "qp2": _geometric, "qp3": _two_clusters}

QP: tuple[str, ...] = tuple(_SPECTRA)


def qp(name: str, n: int = 1000, seed: int = 0) -> Quadratic:
    """A diagonal problem in the style of QP1, QP2 or QP3 of di Serafino et al. (2018).

    The eigenvalues are Marchenko–Pastur quantiles on [1, 10³] for "qp1", geometric on [1, 10⁴] for
    "qp2", and in two clusters at the ends of [1, 10³] for "qp3". The solution and the start are
    random unit vectors. A run stops at ‖g‖ ≤ 1e-6, which needs float64, or after 1000 steps.

    >>> qp("qp2", n=5).A.diagonal().round().tolist()
    [1.0, 10.0, 100.0, 1000.0, 10000.0]
    """
    spectrum = _SPECTRA[checks.choice("quadratic problem", name, QP)]
    n, rng = checks.integer("n", n, least=2), np.random.default_rng(seed)
    A = scipy.sparse.diags_array(spectrum(n, rng), format="csr")
    solution, x0 = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, n)))
    options = {"initial_stepsize": 1.0, "tol": 0.0, "atol": 1e-6, "max_steps": 1000}
    return Quadratic(name, A, A @ solution, x0, options)


def from_matrix(A: Any, name: str = "matrix") -> Quadratic:
    """The paper's problem for a matrix: b = A·1, x0 = −10·1, and a first step of 1.

    >>> print(from_matrix(np.diag([1.0, 2.0, 3.0])).solve().x.round(2))
    [1. 1. 1.]
    """
    if np.ndim(A) != 2:
        raise ValueError(f"A must be a dense or sparse matrix, got shape {np.shape(A)}")
    ones = np.ones(np.shape(A)[1])
    return Quadratic(name, A, A @ ones, -10 * ones, {"initial_stepsize": 1.0})
