"""`scipy_method` with constraints, on Hock and Schittkowski's problem 71."""

import numpy as np
import pytest
import scipy.optimize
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
ON_A_LINE = {"type": "eq", "fun": lambda x: x.sum() - 2}
LEFT = {"type": "ineq", "fun": lambda x: 0.5 - x[0]}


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


def test_differences_take_a_few_hundred_evaluations():
    rng, counts = np.random.default_rng(0), []
    for _ in range(10):
        root, q, A = rng.normal(size=(6, 6)), rng.normal(size=6), rng.normal(size=(4, 6))
        H, rows = root @ root.T + np.eye(6), LinearConstraint(A, ub=rng.uniform(0, 0.2, 4))
        ours, theirs = (
            call(lambda x, H=H, q=q: x @ H @ x / 2 + q @ x, np.zeros(6), constraints=rows)
            for call in (solve, scipy.optimize.minimize)
        )
        assert ours.success
        assert ours.fun == pytest.approx(theirs.fun, abs=1e-5)
        counts.append(ours.nfev)
    assert np.median(counts) < 500, counts
    result = solve(cost, START, bounds=BOUNDS, constraints=DICTS, options={"ftol": 1e-9})
    assert result.success
    assert result.nfev < 500


def test_the_nearest_point_of_a_circle_from_its_centre():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = solve(lambda x: np.sum((x - [0.2, 0.1]) ** 2), [0.0, 0.0], constraints=circle)
    assert result.success
    assert_allclose(result.x, np.array([2, 1]) / 5**0.5, atol=1e-4)


@pytest.mark.parametrize("jac", ["3-point", "cs"])
def test_small_variables_get_relative_differences(jac):
    unit, target = 1e-8, np.array([2.0, 1.0])
    circle = NonlinearConstraint(lambda x: x @ x / unit**2, 1, 1, jac=jac)
    result = solve(
        lambda x: (np.sum((x / unit - target) ** 2), 2 * (x / unit - target) / unit),
        [unit, unit],
        jac=True,
        constraints=circle,
    )
    assert result.success
    assert_allclose(result.x / unit, target / 5**0.5, atol=1e-5)


def test_a_transposed_jacobian_is_refused():
    rows = NonlinearConstraint(lambda x: x[:2], 0, 1, jac=lambda x: np.eye(4, 2))
    with pytest.raises(ValueError, match=r"\(2, 4\), not \(4, 2\)"):
        solve(cost, START, constraints=rows)


@pytest.mark.parametrize("form", [iter, np.array, lambda given: dict(enumerate(given)).values()])
def test_constraints_in_any_iterable(form):
    result = solve(lambda x: x @ x, [3.0, 1.0], constraints=form([ON_A_LINE, ON_A_LINE | LEFT]))
    assert result.success
    assert_allclose(result.x, [0.5, 1.5], atol=1e-4)
    assert solve(lambda x: x @ x, [3.0, 1.0], constraints=form([])).fun < 1e-9


def test_a_constraint_has_its_own_relative_step():
    points = []
    spied = NonlinearConstraint(
        lambda x: points.append(x) or x.sum(), 2, 2, finite_diff_rel_step=0.1
    )
    assert solve(lambda x: x @ x, [3.0, -1.0], constraints=spied).success
    assert_allclose(points[1:3], [[3.3, -1], [3, -1.1]])
