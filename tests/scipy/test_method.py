"""`scipy_method`, as SciPy calls it and against L-BFGS-B."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der

import tbb_jax
from tests.helpers import rosenbrock

SLOW = pytest.mark.slow
START = np.array([1.2, -1.0, 0.5, 0.0])
solve = functools.partial(scipy.optimize.minimize, method=tbb_jax.scipy_method)


@pytest.mark.parametrize("jac", ["function", True, None])
def test_it_solves_in_float64_with_true_counts_and_leaves_jax_alone(jac):
    calls, thread = [], threading.get_ident()

    def fun(x, shift):
        assert (type(x), x.dtype, threading.get_ident()) == (np.ndarray, np.float64, thread)
        assert jnp.zeros(1).dtype == np.float32
        calls.append(x - shift)
        x[:] = np.nan  # It is the function's own copy.
        return (rosen(calls[-1]), rosen_der(calls[-1])) if jac is True else rosen(calls[-1])

    given = (lambda x, shift: rosen_der(x - shift)) if jac == "function" else jac
    result = solve(fun, START, (1e-9,), jac=given)
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    assert result.nfev == result.njev * (1 if jac else 5)
    assert_allclose(result.x, 1, atol=1e-5 if jac else 1e-3)
    assert result.fun == rosen(result.x - 1e-9)
    assert_allclose(result.jac, rosen_der(result.x - 1e-9), atol=0 if jac else 1e-4)
    assert not jax.config.jax_enable_x64


@SLOW
@pytest.mark.parametrize("options", [{}, {"pairs": 0, "rule": "bb1"}, {"pairs": "all"}], ids=str)
def test_it_takes_the_steps_of_minimize(float64, options):
    values, both = [], jax.jit(jax.value_and_grad(rosenbrock))
    ours = solve(both, START, jac=True, options=options, callback=lambda x: values.append(rosen(x)))
    whole = tbb_jax.minimize(rosenbrock, START, history=True, **{"pairs": "auto"} | options)
    assert ours.success
    assert len(values) == ours.nit
    assert_allclose(values[:15], whole.history.value[1:16], rtol=1e-6)


@SLOW
@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize(
    "bounds",
    [
        Bounds([-2, 0.5, -np.inf, 0], [0.7, 0.5, np.inf, 1]),
        [(-2, 0.7), (0.5, 0.5), (None, None), (0, 1)],
        np.array([[0.0, 0.8]] * 4),
        [(None, 0.8)],
        Bounds(0, 0.8),
    ],
)
def test_bounds_hold_even_for_differences(bounds, jac):
    seen, box = [], bounds
    if not isinstance(box, Bounds):
        lower, upper = np.array(bounds, float).T
        box = Bounds(np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf))
    result = solve(lambda x: seen.append(x) or rosen(x), np.ones(4), jac=jac, bounds=bounds)
    expected = scipy.optimize.minimize(rosen, np.ones(4), jac=rosen_der, bounds=box, tol=1e-14)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-4)
    assert np.all((box.lb <= np.array(seen)) & (np.array(seen) <= box.ub))


def test_the_options_of_lbfgsb_keep_their_meaning():
    def run(**options):
        path = [rosen(START)]

        def record(intermediate_result):
            path.append(intermediate_result.fun)

        return solve(rosen, START, jac=rosen_der, options=options, callback=record), np.array(path)

    result, _ = run(gtol=1e-11, ftol=0)
    assert result.success
    assert np.abs(result.jac).max() <= 1e-11
    result, path = run(gtol=0, ftol=1e-3)
    changes = np.abs(np.diff(path)) / np.maximum(np.maximum(path[1:], path[:-1]), 1)
    assert changes[-1] <= 1e-3 < changes[:-1].min()
    result, path = run(maxiter=5)
    assert (result.status, result.nit, result.fun) == (1, 5, path.min())
    assert "maxiter" in result.message
    result, _ = run(maxfun=7)
    assert (result.success, result.status, result.nfev) == (False, 1, 7)
    assert solve(rosen, START, jac=rosen_der, tol=1e-2).nit < run()[0].nit
    coarse = solve(lambda x: x @ x, np.ones(4), options={"eps": 0.5, "maxiter": 0})
    assert_allclose(coarse.jac, 2.5)


@SLOW
def test_maxcor_is_pairs_and_a_penalty_passes():
    first, second = (
        solve(rosen, START, jac=rosen_der, options={k: 2}) for k in ("maxcor", "pairs")
    )
    assert_array_equal(first.x, second.x)
    options = {"penalty": tbb_jax.penalties.l1(1.0)}
    lasso = solve(
        lambda x: ((x - START) @ (x - START) / 2, x - START), START, jac=True, options=options
    )
    assert_allclose(lasso.x, [0.2, 0, 0, 0], atol=1e-7)


def test_errors_and_stops_arrive_as_themselves():
    error, calls = KeyError("mine"), []

    def failing(x):
        if len(calls) == 3:
            raise error
        return calls.append(x) or rosen(x)

    def stop(x):
        raise StopIteration

    with pytest.raises(KeyError) as raised:
        solve(failing, START, jac=rosen_der)
    assert raised.value is error
    result = solve(rosen, START, jac=rosen_der, callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 1)
    for tol in (None, 1e-3):
        result = solve(lambda x: np.nan, START, jac=np.zeros_like, tol=tol)
        assert (result.success, result.status, result.nfev) == (False, 2, 1)


def test_wrong_calls():
    with pytest.raises(ValueError, match='"eq" or "ineq"'):
        solve(rosen, START, constraints={"type": "equal", "fun": np.sum})
    with pytest.raises(ValueError, match="each of the 4 variables"):
        solve(rosen, START, bounds=[(0, 1)] * 3)
    with pytest.raises(ValueError, match="lower <= upper"):
        solve(rosen, START, bounds=[(1, 0)] * 4)
    with pytest.raises(ValueError, match="real scalar"):
        solve(np.sin, START)
    with pytest.raises(ValueError, match="gradient must be 4 real numbers"):
        solve(rosen, START, jac=np.sum)
    with pytest.warns(OptimizeWarning, match="Unknown solver options: colour") as seen:
        solve(rosen, START, options={"colour": 1})
    assert seen[0].filename == __file__


def test_basinhopping_compiles_once(compilations):
    def fun(x):
        return np.sum(x**2 / 10 - np.cos(3 * x)), x / 5 + 3 * np.sin(3 * x)

    assert solve(fun, START, jac=True).success
    compilations.clear()
    keywords = {"method": tbb_jax.scipy_method, "jac": True}
    result = scipy.optimize.basinhopping(
        fun, 3 * START, 150, stepsize=1.5, minimizer_kwargs=keywords, rng=0
    )
    assert_allclose(result.fun, -4)
    assert result.minimization_failures == 0
    assert not compilations


@SLOW
def test_a_regression_in_raw_units():
    raw = pytest.importorskip("benchmarks.problems.raw_units")
    X, y = raw.houses(np.random.default_rng(0))
    A = np.c_[X, np.ones(300)]
    result = solve(
        lambda w: np.sum((A @ w - y) ** 2), np.zeros(6), jac=lambda w: 2 * (A @ w - y) @ A
    )
    assert result.success
    assert raw.excess(result.x, X, y, 0) < 1e-6


def test_relative_steps_are_those_of_scipy_and_none_is_the_default_limit():
    def first_points(method, **more):
        points, options = [], {"finite_diff_rel_step": 1e-7} | more
        result = solve(
            lambda x: points.append(x.copy()) or x @ x,
            START,
            method=method,
            jac="2-point",
            options=options,
        )
        assert result.success
        return np.array(points[1:5]) - START

    ours, theirs = (
        first_points(tbb_jax.scipy_method, maxiter=None, maxfun=None),
        first_points("L-BFGS-B"),
    )
    assert_allclose(ours[:3], theirs[:3], rtol=1e-6)
    assert 0 < ours[3, 3] < 1e-7  # The entry that is zero.
