"""Inputs on which solvers tend to hang, lie or lose their answer. Each runs in both precisions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Status, minimize, problems, rules, solve_quadratic
from tests.helpers import EVERY_RULE, AnyRule, random_spd, rosenbrock

pytestmark = pytest.mark.usefixtures("dtype")

START = [-1.2, 1.0]
ENDED_WELL = (Status.CONVERGED, Status.STALLED)


def scaled_rosenbrock(x, scale):
    return scale * rosenbrock(x)


@pytest.mark.parametrize("outside", [jnp.nan, jnp.inf, -jnp.inf])
@pytest.mark.slow
def test_a_trial_outside_the_domain_is_rejected(outside):
    def loss(x, outside):
        return jnp.sum(jnp.where(x > 0, x - jnp.log(x), outside))

    result = minimize(loss, [2.0, 2.0], (outside,), initial_stepsize=1e3)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.slow
def test_a_trial_with_a_nan_gradient_is_rejected():
    def loss(x):  # Below 0.9 the value is right, but the gradient is 0·∞.
        return (x - 1) ** 2 + 0 * jnp.sqrt(jnp.maximum(x - 0.9, 0))

    assert jnp.isnan(jax.grad(loss)(0.5))
    result = minimize(loss, 2.0, initial_stepsize=0.75)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.slow
def test_start_at_the_answer():
    for result in (minimize(jnp.square, 0.0), solve_quadratic(np.eye(2), np.zeros(2))):
        assert (result.status, result.num_steps) == (Status.CONVERGED, 0)
        assert all(np.all(leaf == 0) for leaf in (result.x, result.value, result.grad_norm))


def test_equal_gradients():
    result = minimize(lambda x: 100 - x + jnp.exp(x - 100), 0.0)
    assert result.success
    assert_allclose(result.x, 100, rtol=1e-6)


def test_a_start_too_large_for_the_first_step_to_move():
    assert minimize(lambda x: x**2, 1e17).success


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
@pytest.mark.slow
def test_scaling_f_changes_nothing(scale):
    plain, scaled = (minimize(scaled_rosenbrock, START, (c,)) for c in (1.0, scale))
    assert (scaled.status, scaled.num_evaluations) == (plain.status, plain.num_evaluations)
    assert_array_equal(scaled.x, plain.x)

    A = random_spd(np.random.default_rng(0), 8)
    plain, scaled = (solve_quadratic(c * A, c * np.ones(8), tol=1e-4) for c in (1.0, scale))
    assert scaled.success
    assert_array_equal(scaled.x, plain.x)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.slow
def test_squares_that_leave_the_range(scale):
    weights = np.array([1.0, 2.0, 5.0])
    for result in (
        minimize(lambda x: scale * jnp.sum((x - 1) ** 2), np.zeros(3)),
        minimize(lambda x: scale * jnp.sum(weights * (x - 1) ** 2), np.zeros(3), bounds=(-5, 5)),
        solve_quadratic(scale * np.diag(weights), scale * weights),
    ):
        assert result.success
        assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.slow
def test_the_precision_runs_out(dtype):
    weights, centre = jnp.arange(1.0, 101), jnp.sin(jnp.arange(100.0))
    A = random_spd(np.random.default_rng(0), 20)
    for tol in (1e-10, 0.0):
        result = minimize(lambda x: 1e4 + weights @ (x - centre) ** 2, jnp.zeros(100), tol=tol)
        assert result.status in ENDED_WELL
        assert result.num_evaluations <= 2000
        assert_allclose(result.x, centre, atol=1e-2)

    result = solve_quadratic(A, np.ones(20), tol=0.0)
    assert result.status == Status.STALLED
    assert "float64 or a looser tolerance" in result.message
    assert result.num_evaluations <= 2000
    assert result.grad_norm < 1e3 * np.finfo(dtype).eps


@pytest.mark.parametrize(("name", "least"), [("trigonometric", 2e-6), ("griewank", 1e-5)])
@pytest.mark.slow
def test_the_precision_runs_out_in_the_gallery(name, least):
    for tol in (1e-6, 1e-10, 0.0):
        result = problems.get(name).solve(tol=tol)
        assert result.status in ENDED_WELL
        assert result.num_evaluations <= 2000
        assert result.value < least


@pytest.mark.parametrize(
    "fun",
    [lambda x: x * jnp.nan, lambda x: jnp.inf + 0 * x, lambda x: jnp.sqrt(jnp.abs(x - 1))],
    ids=["nan", "inf with zero gradient", "bad gradient"],
)
@pytest.mark.slow
def test_nothing_is_finite(fun):
    result = minimize(fun, 1.0)
    assert (result.status, result.num_evaluations, result.x) == (Status.NON_FINITE, 1, 1)


@pytest.mark.slow
def test_a_start_or_data_that_is_not_finite():
    assert minimize(lambda x: x[0] ** 2, [1.0, np.nan]).status == Status.NON_FINITE
    assert solve_quadratic(np.eye(2), [1.0, np.inf]).status == Status.NON_FINITE
    assert solve_quadratic(np.diag([1.0, np.nan]), np.ones(2)).status == Status.NON_FINITE


@pytest.mark.parametrize("uphill", ["inverse_norm", "max"])
@pytest.mark.parametrize("fun", [lambda x: -x.sum(), lambda x: -x @ x], ids=["line", "cap"])
@pytest.mark.slow
def test_no_minimum(fun, uphill):
    result = jax.jit(lambda: minimize(fun, np.ones(2), uphill=uphill))()  # It takes many steps.
    assert not result.success
    assert np.isfinite(result.x).all()
    assert result.value < -1e4


@pytest.mark.slow
def test_not_smooth():
    result = minimize(jnp.abs, 1.1, history=True)
    assert result.num_evaluations <= 2000
    assert result.value == np.nanmin(result.history.value) == abs(result.x) < 1e-6


@pytest.mark.slow
def test_a_sharp_but_smooth_minimum_is_not_taken_for_a_kink():
    assert minimize(lambda x: optax.huber_loss(x - 0.3, delta=1e-2), 100.0).success


@pytest.mark.slow
def test_stopping_on_a_spike_returns_the_best_point():
    def loss(x):
        return rosenbrock(x), x

    results = [minimize(loss, START, max_steps=k, has_aux=True) for k in range(1, 41)]
    assert all(result.status == Status.MAX_STEPS for result in results)
    changes = np.diff([result.value for result in results])
    assert changes.max() == 0  # Never a rise, and at least one spike to pass over.
    assert results[-1].num_evaluations > 41
    for result in results:
        assert_array_equal(result.aux, result.x)
        assert_allclose(result.value, rosenbrock(result.x), rtol=1e-4)
        assert_allclose(result.grad, jax.grad(rosenbrock)(result.x), atol=1e-4, rtol=1e-4)
        assert_allclose(result.grad_norm, np.linalg.norm(result.grad), rtol=1e-5)


@pytest.mark.slow
def test_mixed_lanes_end_as_they_do_alone():
    def solve(x0):
        return minimize(rosenbrock, x0, tol=1e-5, history=True, max_steps=500)

    starts = jnp.array([[1.0, 1.0], [jnp.nan, 0.0], [1.01, 1.0], START])
    batch = jax.vmap(solve)(starts)
    for lane, start in enumerate(starts):
        alone = solve(start)
        assert batch.status[lane] == alone.status
        assert_allclose(batch.x[lane], alone.x, atol=5e-3)
        # A lane's bits do not depend on how long its neighbours keep the loop running.
        twins = jax.vmap(solve)(jnp.stack([start] * 4))
        for mixed, same in zip(*map(jax.tree.leaves, (batch, twins)), strict=True):
            assert_array_equal(mixed[lane], same[lane])


@pytest.mark.slow
def test_failed_lanes_do_not_keep_the_loop_alive():
    trips = []

    def loss(x):
        jax.debug.callback(lambda: trips.append(1))
        return x**2

    batch = jax.vmap(lambda x: minimize(loss, x))(jnp.array([0.0, jnp.nan, 3.0]))
    jax.block_until_ready(batch)
    jax.effects_barrier()
    assert 0 < len(trips) <= batch.num_evaluations.max() + 1


@pytest.mark.slow
def test_mixed_lanes_of_linear_systems():
    def solve(diagonal):
        return solve_quadratic(jnp.diag(diagonal), jnp.ones(3))

    diagonals = jnp.array([[1, 1, 1], [1, -1, 2], [1, jnp.nan, 2], [1, 7, 50]])
    batch = jax.vmap(solve)(diagonals)
    assert batch.status.tolist() == [0, Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE, 0]
    for lane, diagonal in enumerate(diagonals):
        assert_allclose(batch.x[lane], solve(diagonal).x, rtol=1e-5)


@pytest.mark.parametrize("name", EVERY_RULE)
def test_not_positive_definite(name):
    for diagonal in ([1.0, -1, 2], [-1.0, -2, -3], [5.0, 9, -1e-2]):
        result = solve_quadratic(np.diag(diagonal), np.ones(3), rule=AnyRule.named(name))
        assert result.status == Status.NOT_POSITIVE_DEFINITE
        assert np.isfinite(result.x).all()
    singular = solve_quadratic(np.diag([1.0, 0, 2]), np.ones(3), rule=AnyRule.named(name))
    assert not singular.success


@pytest.mark.slow
def test_new_numbers_compile_nothing(compilations):
    def loss(x, scale):
        return scale * rosenbrock(x)

    assert minimize(loss, np.full(2, 0.9), (1.0,), rule=rules.abb_min(), tol=1e-2).success
    minimize(loss, np.zeros(2), (1.0,), rule=rules.abb_min(), tol=1e-2, max_steps=1)
    compilations.clear()  # A success and a failure have compiled every piece.
    for k in range(50):
        rule, tol = rules.abb_min(threshold=0.5 + k / 100), 1e-3 / (k + 1)
        minimize(loss, np.full(2, k / 7), (k + 1.0,), rule=rule, tol=tol, max_steps=k)
    assert len(compilations) == 0
    for k in range(50):
        solve_quadratic(np.eye(7) * (k + 1), np.full(7, k / 7), tol=1e-3 / (k + 1))
    assert len(compilations) == 1


@pytest.mark.parametrize(
    "x0",
    [
        0.0,
        0,
        [0, 0],
        np.zeros(2),
        np.zeros((2, 2), int),
        {"i": np.zeros(2, np.int8), "h": np.zeros(2, np.float16), "f": np.float32(0), "p": 0.0},
    ],
    ids=["float", "int", "list", "numpy", "integers", "mixed"],
)
@pytest.mark.slow
def test_plain_python_input(x0):
    result = minimize(lambda x: sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(x)), x0)
    assert result.success
    for leaf in jax.tree.leaves(result.x):
        assert_allclose(leaf, 0.5, rtol=1e-3)


def _random_loss(x, A, centre, bumps, offset, scale):
    return scale * ((x - centre) @ A @ (x - centre) / 2 + bumps * jnp.cos(x).sum() + offset)


@pytest.mark.slow
@pytest.mark.parametrize("runner", ["fused", pytest.param("hosted", marks=pytest.mark.release)])
def test_random_problems_never_succeed_falsely(dtype, runner):
    solve = functools.partial(minimize, _random_loss, max_steps=3000)
    solve = jax.jit(solve) if runner == "fused" else solve
    rng, eps, statuses = np.random.default_rng(0), np.finfo(dtype).eps, []
    for _ in range(400):
        A = random_spd(rng, 6, 10 ** rng.uniform(0, 7)) - rng.choice([0, 0, 0, 1.5]) * np.eye(6)
        x0, centre = rng.normal(size=(2, 6)) * 10 ** rng.uniform(-3, 3, size=(2, 1))
        A, x0, centre = (array.astype(dtype) for array in (A, x0, centre))
        bumps, offset = rng.choice([0.0, 3.0]), rng.choice([0.0, 1e6])
        scale, tol = 10 ** rng.uniform(-30, 25), 10 ** rng.uniform(-14, -2)
        settings = {"rule": AnyRule(rng.integers(len(EVERY_RULE))), "tol": tol}
        args = (A, centre, dtype(bumps), dtype(offset), dtype(scale))
        b = (A @ centre).astype(dtype)
        system = dtype(scale) * A, dtype(scale) * b
        for result, rhs, wiggle in (
            (solve(x0, args, **settings), A.astype(float) @ centre, bumps),
            (solve_quadratic(*system, x0, **settings, max_steps=3000), b, 0),
        ):
            x, start = np.asarray(result.x, float), x0.astype(float)
            statuses.append(int(result.status))
            assert np.isfinite(x).all()
            if result.success:
                first, last = (np.linalg.norm(A @ p - rhs - wiggle * np.sin(p)) for p in (start, x))
                rounding = 10 * eps * (np.linalg.norm(abs(A) @ (abs(x) + abs(centre))) + wiggle)
                assert last <= 1.01 * tol * first + rounding + 10 * np.finfo(dtype).tiny / scale
    assert statuses.count(Status.CONVERGED) > 150
    assert len(set(statuses)) >= 4
