"""`scipy_method` with constraints, on Hock and Schittkowski's problem 71."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import tbb_jax
from tests.scipy.test_method import solve

pytestmark = pytest.mark.slow
START, BOUNDS, ANSWER = [1, 5, 5, 1], [(1, 5)] * 4, [1, 4.7429996, 3.8211500, 1.3794083]
DICTS = [
    {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
    {"type": "eq", "fun": lambda x: x @ x - 40},
]
WITH_JAC = [
    NonlinearConstraint(np.prod, 25, np.inf, jac=lambda x: x.prod() / x),
    NonlinearConstraint(lambda x: x @ x, 40, 40, jac=lambda x: scipy.sparse.csr_array([2 * x])),
]
OURS = [tbb_jax.Constraint(np.prod, lower=25), tbb_jax.Constraint(lambda x: x @ x, 40, 40)]


def cost(x):
    assert np.all((x >= 1) & (x <= 5))
    return x[0] * x[3] * x[:3].sum() + x[2]


def slopes(x):
    return x[0] * x[3] * np.array([1, 1, 1, 0]) + [x[3] * x[:3].sum(), 0, 1, x[0] * x[:3].sum()]


@pytest.mark.parametrize("jac", [slopes, None])
@pytest.mark.parametrize("constraints", [DICTS, WITH_JAC, OURS])
def test_every_form_reaches_the_published_answer(constraints, jac):
    path = []
    result = solve(
        cost, START, jac=jac, bounds=BOUNDS, constraints=constraints, callback=path.append
    )
    assert (result.success, result.nit) == (True, len(path))
    assert result.maxcv < 1e-6
    assert_allclose(result.x, ANSWER, atol=1e-4)
    assert_allclose(result.multipliers, [0.5522937, -0.1614686], atol=1e-4)


def test_failures_limits_and_stops():
    def stop(x):
        raise StopIteration

    apart = LinearConstraint(np.ones((2, 4)), [-np.inf, 12], [8, np.inf])
    result = solve(cost, START, jac=slopes, bounds=BOUNDS, constraints=apart)
    assert (result.status, round(result.maxcv)) == (2, 2)
    assert "No nearby point" in result.message
    for keywords, status in [
        ({"callback": stop}, 99),
        ({"options": {"maxiter": 3}}, 1),
        ({"options": {"maxfun": 20}}, 1),
    ]:
        assert solve(cost, START, bounds=BOUNDS, constraints=DICTS, **keywords).status == status
    with pytest.raises(ValueError, match="limits do not fit"):
        solve(cost, START, constraints=NonlinearConstraint(np.sum, [0, 0], 1))
