"""`least_squares`, against SciPy, closed forms and NIST's certified values."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems import nist
from tbb_jax import Status, least_squares
from tests.conftest import SHARED

SLOW = pytest.mark.slow
TIMES, START = np.linspace(0, 5, 40), [1.0, 1.0, 0.0]
SEEN = 3 * np.exp(-TIMES / 1.5) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)


def misfit(p, seen=SEEN, weights=1.0, xp=jnp):
    return weights * (p[0] * xp.exp(-TIMES.copy() / p[1]) + p[2] - seen.copy())


def by_scipy(seen=SEEN, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "args": (seen, 1.0, np)}
    return scipy.optimize.least_squares(misfit, START, **tight, **options)


@jax.jit
@jax.vmap
def lanes(seen, weights, units):
    return least_squares(lambda v: misfit(v / units, seen, weights), units * np.array(START))


def test_a_batch_with_units_padding_and_nan(dtype):
    seen, weights, units = np.tile(SEEN, (5, 1)), np.ones((5, 40)), np.ones((5, 3))
    weights[1], units[1] = 1e-9, [1e9, 1e-9, 1e4]
    weights[2, 25:], weights[3, 2:], seen[4, 7] = 0, 0, np.nan
    fit = lanes(seen, weights, units)
    assert_array_equal(fit.status, [Status.CONVERGED] * 4 + [Status.NON_FINITE])
    for lane, count in enumerate([40, 40, 25]):
        x, covariance = scipy.optimize.curve_fit(
            lambda t, a, b, c: a * np.exp(-t / b) + c, TIMES[:count], SEEN[:count], START
        )
        scale = units[lane]
        assert_allclose(fit.x[lane] / scale, x, rtol=1e-3)
        assert_allclose(fit.covariance[lane] / np.outer(scale, scale), covariance, rtol=5e-3)
        assert_allclose(fit.standard_errors[lane] / scale, np.diag(covariance) ** 0.5, rtol=2e-3)
    assert fit.num_evaluations[0] == fit.num_evaluations[1]
    assert np.isinf(fit.standard_errors[3]).all()
    assert np.isnan(fit.standard_errors[4]).all()


@SLOW
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    seen = SEEN + 2 * (np.arange(40) % 9 == 4)
    fit = least_squares(misfit, START, (seen,), loss=loss, f_scale=0.1)
    expected = by_scipy(seen, loss=loss, f_scale=0.1)
    assert fit.success
    assert_allclose(fit.x, expected.x, rtol=2e-3)
    assert_allclose(fit.value, expected.cost, rtol=1e-5)


def test_bounds_fixed_variables_aux_history_and_a_bar(dtype, capsys):
    points, bounds = [], ([0, 0.1, 0.25], [2.5, 9, 0.25])

    def watched(p):
        jax.debug.callback(points.append, p)
        return misfit(p), 2 * p

    options = {"has_aux": True, "history": True, "progress": True, "max_steps": 50}
    fit = least_squares(watched, START, bounds=tuple(map(np.array, bounds)), **options)
    life = scipy.optimize.minimize_scalar(
        lambda b: np.sum(misfit([2.5, b, 0.25], xp=np) ** 2), (1, 3)
    )
    assert_allclose(fit.x, [2.5, life.x, 0.25], rtol=1e-3)
    assert_allclose(fit.aux, 2 * fit.x)
    assert fit.standard_errors[2] == 0 < fit.standard_errors[1]
    assert_allclose(fit.history.value[fit.num_steps], fit.value, rtol=1e-5)
    jax.effects_barrier()
    assert np.all(
        (np.array(points) >= np.array(bounds[0], dtype)) & (np.array(points) <= bounds[1])
    )
    assert f"{fit.num_steps} steps" in capsys.readouterr().err


@pytest.mark.parametrize("others", [1, pytest.param(14, marks=SLOW)])
def test_what_the_data_cannot_determine_has_an_infinite_error(dtype, others):
    basis = np.cos(np.arange(1, others + 1) * TIMES[:, None] * np.pi / 5)

    def residuals(p):
        return p["a"] + 3 * p["b"] + basis @ p["c"] - SEEN.copy()

    fit = least_squares(residuals, {"a": 0.0, "b": 0.0, "c": np.zeros(others), "unused": 1.0})
    design = np.c_[basis, np.ones(40)]
    x, (square,), *_ = np.linalg.lstsq(design, SEEN)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * square / (39 - others))
    assert fit.success
    assert_allclose(fit.x["c"], x[:-1], atol=0.01 * errors.min())
    assert_allclose(fit.standard_errors["c"], errors[:-1], rtol=1e-3)
    assert all(np.isinf(fit.standard_errors[name]) for name in ("a", "b", "unused"))


@SLOW
def test_equations_complex_residuals_and_trials_that_are_nan(dtype):
    root = least_squares(lambda x: {"z": (x[0] + 1j * x[1]) ** 2 - 2j}, [3.0, 0.5])
    assert root.success
    assert_allclose(root.x, 1, rtol=1e-5)
    wide = least_squares(lambda x: jnp.array([x @ x - 4]), jnp.ones(3))
    assert wide.success
    assert_allclose(wide.x @ wide.x, 4, rtol=1e-5)
    assert_allclose(least_squares(lambda x: jnp.log(x) + 5, 10.0).x, np.exp(-5), rtol=1e-5)


@SLOW
def test_a_polynomial_in_years_is_right_or_fails(dtype):
    def polynomial(p, t, y):
        return jnp.polyval(p, t) - y

    for first, degree in [(2000, 2), (2000, 3), (2015, 2)]:
        years = np.arange(first, 2021.0)
        u = (years - years.mean()) / 10
        y = 5 + u - u**2 + 0.1 * (-1) ** years
        fit = least_squares(polynomial, np.zeros(degree + 1), (years, y))
        least = np.polyfit(u, y, degree, full=True)[1][0] / 2
        assert fit.success or dtype == np.float32
        cost = np.sum((np.polyval(np.asarray(fit.x, float), years) - y) ** 2) / 2
        assert not fit.success or cost < 1.02 * least


def test_a_line_through_an_hour_of_timestamps_is_right_or_fails(dtype):
    k = np.arange(24)
    y = 20 + 0.1 * k + 0.1 * (-1) ** k
    fit = least_squares(lambda p, t: p[0] + p[1] * t - y.copy(), np.zeros(2), (1.7e9 + 128 * k,))
    assert fit.success or dtype == np.float32
    assert not fit.success or fit.value < 1.02 * np.polyfit(k, y, 1, full=True)[1][0] / 2


@SLOW
def test_derivatives_are_exact_where_residuals_are_large(dtype):
    seen = SEEN + np.cos(3 * TIMES)

    def fitted(scale):
        fit = least_squares(misfit, START, (SEEN + scale * (seen - SEEN),))
        return jnp.append(fit.x, fit.value)

    ends = (by_scipy(SEEN + scale * (seen - SEEN)) for scale in (1.01, 0.99))
    expected = np.subtract(*(np.append(end.x, end.cost) for end in ends)) / 0.02
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(mode(fitted))(1.0), expected, rtol=5e-3)


@SLOW
def test_a_module_and_residuals_with_only_a_reverse_rule():
    from jax.experimental.ode import odeint

    def fitted(rate):
        def residuals(k):
            return odeint(lambda y, _: -k * y, 1.0, TIMES[:9]) - jnp.exp(-rate * TIMES[:9])

        return least_squares(residuals, 1.0).x

    assert_allclose(jax.jit(jax.value_and_grad(fitted))(2.0), [2, 1], rtol=1e-3)
    eqx = pytest.importorskip("equinox")
    line = eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0))
    fit = least_squares(lambda line: jax.vmap(line)(TIMES) - SEEN, line)
    assert_allclose([fit.x.weight[0, 0], fit.x.bias[0]], np.polyfit(TIMES, SEEN, 1), rtol=1e-3)


def test_wrong_calls():
    def trace(*args, **options):
        jax.eval_shape(lambda: least_squares(*args, **options))

    with pytest.warns(UserWarning, match="call minimize"):
        trace(jnp.sum, jnp.ones(2))
    with pytest.raises(ValueError, match=r'minimize\(pairs="auto"\)'):
        trace(jnp.sin, jnp.ones(10**5))
    with pytest.raises(ValueError, match="loss"):
        trace(jnp.sin, 1.0, loss="square")
    with pytest.raises(ValueError, match="f_scale"):
        trace(jnp.sin, 1.0, f_scale=0)
    with pytest.raises(TypeError, match="real variables"):
        trace(jnp.sin, 1j)
    with pytest.raises(TypeError, match="a pair"):
        trace(jnp.sin, 1.0, has_aux=True)


@SLOW
@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "Eckerle4", "MGH09", "MGH10", "MGH17"])
def test_the_hardest_of_nists_problems(float64, name):
    folder = Path(os.environ.get("TBB_JAX_NIST", SHARED / "nist"))
    if not folder.is_dir():
        pytest.skip("needs NIST's files, which are not in the repository; set TBB_JAX_NIST")
    data = nist.read(folder, name)
    for x0 in data.starts:
        fit = least_squares(data.residuals, x0, data.args)
        assert fit.success
        assert nist.digits(fit.x, data.certified) > 4
        assert nist.digits(fit.standard_errors, data.standard_errors) > 3
