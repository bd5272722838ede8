"""Problems in the units in which people record them."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model

from benchmarks.measuring.timing import Case


def in_units(case: Case, decades: float, seed: int = 0) -> tuple[Case, np.ndarray]:
    """The same problem in v = x/unit, with each unit drawn at random. Also returns the units."""
    units = 10 ** np.random.default_rng(seed).uniform(-decades / 2, decades / 2, case.x0.shape)
    args = (jnp.asarray(units), *case.args)
    return case._replace(fun=_rescaled(case.fun), x0=case.x0 / args[0], args=args), units


@functools.cache
def _rescaled(fun: Callable) -> Callable:
    return lambda v, units, *args: fun(units * v, *args)


def houses(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Area, rooms, year, income and a 0/1 column, and the prices."""
    columns = [rng.normal(1800, 500, 300), rng.integers(1, 6, 300), rng.integers(1950, 2020, 300)]
    X = np.column_stack([*columns, rng.normal(60_000, 20_000, 300), rng.integers(0, 2, 300)])
    return X, X @ [120, 8000, 500, 1.5, 15_000] - 900_000 + rng.normal(0, 10_000, 300)


def odd_column(rng: np.random.Generator, factor: float, shift: float) -> tuple[np.ndarray, ...]:
    X = rng.normal(size=(100, 8))
    y = X @ rng.normal(size=8) + 1 + 0.3 * rng.normal(size=100)
    X[:, 0] = factor * X[:, 0] + shift
    return X, y


def lassos() -> dict[str, tuple[np.ndarray, np.ndarray, float]]:
    """Features, targets and the weight of the penalty."""
    rng = np.random.default_rng(0)
    wine, cancer = datasets.load_wine().data, datasets.load_breast_cancer().data
    return {
        "houses": (*houses(rng), 500.0),
        "a column times 1e6": (*odd_column(rng, 1e6, 0), 0.05),
        "a column plus 2000": (*odd_column(rng, 1, 2000), 0.05),
        "diabetes": (*datasets.load_diabetes(return_X_y=True, scaled=False), 1.0),
        "wine": (wine[:, 1:], wine[:, 0], 0.01),
        "breast cancer": (cancer[:, 2:], cancer[:, 1], 0.01),
    }


def squares(w, X, y):
    """Half the mean square, where the last entry of w is the intercept."""
    return jnp.mean((X @ w[:-1] + w[-1] - y) ** 2) / 2


def excess(w: np.ndarray, X: np.ndarray, y: np.ndarray, weight: float) -> float:
    """By what share the lasso's objective at w lies above that of scikit-learn's answer."""

    def objective(w: np.ndarray) -> float:
        return np.mean((X @ w[:-1] + w[-1] - y) ** 2) / 2 + weight * np.abs(w[:-1]).sum()

    model = linear_model.LinearRegression(tol=0)
    if weight:
        model = linear_model.Lasso(weight, tol=1e-12, max_iter=10**7)
    model.fit(X, y)
    return objective(np.asarray(w, float)) / objective(np.r_[model.coef_, model.intercept_]) - 1
