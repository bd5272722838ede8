"""Likelihoods of generated data in raw units. Each returns one term for each observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy import special, stats


class Likelihood(NamedTuple):
    terms: Callable  # (x, *data)
    x0: np.ndarray
    data: tuple
    lower: np.ndarray | float = -np.inf


def logistic(w, X, y):
    return log_sigmoid((2 * y - 1) * (X @ w))


def _probit(w, X, y):
    return special.log_ndtr((2 * y - 1) * (X @ w))


def _poisson(w, X, y):
    return y * (X @ w) - jnp.exp(X @ w)


def negative_binomial(w, X, y):
    """The last variable is the logarithm of the size r."""
    r, log_mean = jnp.exp(w[-1]), X @ w[:-1]
    coefficient = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
    return coefficient + r * log_sigmoid(w[-1] - log_mean) + y * log_sigmoid(log_mean - w[-1])


def _normal(w, X, y):
    return stats.norm.logpdf(y, X @ w[:-1], w[-1])


def _weibull(p, hours, has_failed):
    z = p[0] * jnp.log(hours / p[1])
    return has_failed * (jnp.log(p[0] / hours) + z) - jnp.exp(z)


def _gamma(p, seconds):
    return stats.gamma.logpdf(seconds, p[0], scale=p[1])


def _student(p, returns):
    return stats.t.logpdf(returns, p[2], p[0], p[1])


def _peak(p, masses):
    """A share of the masses between 100 and 160 is in a narrow peak."""
    return jnp.log(p[0] * stats.norm.pdf(masses, p[1], p[2]) + (1 - p[0]) / 60)


def likelihoods(size: int = 500, seed: int = 0) -> dict[str, Likelihood]:
    rng = np.random.default_rng(seed)
    ages, incomes = rng.uniform(20, 70, size), rng.lognormal(10.5, 0.4, size)
    X = np.c_[np.ones(size), ages, incomes]
    score, zeros, tiny = X @ [-1.5, 0.03, 1e-5], np.zeros(3), 1e-12
    chosen = 1.0 * (score + rng.logistic(size=size) > 0)
    counts = 1.0 * rng.negative_binomial(3, 3 / (3 + np.exp(score + 1)))
    prices, hours = 1e5 * (score + 3 + rng.normal(0, 0.4, size)), 8e3 * rng.weibull(1.7, size)
    masses = np.where(rng.random(size) < 0.3, rng.normal(125, 2, size), rng.uniform(100, 160, size))
    censored, returns = (np.minimum(hours, 1e4), 1.0 * (hours < 1e4)), rng.standard_t(4, size) / 100
    return {
        "logistic": Likelihood(logistic, zeros, (X, chosen)),
        "probit": Likelihood(_probit, zeros, (X, chosen)),
        "Poisson": Likelihood(_poisson, zeros, (X, counts)),
        "negative binomial": Likelihood(negative_binomial, np.zeros(4), (X, counts)),
        "normal": Likelihood(_normal, np.r_[zeros, 1e5], (X, prices), np.r_[zeros - np.inf, 1]),
        "Weibull": Likelihood(_weibull, np.array([1, 1e3]), censored, 1e-3),
        "gamma": Likelihood(_gamma, np.array([1, 1e-5]), (rng.gamma(2.5, 4e-6, size),), tiny),
        "Student": Likelihood(_student, np.array([0, 0.1, 9]), (returns,), np.r_[-np.inf, tiny, 1]),
        "peak": Likelihood(_peak, np.array([0.2, 124, 3]), (masses,), 1e-3),
    }


def extreme_value(p, levels):
    """The generalised extreme value distribution, by its location, scale and shape."""
    log_t = -jnp.log1p(p[2] * (levels - p[0]) / p[1]) / p[2]
    return (p[2] + 1) * log_t - jnp.exp(log_t) - jnp.log(p[1])


def sea_levels(size: int = 65, seed: int = 0) -> Likelihood:
    """The highest level of each year, in metres."""
    uniform = np.random.default_rng(seed).random(size)
    levels = 3.9 + 0.2 * ((-np.log(uniform)) ** -0.1 - 1) / 0.1
    lower = np.array([-np.inf, 1e-3, -1])
    return Likelihood(extreme_value, np.array([4, 0.5, 0.1]), (levels,), lower)
