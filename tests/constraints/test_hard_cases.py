"""Ordinary problems with constraints that are easy to get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tbb_jax import Constraint, Status, minimize
from tests.helpers import for_release

pytestmark = pytest.mark.slow


def test_the_derivative_after_a_warm_start(dtype):
    def solve(t, x0, multipliers):
        return minimize(
            lambda x: jnp.sum((x - t) ** 2) + jnp.sum(jnp.diff(x) ** 2),
            x0,
            constraints=Constraint(lambda x: x[4] - x[0], upper=1.0),
            multipliers=multipliers,
            pairs="auto",
        )

    cold = solve(t := jnp.linspace(-2, 2, 5), jnp.zeros(5), 0.0)
    slopes = jax.jit(jax.grad(lambda t, x0: solve(t, x0, cold.multipliers).x.sum()))
    for x0 in (cold.x, cold.x.at[2].set(1e-25), 1e6 * t):
        assert_allclose(slopes(t, x0), 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("gains", "rows", "limits"),
    [
        ([45, 39, 34, 35], [[8, 60, 500, 3e3], [3, 10, 100, 1e3], [2, 80, 600, 9e3]], [6, 6, 9]),
        ([54, 28, 26, 10], [[7, 3, 4, 9], [1, 8, 8, 3], [5, 8, 2, 9]], [8, 4, 8]),
    ],
)
def test_linear_programmes_in_mixed_units(dtype, gains, rows, limits):
    costs, limits = -np.array(gains, float), 1e4 * np.array(limits)
    rows = scipy.optimize.LinearConstraint(rows, ub=limits)
    options = {"bounds": (0, None), "constraints": rows, "pairs": "auto"}
    result = minimize(jnp.dot, jnp.zeros(4), (costs,), **options)
    assert result.success
    assert_allclose(result.value, scipy.optimize.linprog(costs, rows.A, limits).fun, rtol=1e-4)


def test_no_minimum_along_an_equality(dtype):
    options = {"bounds": (0, None), "constraints": Constraint(lambda x: x[0] - x[1], 1, 1)}
    result = minimize(lambda x: -x[0] - 2 * x[1], jnp.zeros(2), pairs="auto", **options)
    assert result.status == Status.UNBOUNDED


def test_a_cap_just_below_the_least_volatility(dtype):
    def solve(root, returns):
        covariance = root @ root.T / 100
        least = jnp.linalg.solve(covariance, jnp.ones(8)).sum() ** -0.5
        cap = Constraint(lambda w: jnp.sqrt(w @ covariance @ w), upper=0.995 * least)
        options = {"constraints": [Constraint(jnp.sum, 1, 1), cap], "pairs": "auto"}
        return minimize(lambda w: -returns @ w, jnp.full(8, 1 / 8), **options).status

    rng = np.random.default_rng(0)
    status = jax.vmap(solve)(rng.normal(size=(100, 8, 20)), rng.normal(0.06, 0.03, (100, 8)))
    assert not np.any(status == Status.CONVERGED)
    assert np.mean(status == Status.INFEASIBLE) > 0.9


def test_a_slack_norm_at_zero():
    ball = Constraint(jnp.linalg.norm, upper=1.0)
    result = minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(4), constraints=ball, pairs="auto")
    assert result.success
    assert_allclose(result.x, 0.5, rtol=1e-3)


@pytest.mark.parametrize("power", [2, 4])
def test_an_answer_of_zero_from_afar(dtype, power):
    slack = Constraint(jnp.sum, upper=9.0)
    weights = jnp.arange(1.0, 4.0)
    result = minimize(lambda x: weights @ x**power, jnp.ones(3), constraints=slack, pairs="auto")
    assert result.success
    assert_allclose(result.x, 0, atol=1e-2)


def test_a_jac_that_is_not_used_gets_a_warning():
    given = {"type": "eq", "fun": jnp.sum, "jac": jnp.ones_like}
    with pytest.warns(UserWarning, match="jac is not used"):
        jax.eval_shape(lambda: minimize(jnp.cosh, 1.0, constraints=given))


def test_the_hessian_of_a_failed_lane_is_nan():
    def value(t):
        floor = Constraint(jnp.sum, lower=9.0)
        return minimize(lambda x: jnp.sum((x - t) ** 2), jnp.zeros(2), constraints=floor).value

    good, bad = jax.jit(jax.vmap(jax.hessian(value)))(jnp.array([[1.0, 2.0], [1.0, np.nan]]))
    assert_allclose(good, 1, rtol=1e-2)
    assert np.isnan(bad).all()


def test_a_kink_ends_soon(float64):
    rng, held = np.random.default_rng(0), np.full(8, 1 / 8)
    root, returns = rng.normal(size=(8, 20)) / 10, rng.normal(0.06, 0.03, 8)
    limits = [Constraint(jnp.sum, 1, 1), Constraint(lambda w: abs(w - held).sum(), upper=0.3)]
    result = minimize(
        lambda w: jnp.sum((w @ root) ** 2) - returns @ w, held, constraints=limits, pairs="auto"
    )
    assert result.violation < 1e-4
    # The run gives up after a fixed number of subproblems, but rounding decides how long each of
    # those zigzags: about 10,000 evaluations in all. One that never gave up would take over 50,000.
    assert result.num_evaluations < 15_000


@pytest.mark.parametrize("least", for_release([1e-9, 0.0], 0.0))
def test_a_budget_whose_logarithms_forbid_zeros(dtype, least):
    def solve(weights, prices, wealth):
        options = {"bounds": (least, None), "pairs": "auto"}
        spending = Constraint(lambda x: prices @ x, upper=wealth)
        return minimize(
            lambda x: -weights @ jnp.log(x), jnp.ones(5), constraints=spending, **options
        )

    rng = np.random.default_rng(0)
    weights, prices = rng.dirichlet(np.ones(5), 300), 10 ** rng.uniform(-1, 3, (300, 5))
    wealth = 10 ** rng.uniform(1, 4, 300)
    result = jax.jit(jax.vmap(solve))(weights, prices, wealth)
    assert result.success.mean() > 0.99
    exact = weights * wealth[:, None] / prices
    assert_allclose(result.x[result.success], exact[result.success], rtol=0.01)
