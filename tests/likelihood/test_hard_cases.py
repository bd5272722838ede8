"""Likelihoods that have no maximum, a shallow one, or one that is hard to reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import stats
from numpy.testing import assert_allclose

from benchmarks.problems.likelihoods import extreme_value, logistic, negative_binomial
from tbb_jax import Status, maximum_likelihood

pytestmark = pytest.mark.slow


def estimates(terms, x0, *data, **options):
    return jax.vmap(lambda *own: maximum_likelihood(terms, x0, own, **options))(*data)


def lane(batch, k):
    return jax.tree.map(lambda leaf: leaf[k], batch)


def counts_in_groups(p, y, g):
    return stats.poisson.logpmf(y, jnp.exp(p["a"] + p["b"] * g))


def choices_in_groups(p, y, g):
    return stats.bernoulli.logpmf(y, jax.nn.sigmoid(p["a"] + p["b"] * g))


@pytest.mark.parametrize(
    ("terms", "full", "empty"),
    [
        (counts_in_groups, [3, 1, 4, 2, 2], 0),
        (choices_in_groups, [1, 0, 1, 1, 0], 0),
        (choices_in_groups, [1, 0, 1, 1, 0], 1),
    ],
)
def test_an_empty_group_has_no_maximum(dtype, terms, full, empty):
    y, g = np.r_[full, [empty] * 5].astype(float), np.repeat([0.0, 1], 5)
    estimate = maximum_likelihood(terms, {"a": 0.0, "b": 0.0}, (y, g))
    assert estimate.status == Status.UNBOUNDED
    assert estimate.message.endswith("At fault: b.")


def test_empty_groups_in_any_unit_and_from_any_start():
    rng, g = np.random.default_rng(0), np.arange(40) < 8
    y = np.where(g, 0.0, 1 + rng.poisson(10 ** rng.uniform(0, 2, (300, 1)), (300, 40)))
    units, starts = 10 ** rng.uniform(-3, 3, (300, 1)), rng.normal(size=(2, 300))
    batch = jax.vmap(lambda x0, *data: maximum_likelihood(counts_in_groups, x0, data))(
        {"a": starts[0], "b": starts[1] / units[:, 0]}, y, units * g
    )
    assert not batch.success.any()
    assert np.mean(batch.status == Status.UNBOUNDED) > 0.95


def test_a_dispersion_has_a_maximum_only_if_the_counts_are_overdispersed(dtype):
    y = 1.0 * np.random.default_rng(0).poisson(5, (400, 100))
    batch = estimates(lambda w, y: negative_binomial(w, np.ones((100, 1)), y), jnp.zeros(2), y)
    excess = y.var(axis=1) / y.mean(axis=1) - 1
    assert not batch.success[excess < 0].any()
    assert np.mean(batch.status[excess < 0] == Status.UNBOUNDED) > 0.9
    assert "x[1]" in lane(batch, np.argmax(batch.status == Status.UNBOUNDED)).message
    # The least of these have a maximum within 0.001 of the Poisson likelihood. Float32 needs 0.25.
    assert batch.success[excess > (0.005 if dtype == np.float64 else 0.1)].all()


def test_the_errors_beside_a_bound_are_those_with_it_fixed():
    def terms(p, y):
        return stats.poisson.logpmf(y, p[0] / p[1] * jnp.exp(-t / p[1]) + p[2])

    t, x0, lower = np.arange(60.0), jnp.array([50, 3, 0.1]), np.array([1, 0.1, 0])
    y = 1.0 * np.random.default_rng(0).poisson(20 * np.exp(-t / 4) + 0.005, (300, 60))
    batch = estimates(terms, x0, y, bounds=(lower, None))
    assert batch.success.all()
    on_bound = np.asarray(batch.on_bound[:, 2])
    assert np.array_equal(on_bound, batch.x[:, 2] == 0)
    assert on_bound.sum() > 100
    # With no background, the counts in all are Poisson, and their times are geometric.
    total, tau = y.sum(axis=1), np.asarray(batch.x[:, 1], float)
    expected = tau**2 * 2 * np.sinh(0.5 / tau) / np.sqrt(total)
    assert_allclose(batch.standard_errors[on_bound, 1], expected[on_bound], rtol=0.01)


def test_an_undetermined_parameter_leaves_the_others_their_errors(dtype):
    def terms(p):
        peak = p["yield"] * stats.norm.pdf(np.arange(20.0), p["position"], 1.5)
        return stats.poisson.logpmf(y, p["floor"] + peak)

    y = np.r_[[6.0] * 7, [3.0] * 6, [6.0] * 7]
    start, bounds = {"yield": 1.0, "position": 10.0, "floor": 4.0}, {"position": (9, 11)}
    estimate = maximum_likelihood(terms, start, bounds=bounds | {"yield": (0, None)})
    assert estimate.status == Status.UNDETERMINED
    assert estimate.message.endswith("At fault: position.")
    assert estimate.standard_errors["position"] == np.inf
    assert_allclose(estimate.standard_errors["floor"], np.sqrt(y.mean() / 20), rtol=1e-3)


def test_a_short_tail_is_fitted_as_scipy_fits_it(dtype):
    y = scipy.stats.genextreme.rvs(0.6, 3, 0.2, (100, 100), random_state=np.random.default_rng(0))
    bounds = np.array([-np.inf, 1e-3, -1]), np.array([np.inf, np.inf, 1])
    batch = estimates(extreme_value, jnp.array([3, 1, 0.1]), y, bounds=bounds)
    assert batch.success.mean() > 0.95
    for k in np.flatnonzero(batch.success)[:10]:
        shape, *rest = scipy.stats.genextreme.fit(y[k], 0.6, loc=3, scale=0.2)
        assert np.all(abs(batch.x[k] - np.r_[rest, -shape]) < 0.02 * batch.standard_errors[k])


def test_a_narrow_distribution_far_from_the_origin():
    def gumbel(p, y):
        return -jnp.log(p[1]) - (z := (y - p[0]) / p[1]) - jnp.exp(-z)

    rng = np.random.default_rng(0)
    scales = rng.uniform(1, 10, 200)
    y = rng.gumbel(101_325, scales[:, None], (200, 300)).astype(np.float32)
    starts = np.c_[101_325 + scales * rng.uniform(-3, 3, 200), scales * rng.uniform(1, 3, 200)]
    batch = jax.vmap(lambda x0, y: maximum_likelihood(gumbel, x0, (y,), bounds=(0.1, None)))(
        starts, y
    )
    assert batch.success.all()
    theirs = np.array([scipy.stats.gumbel_r.fit(row.astype(float) - 101_325) for row in y])
    misses = abs(np.asarray(batch.x, float) - [101_325, 0] - theirs)
    assert np.all(misses < 0.1 * batch.standard_errors)


def test_a_column_of_calendar_years():
    api, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    years, other = rng.integers(2010, 2024, (50, 500)), rng.normal(size=(50, 500))
    X = np.stack([np.ones_like(other), years, other], axis=2)
    y = 1.0 * (0.1 * (years - 2016) + other + rng.logistic(size=other.shape) > 0)
    batch = estimates(logistic, jnp.zeros(3), X, y)
    assert batch.success.all()
    for k in range(50):
        theirs = api.Logit(y[k], X[k]).fit(disp=0)
        assert np.all(abs(batch.x[k] - theirs.params) < 0.01 * theirs.bse)
        assert_allclose(batch.standard_errors[k], theirs.bse, rtol=0.01)


def test_a_rate_of_zero(dtype):
    def terms(rates, y):
        return stats.poisson.logpmf(y, rates[:, None])

    rng = np.random.default_rng(0)
    y = 1.0 * rng.poisson(10 ** rng.uniform(-1, 2, (200, 3, 1)), (200, 3, 6))
    y[:, 1] = 0
    batch = estimates(terms, jnp.ones(3), y, bounds=(0, None))
    assert batch.success.all()
    assert_allclose(batch.x, y.mean(axis=2), rtol=1e-3)
    assert np.array_equal(batch.on_bound, y.sum(axis=2) == 0)


def test_no_exposure():
    def terms(rate, t):
        return stats.poisson.logpmf(np.array([2.0, 0, 5]), rate * t)

    def guarded(rate, t):
        return jnp.where(t > 0, terms(rate, jnp.where(t > 0, t, 1)), 0)

    t = np.array([1.0, 0, 3])
    assert "is finite, but a derivative is not" in maximum_likelihood(terms, 1.0, (t,)).message
    assert_allclose(maximum_likelihood(guarded, 1.0, (t,)).x, 7 / 4, rtol=1e-4)


def test_a_kink_is_blamed():
    def terms(p, y):
        shape = jnp.where(p["shift"] > 0, up, -down) * p["shift"]
        return stats.poisson.logpmf(y, p["size"] * (1 + shape)).sum() - p["shift"] ** 2 / 2

    rng = np.random.default_rng(0)
    up, down = (
        0.1 * np.linspace(-1, 1, 10),
        -0.1 * np.linspace(-1, 1, 10) ** 3 + 0.05 * np.cos(range(10)),
    )
    batch = estimates(terms, {"size": 40.0, "shift": 0.5}, 1.0 * rng.poisson(50, (200, 10)))
    failed = np.flatnonzero(~batch.success)
    assert 0 < len(failed) < 100
    assert np.all(abs(batch.x["shift"][failed]) < 0.02)
    assert all("kink" in lane(batch, k).message for k in failed)
