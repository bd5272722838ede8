"""`maximum_likelihood`, against statsmodels, iminuit, closed forms and simulation."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

from benchmarks.problems.likelihoods import likelihoods, logistic, negative_binomial
from tbb_jax import Status, maximum_likelihood
from tests.helpers import output_of

SLOW = pytest.mark.slow
MODELS, SEEN = likelihoods(), np.random.default_rng(0).normal(50, 4, 200)
START, BOUNDS = {"width": 1.0, "centre": 0.0}, {"width": (1e-3, None)}


def normal(p, seen):
    return norm.logpdf(seen, p["centre"], p["width"])


def estimated(model, **options):
    data = [a.copy() for a in model.data]
    return maximum_likelihood(model.terms, model.x0, data, bounds=(model.lower, None), **options)


def assert_agrees(estimate, x, errors):
    assert estimate.success
    assert np.all(abs(np.asarray(estimate.x, float) - x) < 0.01 * errors)
    assert_allclose(estimate.standard_errors, errors, rtol=0.01)


def test_a_normal_sample_in_closed_form(dtype):
    estimate, width = maximum_likelihood(normal, START, (SEEN,), bounds=BOUNDS), SEEN.std()
    assert estimate.names == ["centre", "width"]
    assert_allclose(list(estimate.x.values()), [SEEN.mean(), width], rtol=1e-5)
    assert_allclose(estimate.covariance, np.diag([1, 0.5]) * width**2 / 200, rtol=1e-3, atol=1e-5)
    assert_allclose(estimate.log_likelihood, normal(estimate.x, SEEN).sum(), rtol=1e-5)
    assert f"log-likelihood is {estimate.log_likelihood:.3f}" in str(estimate)
    assert f"centre  {SEEN.mean():.2f}   {width / 200**0.5:.2f}" in str(estimate)


@SLOW
@pytest.mark.parametrize("sandwich", [False, True])
@pytest.mark.parametrize("name", ["logistic", "probit", "Poisson"])
def test_against_statsmodels(dtype, name, sandwich):
    api = pytest.importorskip("statsmodels.api", reason="needs the dev extra")
    kind = {"logistic": api.Logit, "probit": api.Probit, "Poisson": api.Poisson}[name]
    X, y = MODELS[name].data
    unit = X.mean(axis=0)  # Its Newton method needs features near one.
    theirs = kind(y, X / unit).fit(disp=0, cov_type="HC0" if sandwich else "nonrobust")
    assert_agrees(
        estimated(MODELS[name], sandwich=sandwich), theirs.params / unit, theirs.bse / unit
    )


@SLOW
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.release
def test_against_iminuit(name):
    iminuit = pytest.importorskip("iminuit", reason="needs the dev extra")
    estimate = estimated(model := MODELS[name])
    with jax.enable_x64(True):
        # In units of the errors, and from half of one away.
        data, unit = [a.copy() for a in model.data], np.asarray(estimate.standard_errors, float)
        start = np.asarray(estimate.x, float) + 0.5 * unit
        cost = jax.jit(lambda v: -model.terms(start + unit * v, *data).sum())
        theirs = iminuit.Minuit(cost, np.zeros(len(unit)), grad=jax.jit(jax.grad(cost)))
        theirs.errordef, theirs.tol, theirs.strategy = 0.5, 1e-4, 2
        assert theirs.migrad().hesse().valid
    assert_agrees(estimate, start + unit * np.array(theirs.values), unit * np.array(theirs.errors))


@SLOW
def test_intervals_cover_and_the_sandwich_holds_for_a_wrong_model():
    def solve(sandwich, counts):
        return maximum_likelihood(lambda m: counts * m - jnp.exp(m), 0.0, sandwich=sandwich)

    def coverage(sandwich, counts):
        estimate = jax.vmap(lambda row: solve(sandwich, row))(1.0 * counts)
        assert estimate.success.all()
        return np.mean(abs(estimate.x - np.log(6)) < 1.96 * estimate.standard_errors)

    rng = np.random.default_rng(0)
    spread = rng.negative_binomial(2, 0.25, (2000, 300))
    assert 0.935 < coverage(False, rng.poisson(6, (2000, 300))) < 0.965
    assert coverage(False, spread) < 0.8
    assert 0.935 < coverage(True, spread) < 0.965


@SLOW
def test_fixed_variables_bounds_and_derivatives():
    def solve(shift, width):
        return maximum_likelihood(normal, START, (SEEN + shift,), bounds={"width": width})

    fixed = solve(0.0, (2.0, 2.0))
    assert_allclose(list(fixed.standard_errors.values()), [2 / 200**0.5, 0], rtol=1e-4)
    assert_allclose(fixed.correlation, np.eye(2))
    for floor, is_finite in ((4.5, True), (20.0, False)):  # From √3·σ on, H is not definite.
        bounded = solve(0.0, (floor, None))
        assert (bounded.success, bounded.x["width"]) == (True, floor)
        assert bounded.on_bound == {"centre": False, "width": True}
        assert "on its bound" in str(bounded)
        assert np.isfinite(bounded.standard_errors["width"]) == is_finite
    slopes = jax.vmap(jax.jacrev(lambda v: solve(v, (0.1, None)).x))(jnp.array([1.0, np.nan]))
    assert_allclose(list(slopes.values()), [[1, np.nan], [0, np.nan]], atol=1e-3)


@SLOW
@pytest.mark.parametrize("kind", ["separable", "one group separable", "collinear", "product"])
def test_no_success_without_a_single_maximum(dtype, kind):
    rng = np.random.default_rng(0)
    X = np.concatenate([np.ones((200, 60, 1)), rng.normal(size=(200, 60, 2))], 2)
    y, terms = X[..., 1] + rng.logistic(size=(200, 60)) > 0, logistic
    if kind == "separable":
        y = X[..., 1] + X[..., 2] > 0.3
    elif kind == "one group separable":
        X[..., 2] = np.arange(60) < 5
        y |= X[..., 2] > 0
    elif kind == "collinear":
        X[..., 2] = 3 * X[..., 1] - 2
    else:
        terms = lambda w, X, y: logistic(jnp.array([w[0], w[1] * w[2], 0]), X, y)  # noqa: E731
    X *= 10 ** rng.uniform(-2, 2, (200, 1, 3))
    estimate = jax.vmap(lambda *data: maximum_likelihood(terms, jnp.full(3, 0.01), data))(
        X, 1.0 * y
    )
    assert not estimate.success.any()
    assert not np.isfinite(estimate.standard_errors[:, 2]).any()
    assert np.isnan(estimate.standard_errors[estimate.status != Status.UNDETERMINED]).all()
    assert np.isin(estimate.status, [Status.UNBOUNDED, Status.UNDETERMINED]).mean() > 0.9, estimate


@SLOW
def test_a_saddle_and_a_run_that_ends_too_soon():
    saddle = maximum_likelihood(lambda x: x[0] ** 2 - x[0] ** 4 - (x[1] - 1) ** 2, jnp.zeros(2))
    assert saddle.success
    assert_allclose(abs(saddle.x), [0.5**0.5, 1], rtol=1e-4)
    early = maximum_likelihood(lambda x: -jnp.cosh(x - 1), 0.0, atol=2.0)
    assert "short of the maximum" in early.message


@SLOW
def test_terms_that_cancel_in_float32_are_no_maximum():
    counts = 1.0 * np.random.default_rng(0).negative_binomial(100, 100 / 10_100, (300, 200))
    estimate = jax.vmap(
        lambda y: maximum_likelihood(negative_binomial, jnp.zeros(2), (jnp.ones((200, 1)), y))
    )(counts)
    assert np.all(abs(estimate.x[estimate.success, 1] - np.log(100)) < 0.6)
    assert estimate.success.mean() > 0.9, estimate


def test_wrong_calls():
    with pytest.raises(ValueError, match="a term for each observation"):
        maximum_likelihood(lambda p: normal(p, SEEN).sum(), START, sandwich=True)
    with pytest.raises(ValueError, match="at most 2,000 variables"):
        maximum_likelihood(jnp.sin, jnp.zeros(10**5))
    with pytest.raises(TypeError, match="needs second derivatives"):
        maximum_likelihood(lambda a: jax.scipy.special.gammainc(a, 2.0), 1.0)
    with pytest.raises(ValueError, match="unknown name 'wdith'; x0 has 'centre', 'width'"):
        maximum_likelihood(normal, START, (SEEN,), bounds={"wdith": (0, 1)})


@SLOW
def test_newton_steps_finish_a_loose_run_and_keep_its_derivatives(strict):
    def solve(scale):
        return maximum_likelihood(normal, START, (scale * SEEN,), bounds=BOUNDS, tol=0.5).x

    x, slopes = jax.jit(lambda scale: jax.jvp(solve, (scale,), (scale,)))(1.0)
    for both in (x, slopes):  # Each is proportional to the scale.
        assert_allclose(list(both.values()), [SEEN.mean(), SEEN.std()], rtol=1e-3)


ON_A_MESH = """
import jax, numpy as np, tbb_jax
def terms(mean, seen):
    return -((seen - mean) ** 2) / 2
def upper(seen):
    estimate = tbb_jax.maximum_likelihood(terms, 0.0, (seen,), bounds=(0, None))
    return tbb_jax.profile_interval(terms, estimate, (seen,), bounds=(0, None))[1]
with jax.set_mesh(jax.make_mesh((2,), ("a",), axis_types=(jax.sharding.AxisType.Explicit,))):
    seen = jax.device_put(np.arange(8.0).reshape(2, 4), jax.P("a"))
    for solve in (jax.vmap(upper), jax.shard_map(jax.vmap(upper), out_specs=jax.P("a"))):
        print(np.allclose(jax.jit(solve)(seen), [1.5 + 0.98, 5.5 + 0.98], atol=0.005))
"""


@SLOW
@pytest.mark.release
def test_lanes_on_a_mesh():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert output_of(sys.executable, "-c", ON_A_MESH, env=env) == "True\nTrue\n"
