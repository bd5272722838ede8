"""Calls of `scipy_method` that other clients make, and ends that come too soon."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import tbb_jax
from tests.scipy.test_method import solve


def test_ftol_is_not_met_by_a_short_step():
    result = solve(lambda x: ((x - 3e3) @ (x - 3e3), 2 * (x - 3e3)), [0, 0], jac=True, tol=1e-3)
    assert result.success
    assert_allclose(result.x, 3e3)


def test_a_loose_ftol_stops_early_no_more_often_than_in_lbfgsb():
    def early(method):
        starts = np.random.default_rng(0).uniform(-3, 3, (100, 2))
        runs = (solve(rosen, x0, jac=rosen_der, tol=1e-4, method=method) for x0 in starts)
        return sum(run.success and run.fun > 0.01 for run in runs)

    assert early(tbb_jax.scipy_method) <= early("L-BFGS-B")


def test_differences_are_not_lost_beside_a_large_value():
    result = solve(lambda x: 1e9 + (x - 3) @ (x - 3), [1, 2], jac="3-point")
    assert result.success
    assert_allclose(result.x, 3, atol=1e-2)


def test_no_limit_on_the_steps_and_no_eps():
    options = {"maxiter": np.inf, "maxfun": np.inf, "eps": None, "gtol": 1e-6}
    assert_allclose(solve(rosen, [0, 0], jac=rosen_der, options=options).x, 1, atol=1e-3)


@pytest.mark.slow
def test_shgo_runs_it_and_a_client_that_chooses_by_name_is_told():
    keywords = {"method": tbb_jax.scipy_method}
    result = scipy.optimize.shgo(rosen, [(-2, 0.5)] * 2, minimizer_kwargs=keywords)
    assert_allclose(result.x, [0.5, 0.25], atol=1e-4)
    with pytest.raises(TypeError, match="scalar_minimize"):
        tbb_jax.scipy_method.lower().startswith("leasts")
