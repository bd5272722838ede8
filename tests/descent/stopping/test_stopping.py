"""Success must mean a minimum, and the default call must succeed in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Status, minimize, problems, solve_quadratic, tbb
from tests.helpers import PAPER_SETTINGS, rosenbrock, train

SLOW = pytest.mark.slow
PAIRS = pytest.mark.parametrize("pairs", [0, pytest.param(5, marks=SLOW)])


@PAIRS
def test_a_steep_start(pairs):
    def loss(w):
        t = jnp.linspace(0, 10, 50)
        return jnp.sum((jnp.exp(w[0] + w[1] * t) - jnp.exp(0.5 + 0.2 * t)) ** 2)

    result = minimize(loss, [1.0, 1.0], pairs=pairs)
    assert result.success
    assert_allclose(result.x, [0.5, 0.2], atol=1e-3)


@PAIRS
@pytest.mark.parametrize("tol", [None, pytest.param(1e-8, marks=SLOW)])
def test_a_far_start(pairs, tol):
    for start in (20.0, 60.0):
        result = minimize(jnp.cosh, start, tol=tol, pairs=pairs)
        assert result.success
        assert abs(result.x) < 1e-3


@SLOW
def test_the_gradient_test_alone_stops_far_off(float64):
    assert minimize(jnp.cosh, 20.0, xtol=np.inf).x > 5
    assert minimize(jnp.cosh, 20.0, uphill="raydan").x > 5
    assert abs(minimize(jnp.cosh, 20.0, uphill="raydan", xtol=1e-6).x) < 1e-3
    assert minimize(jnp.cosh, 20.0, atol=1e3).x > 5


@PAIRS
def test_a_start_near_a_pole(pairs):
    result = minimize(lambda x: 3 * x + 12 / x, 1e-4, bounds=(1e-9, None), pairs=pairs)
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-3)


@PAIRS
@pytest.mark.slow
def test_a_far_start_in_a_valley(pairs):
    result = minimize(rosenbrock, [50.0, 30, -20, 80], pairs=pairs)
    assert result.success
    assert min(result.value, abs(result.value - 3.7014)) < 1e-3  # Its two minima.


@SLOW
def test_a_gradient_that_falls_out_of_range_in_one_step_is_not_zero():
    result = minimize(lambda x: jnp.exp(60 * x) + (x + 3) ** 2, 1.0)
    assert result.success
    assert_allclose(result.x, -3, rtol=1e-4)


def test_a_warm_linear_system(dtype):
    A = scipy.sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(100, 100))
    b = np.sin(np.arange(100.0) ** 2)
    exact = np.linalg.solve(A.toarray(), b)

    @jax.jit
    def solve(factor, x0):
        def x(factor):
            result = solve_quadratic(A, factor * b.copy(), x0)
            return result.x, result

        return jax.jvp(x, (factor,), (1.0,), has_aux=True)[1:]

    _, cold = solve(1.0, np.zeros(100))
    derivative, warm = solve(1.0001, cold.x)
    assert warm.success
    assert warm.num_steps < cold.num_steps
    assert_allclose(warm.x, 1.0001 * exact, atol=2e-5)
    assert_allclose(derivative, exact, atol=1e-4)


@SLOW
def test_a_float32_system_converges_as_far_as_rounding_allows():
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    result, strict = solve_quadratic(A, np.ones(100)), solve_quadratic(A, np.ones(100), tol=1e-7)
    assert (result.status, strict.status) == (Status.CONVERGED, Status.STALLED)
    assert result.num_evaluations < strict.num_evaluations
    assert_allclose(result.x, np.linalg.solve(A.toarray(), np.ones(100)), rtol=2e-3)


@pytest.mark.parametrize("tol", [None, pytest.param(1e-6, marks=SLOW)])
@pytest.mark.slow
def test_an_inner_solve_from_its_own_answer(tol):
    weights = np.geomspace(1, 30, 20)

    @jax.jit
    def solve(t, x0):
        def total(t):
            result = minimize(lambda x: weights @ (jnp.exp(x) - t * x), x0, tol=tol)
            return result.x.sum(), result

        return jax.grad(total, has_aux=True)(t)

    _, cold = solve(3.0, np.zeros(20))
    result = cold
    for _ in range(3):
        derivative, result = solve(3.0, result.x)
        assert_allclose(derivative, 20 / 3, rtol=1e-4)
        if tol is None:
            assert result.success
            assert result.num_evaluations <= cold.num_evaluations


@SLOW
@pytest.mark.parametrize("pairs", [0, 5])
@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_warm_starts_cost_no_more_than_cold_ones(dtype, pairs, offset):
    def loss(x, centre, weights):
        return offset + weights @ (x - centre) ** 2

    rng = np.random.default_rng(0)
    for condition in (1, 10, 1000):
        centre, weights = rng.normal(size=30), np.geomspace(1, condition, 30)
        cold = minimize(loss, np.zeros(30), (centre, weights), pairs=pairs)
        for factor in (1, 1.0001):
            warm = minimize(loss, cold.x, (factor * centre, weights), pairs=pairs)
            assert warm.success
            assert warm.num_evaluations <= max(cold.num_evaluations, 6)
            assert_allclose(warm.x, factor * centre, atol=1e-5 * condition)


@SLOW
def test_an_ordinary_fit():
    applied = pytest.importorskip("benchmarks.problems.applied")

    def fit():
        _, fun, x0, args, *_ = applied.case(applied.softmax_digits)
        result = minimize(fun, x0, args)
        assert result.success
        return float(result.value), int(result.num_evaluations)

    value, evaluations = fit()
    with jax.enable_x64(True):
        exact, cost = fit()
    assert_allclose(value, exact, rtol=1e-4)
    assert evaluations < 1.5 * cost


def test_steps_below_the_spacing_of_x():
    result = minimize(lambda x: jnp.mean((x - 3) ** 2), jnp.full(100_000, 2, jnp.bfloat16))
    assert result.success
    assert_array_equal(result.x, 3)


def _wrong_sign(x):
    return jnp.sum((x - 1) ** 2), -2 * (x - 1)


def _biased(x):
    return jnp.sum((x - 1) ** 2), 2 * (x - 1) + 0.1


NOT_ROUNDING = {
    "kink": lambda x: jnp.abs(x - 1 / 3).sum() + jnp.abs(x - 0.3).sum() / 3 + 0.1 * x @ x,
    "lopsided kink": lambda x: jax.nn.relu(1 / 3 - x).sum() + 1e-3 * x @ x + 5,
    "greatest entry": lambda x: jnp.max(jnp.abs(x - jnp.array([1.0, 2]))) + 0.01 * x.sum() + 100,
    "slope": lambda x: 1e8 - x.sum(),
    "trough": lambda x: (x[0] - 1) ** 2 - 1e-2 * x[1],
}


@pytest.mark.parametrize("pairs", [0, pytest.param(3, marks=SLOW)])
def test_kinks_and_slopes_never_pass_for_rounding(dtype, pairs):
    def loss(x, which):
        return jax.lax.switch(which, list(NOT_ROUNDING.values()), x)

    solve = jax.jit(lambda x0, which: minimize(loss, x0, (which,), pairs=pairs, max_steps=3000))
    for which, name in enumerate(NOT_ROUNDING):
        for start in np.random.default_rng(0).normal(size=(10, 2)):
            first = solve(start, which)
            again = solve(np.asarray(first.x), which)
            assert not first.success, name
            assert not again.success, name


@SLOW
@pytest.mark.parametrize("fun", [_wrong_sign, _biased])
@pytest.mark.parametrize("pairs", [0, 3])
def test_a_wrong_gradient_never_passes_for_rounding(dtype, fun, pairs):
    assert not minimize(fun, [0.99, 1.0], value_and_grad=True, pairs=pairs).success


@SLOW
def test_a_given_tol_must_be_met():
    def loss(x):
        return jnp.sum(jnp.arange(1.0, 51) * (jnp.exp(x) - jnp.linspace(2, 3, 50) * x))

    assert minimize(loss, np.zeros(50), tol=1e-10).status == Status.STALLED
    assert minimize(loss, np.zeros(50)).success


@SLOW
def test_the_papers_settings_stop_on_the_gradient_alone(float64):
    problem = problems.get("hager")
    result = minimize(problem.fun, problem.x0, history=True, max_steps=99, **PAPER_SETTINGS)
    norms = result.history.grad_norm[: result.num_steps + 1]
    assert norms[-1] <= 1e-6 * norms[0] < norms[:-1].min()


@SLOW
@pytest.mark.parametrize("name", ["extended_rosenbrock", "generalized_rosenbrock"])
@pytest.mark.release
def test_the_default_rule_keeps_its_pace_in_a_float32_valley(name):
    starts, fun = np.random.default_rng(0).normal(size=(64, 10)), problems.get(name, 10).fun

    def costs():
        batch = jax.vmap(lambda x0: minimize(fun, x0))(jnp.asarray(starts))
        assert batch.success.all()

        def steps(x0):
            norms = jax.vmap(lambda x: optax.tree.norm(jax.grad(fun)(x)))(
                train(tbb(), fun, x0, 3000)[0]
            )
            return jnp.sum(jax.lax.cummin(norms) > 1e-6 * optax.tree.norm(jax.grad(fun)(x0)))

        return np.median([batch.num_evaluations, jax.vmap(steps)(jnp.asarray(starts))], axis=1)

    single = costs()
    with jax.enable_x64(True):
        assert np.all(single <= 1.5 * costs())


@SLOW
@pytest.mark.parametrize("pairs", [3, "auto", "all"])
def test_uphill_has_no_part_with_pairs(pairs):
    def solve(x0, **options):
        return minimize(lambda x: jnp.cosh(x).sum(), x0, pairs=pairs, **options)

    starts = np.random.default_rng(0).uniform(-25, 25, (200, 2))
    plain, raydan = (
        jax.vmap(lambda x0, o=options: solve(x0, **o))(starts)
        for options in ({}, {"uphill": "raydan"})
    )
    assert np.array_equal(plain.num_evaluations, raydan.num_evaluations)
    assert raydan.success.all()
    assert_allclose(raydan.x, 0, atol=0.01)
