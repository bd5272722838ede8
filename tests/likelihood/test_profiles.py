"""`profile_interval`, against MINOS, closed forms and simulation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from benchmarks.problems.likelihoods import extreme_value, likelihoods, sea_levels
from tbb_jax import least_squares, maximum_likelihood, profile_interval

SLOW = pytest.mark.slow
FALL = scipy.stats.chi2.ppf(0.95, 1) / 2
MODELS = likelihoods(200) | {"extreme values": sea_levels()}


def poisson(rate, count):
    return count * jnp.log(rate) - rate


def exact_ends(count, fall=FALL):
    def excess(rate):
        return count * np.log(count / rate) + rate - count - fall

    return [scipy.optimize.brentq(excess, count, end) for end in (1e-9, 99 * count)]


def signal(p, on, off):
    """Counts with and without a weak source."""
    return poisson(p["source"] + p["sky"], on) + poisson(p["sky"], off)


def minos(cost, x, errors, lower=-np.inf):
    """In float64, and in units of the errors."""
    iminuit = pytest.importorskip("iminuit", reason="needs the dev extra")
    x, errors = np.asarray(x, float), np.asarray(errors, float)
    with jax.enable_x64(True):
        fit = iminuit.Minuit(
            jax.jit(lambda z: jnp.nan_to_num(cost(x + errors * z), nan=1e6)), np.full(len(x), 0.1)
        )
        fit.errordef, fit.tol, fit.strategy = 0.5, 1e-2, 2
        fit.limits = [(least, None) for least in (lower - x) / errors]
        fit.migrad().minos(cl=0.95)
    assert all(e.upper_valid and (e.lower_valid or e.at_lower_limit) for e in fit.merrors.values())
    offsets = np.array([(end.lower, end.upper) for end in fit.merrors.values()]).T
    return x + errors * (np.array(fit.values) + offsets)


@SLOW
def test_a_count_in_closed_form(dtype):
    estimate = maximum_likelihood(poisson, 1.0, (3.0,), bounds=(0, None))
    ends = profile_interval(poisson, estimate, (3.0,), bounds=(0, None), level=0.999)
    assert_allclose(ends, exact_ends(3, scipy.stats.chi2.ppf(0.999, 1) / 2), rtol=2e-3)
    assert ends[0].dtype == dtype


@SLOW
@pytest.mark.parametrize(
    "name", ["logistic", "normal", "Weibull", "gamma", "peak", "extreme values"]
)
def test_against_minos(dtype, name):
    terms, x0, data, lower = MODELS[name]
    estimate = maximum_likelihood(terms, x0, [a.copy() for a in data], bounds=(lower, None))
    ends = profile_interval(terms, estimate, [a.copy() for a in data], bounds=(lower, None))
    errors = np.asarray(estimate.standard_errors)
    theirs = minos(lambda x: -terms(x, *data).sum(), estimate.x, errors, lower)
    assert np.all(abs(np.array(ends, float) - theirs) < 0.01 * errors)


@SLOW
def test_a_derived_quantity_against_minos_with_it_as_a_parameter(dtype):
    def height(p):  # Of the level that is passed once in 100 years, above the location.
        return p[1] * jnp.expm1(-p[2] * np.log(-np.log(0.99))) / p[2]

    terms, x0, (levels,), lower = sea_levels()
    estimate = maximum_likelihood(terms, x0, (levels,), bounds=(lower, None))
    ends = profile_interval(
        terms, estimate, (levels,), of=lambda p: {"level": p[0] + height(p)}, bounds=(lower, None)
    )
    level, error = estimate.propagate(lambda p: p[0] + height(p))
    x, errors = estimate.x.at[0].set(level), estimate.standard_errors.at[0].set(error)
    exact = levels.copy()
    theirs = minos(lambda p: -extreme_value(p.at[0].add(-height(p)), exact).sum(), x, errors, lower)
    assert_allclose([end["level"] for end in ends], theirs[:, 0], atol=0.01 * float(error))


@SLOW
@pytest.mark.parametrize("on", [12.0, 7.0], ids=["near", "on"])
def test_an_end_on_a_bound(dtype, on):
    bounds = {"source": (0, None), "sky": (0.01, None)}
    estimate = maximum_likelihood(signal, {"source": 1.0, "sky": 5.0}, (on, 9.0), bounds=bounds)
    assert estimate.on_bound == {"source": on < 9, "sky": False}
    lower, upper = profile_interval(signal, estimate, (on, 9.0), bounds=bounds)
    assert lower["source"] == 0
    x, errors, least = list(estimate.x.values()), np.array([3, 4]), np.array([0.01, 0])
    theirs = minos(lambda p: -signal({"sky": p[0], "source": p[1]}, on, 9), x, errors, least)
    assert_allclose([list(lower.values()), list(upper.values())], theirs, atol=0.02)
    squares = profile_interval(
        signal, estimate, (on, 9.0), bounds=bounds, of=lambda p: p["source"] ** 2
    )
    assert_allclose(squares, [0, upper["source"] ** 2], rtol=2e-3, atol=1e-3)


@SLOW
def test_an_end_that_does_not_exist(dtype):
    def in_logs(p):
        return signal({"sky": jnp.exp(p[0]), "source": jnp.exp(p[1])}, 12.0, 9.0)

    estimate = maximum_likelihood(in_logs, jnp.ones(2))
    lower, upper = profile_interval(in_logs, estimate)
    assert lower[1] == -np.inf
    theirs = minos(lambda p: -signal({"sky": p[0], "source": p[1]}, 12, 9), [9, 3], [3, 4], 0)
    assert_allclose(np.exp([lower, upper]), theirs, atol=0.02)
    assert profile_interval(in_logs, estimate, bounds=(-1e9, None))[0][1] == -1e9


@SLOW
def test_a_batch_covers_where_two_errors_do_not():
    def variance(v, seen):
        return jax.scipy.stats.norm.logpdf(seen, 0, jnp.sqrt(v))

    def intervals(seen):
        estimate = maximum_likelihood(variance, 1.0, (seen,), bounds=(1e-6, None))
        return estimate, profile_interval(variance, estimate, (seen,), bounds=(1e-6, None))

    seen = np.random.default_rng(0).normal(0, 2, (4000, 8))
    seen[0, 0] = np.nan
    estimate, (lower, upper) = jax.jit(jax.vmap(intervals))(seen)
    assert np.array_equal(np.flatnonzero(np.isnan(lower + upper)), [0])
    assert 0.935 < np.mean((lower < 4) & (upper > 4)) < 0.96
    assert np.mean(abs(estimate.x - 4) < 1.96 * estimate.standard_errors) < 0.87
    exact = np.outer(exact_ends(4) / np.float64(4), 1 / estimate.x[1:])  # Of the precision 1/v.
    assert_allclose([1 / upper[1:], 1 / lower[1:]], exact, rtol=3e-3)


@SLOW
def test_a_higher_maximum_and_a_figure():
    def two_hills(p):
        return jnp.logaddexp(-2 * p["x"] ** 2, 1 - 2 * (p["x"] - 2) ** 2) - p["y"] ** 2 / 2

    estimate = maximum_likelihood(two_hills, {"x": -0.1, "y": 0.1}, bounds={"x": (None, 0.5)})
    with pytest.warns(UserWarning, match="higher likelihood"):
        lower, upper = profile_interval(two_hills, estimate)
    assert np.isnan(upper["x"])
    assert_allclose([lower["x"], upper["y"]], [-0.98, 1.96], atol=0.01)

    plots, pyplot = map(pytest.importorskip, ("tbb_jax.plots", "matplotlib.pyplot"))
    y, fall = plots.likelihood(two_hills, estimate, "y").lines[0].get_data()
    assert_allclose(fall, y**2 / 2, atol=1e-3)
    assert y.min() < -2.5 < 2.5 < y.max()
    with pytest.raises(ValueError, match="unknown name 'z'"):
        plots.likelihood(two_hills, estimate, "z")
    pyplot.close("all")


@SLOW
def test_wrong_calls():
    estimate = maximum_likelihood(poisson, 1.0, (3.0,), bounds=(0, None))
    with pytest.raises(ValueError, match="level must"):
        profile_interval(poisson, estimate, (3.0,), level=95)
    with pytest.raises(TypeError, match="not a Fit"):
        profile_interval(poisson, least_squares(jnp.sin, 1.0), (3.0,))
    with pytest.raises(ValueError, match="is a batch"):
        profile_interval(poisson, dataclasses.replace(estimate, status=jnp.zeros(2, int)), (3.0,))
    with pytest.raises(TypeError, match="of must return real"):
        profile_interval(poisson, estimate, (3.0,), of=lambda rate: 1j * rate)
