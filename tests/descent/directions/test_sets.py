import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tbb_jax import Status, minimize
from tests.helpers import EVERY_RULE, AnyRule


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def distance(x, point):
    return jnp.sum((x - point) ** 2) / 2


@pytest.mark.parametrize("seed", range(20))
def test_non_negative_least_squares_matches_scipy(dtype, seed):
    rng, tol = np.random.default_rng(seed), 1e-5 if dtype == np.float32 else 1e-10
    A, b = rng.normal(size=(30, 12)), rng.normal(size=30)
    rule = AnyRule(seed % len(EVERY_RULE))
    result = minimize(squares, np.ones(12), (A, b), bounds=(0, None), rule=rule, tol=tol)
    expected = scipy.optimize.nnls(A, b)[0]
    assert result.success
    assert_allclose(result.x, expected, atol=10 * tol)
    assert np.array_equal(result.x == 0, expected == 0)


def smooth(x, A, b):
    return jax.nn.logsumexp(A @ x) + distance(x, b) / 10


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_boxes_match_lbfgsb(float64, seed):
    rng = np.random.default_rng(seed)
    args = rng.normal(size=(15, 8)), 3 * rng.normal(size=8)
    lower, upper = -rng.random(8), np.where(rng.random(8) < 0.3, np.inf, rng.random(8))
    result = minimize(smooth, np.full(8, 5.0), args, bounds=(lower, upper), tol=1e-9)
    expected = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(smooth)),
        np.zeros(8),
        args,
        method="L-BFGS-B",
        jac=True,
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 0, "gtol": 1e-10},
    )
    assert result.success
    assert np.any((result.x == lower) | (result.x == upper))
    assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.slow
def test_the_nearest_point_of_the_simplex():
    simplex = optax.projections.projection_simplex
    for point in np.random.default_rng(0).normal(size=(10, 7)):
        ordered = np.sort(point)[::-1]
        shift = np.max((np.cumsum(ordered) - 1) / np.arange(1, 8))
        result = minimize(distance, np.zeros(7), (point,), projection=simplex, tol=1e-5)
        assert result.success
        assert_allclose(result.x, np.maximum(point - shift, 0), atol=2e-5)


@pytest.mark.slow
def test_a_ball_around_a_pytree():
    def loss(p):
        return 3 * p["a"] + jnp.sum(4 * p["b"])

    ball = functools.partial(optax.projections.projection_l2_ball, scale=5.0)
    result = minimize(loss, {"a": 1.0, "b": jnp.zeros(1)}, projection=ball, tol=1e-5)
    assert result.success
    assert_allclose([result.x["a"], result.x["b"][0]], [-3, -4], rtol=1e-4)


@pytest.mark.slow
def test_bounds_may_be_a_prefix_of_the_pytree(strict):
    x0 = {"free": jnp.zeros(2), "held": (jnp.zeros((2, 2)), 0.0)}
    upper = {"free": None, "held": 0.5}
    result = minimize(
        lambda p: sum(distance(x, 1) for x in jax.tree.leaves(p)), x0, bounds=(0, upper)
    )
    assert_allclose(jax.tree.leaves(jax.tree.map(jnp.mean, result.x)), [1, 0.5, 0.5], rtol=1e-5)


@pytest.mark.parametrize("x0", [5.0, -3.0])
@pytest.mark.slow
def test_f_is_only_called_inside_the_box(dtype, x0):
    seen = []

    def entropy(x):
        jax.debug.callback(lambda x: seen.append(x.min()), x)
        return jnp.sum(x * jnp.log(x))

    result = minimize(entropy, np.full(3, x0), bounds=(1e-9, None), initial_stepsize=100.0)
    assert_allclose(result.x, 1 / np.e, rtol=1e-4)
    jax.effects_barrier()
    assert result.success
    assert min(seen) == dtype(1e-9)


@pytest.mark.parametrize("x0", [[1.0, 0.0], [0.0, 0.0]])
@pytest.mark.slow
def test_a_linear_objective(dtype, x0):
    result = minimize(lambda x: -x[0], x0, bounds=(-1, 1))
    assert result.success
    assert result.x.tolist() == [1, 0]


@pytest.mark.slow
def test_vmap_over_bounds_fails_only_the_empty_box():
    batch = jax.vmap(lambda low: minimize(jnp.square, 3.0, bounds=(low, 4)))(
        jnp.array([-1.0, 2, 5])
    )
    assert batch.status.tolist() == [0, 0, Status.NON_FINITE]
    assert_allclose(batch.x[:2], [0, 2], atol=1e-5)
