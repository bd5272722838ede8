"""`pairs="all"`, against the textbook's Broyden family, the secant equation and SciPy's BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Minimizer, Status, minimize, rules, scale_by_nonmonotone_linesearch, tbb
from tests.descent.directions.test_pairs import data, smooth
from tests.helpers import EVERY_RULE, AnyRule, rosenbrock, secant_of, train

SLOW = pytest.mark.slow


def metric_of(state):
    metric = state.descent.point.cache.memory
    gamma = metric.gamma(state.descent.proposed)
    return np.asarray(gamma * metric.matrix + np.outer(metric.last, metric.last), float)


@pytest.mark.slow
def test_the_metric_is_that_of_the_textbook(float64):
    args, solver = data(0), Minimizer(smooth, pairs="all")
    state, thetas = solver.init(np.zeros(8), args), []
    for k in range(12):
        new = solver.step(state, args)
        s, y = np.asarray(new.x - state.x), np.asarray(new.grad - state.grad)
        if k == 0:
            bfgs = scipy.optimize.BFGS()  # It starts from s·y/y·y too.
            bfgs.initialize(8, "inv_hess")
            bfgs.update(s, y)
            H = bfgs.get_matrix()
        else:
            a, b, c = y @ H @ y, s @ y, s @ np.linalg.solve(H, s)
            mu = a * c / b**2 - 1
            r = min(1, (1 - np.sqrt(mu / (1 + mu))) * a / b)
            T = max((r - 1) / mu, min(1 / r, b / c - 1))
            thetas.append(theta := np.clip((1 - T) / (1 + mu * T), 0, 10))
            w = np.sqrt(theta) * s / b + (1 - np.sqrt(theta)) * H @ y / a
            V = np.eye(8) - np.outer(w, y)
            H = max(1, np.sqrt(c / a)) * V @ H @ V.T + np.outer(s, s) / b
        assert_allclose(metric_of(new), H, rtol=1e-7, atol=1e-9)
        assert_allclose(metric_of(new) @ y, s, atol=1e-9)
        state = new
    assert np.ptp(thetas) > 0.5


def test_the_geometric_mean_lies_between_the_two_steps():
    s, y = np.array([1.0, 2, 0.5]), np.array([3.0, 1, 9])
    secant = secant_of(s, y)
    step, _ = rules.geometric_mean().update(secant, ())
    assert_allclose(step, np.sqrt(secant.bb1 * secant.bb2), rtol=1e-6)


@SLOW
def test_the_geometric_mean_serves_the_plain_method():
    result = minimize(rosenbrock, np.zeros(4), rule=rules.geometric_mean())
    assert result.success
    assert_allclose(result.x, 1, atol=5e-3)


@SLOW
def test_every_rule_sets_the_scale():
    counts = set()
    for name in EVERY_RULE:
        result = minimize(rosenbrock, np.zeros(10), pairs="all", rule=AnyRule.named(name))
        assert result.success, name
        assert_allclose(result.x, 1, atol=1e-3)
        counts.add(int(result.num_evaluations))
    assert len(counts) > 3


@SLOW
def test_boxes_match_lbfgsb():
    for seed in range(10):
        rng, args = np.random.default_rng(seed), data(seed)
        box = scipy.optimize.Bounds(-rng.random(8), np.where(rng.random(8) < 0.3, np.inf, 0.4))
        result = minimize(smooth, np.full(8, 5.0), args, bounds=box, pairs="all")
        with jax.enable_x64(True):
            both, strict = jax.jit(jax.value_and_grad(smooth)), {"ftol": 0, "gtol": 1e-10}
            expected = scipy.optimize.minimize(
                both, np.zeros(8), args, jac=True, bounds=box, options=strict
            )
        assert result.success
        assert_allclose(result.x, expected.x, atol=3e-4)


@SLOW
def test_pytrees_and_complex_variables_take_the_steps_of_the_flat_vector(float64, strict):
    flat = minimize(rosenbrock, np.zeros(5), pairs="all", max_steps=15)
    nested = minimize(
        lambda p: rosenbrock(jnp.hstack([p["a"], p["z"].real[0], p["z"].imag[0]])),
        {"a": 0.0, "z": np.zeros((1, 2), complex), "name": "kept"},
        pairs="all",
        max_steps=15,
    )
    z = nested.x["z"][0]
    assert_allclose(np.r_[nested.x["a"], z.real, z.imag], flat.x, rtol=1e-6)


@SLOW
def test_lanes_scales_history_and_derivatives():
    def solve(scale, shift):
        def loss(x):
            return scale * rosenbrock(x - shift)

        return minimize(loss, jnp.zeros(4), pairs="all", history=True, max_steps=300)

    batch = jax.vmap(solve, (0, None))(jnp.array([1.0, 1e-20, 1e20, jnp.nan]), 0.5)
    assert batch.status.tolist() == [0, 0, 0, Status.NON_FINITE]
    assert_allclose(batch.x[:3], 1.5, atol=1e-3)
    assert batch.history.value[0, batch.num_steps[0]] == batch.value[0]
    assert_allclose(jax.grad(lambda shift: solve(1.0, shift).x.sum())(0.5), 4, rtol=1e-3)


@SLOW
def test_the_optax_chain_takes_the_steps_of_minimize_and_stays(dtype):
    args = data(1)
    history = minimize(smooth, np.zeros(8), args, pairs="all", history=True, max_steps=12).history
    unshortened = np.sum(history.num_evaluations == np.arange(1, 14))
    optimizer = tbb(pairs="all", linesearch=scale_by_nonmonotone_linesearch())
    path, _ = train(optimizer, lambda x: smooth(x, *args), jnp.zeros(8), unshortened - 1)
    assert unshortened > 3
    assert_allclose([smooth(x, *args) for x in path], history.value[1:unshortened], rtol=1e-4)
    path, _ = train(optimizer, lambda x: rosenbrock(x - 0.1), jnp.zeros(10), 3000)
    assert_allclose(path[200:], 1.1, atol=1e-4)


@SLOW
def test_the_metric_stays_symmetric_and_descends_over_a_long_run(dtype):
    rng = np.random.default_rng(0)
    inputs, w0 = np.linspace(-1, 1, 64), rng.normal(size=(3, 12))

    def loss(w):
        return jnp.mean((jnp.tanh(inputs[:, None] * w[0] + w[1]) @ w[2] - np.sin(9 * inputs)) ** 2)

    optimizer = tbb(pairs="all", linesearch=scale_by_nonmonotone_linesearch())
    path, state = train(optimizer, loss, jnp.asarray(w0), 30_000)
    matrix = np.asarray(state[0].memory.matrix)
    assert np.isfinite(matrix).all()
    assert_array_equal(matrix, matrix.T)
    assert loss(path[-1]) < min(1e-6, 1.1 * loss(path[3000]))


@SLOW
def test_one_matrix_is_kept_and_changed_in_place():
    solve = jax.jit(lambda x, w: minimize(lambda x: w @ x**2, x, pairs="all"))
    x = np.ones(3000, np.float32)
    assert solve.lower(x, x).compile().memory_analysis().temp_size_in_bytes < 2.2 * 3000 * x.nbytes


def test_what_the_dense_metric_cannot_do_is_refused():
    with pytest.raises(
        ValueError, match=r'1,000,000 that would take 4,000.0 GB; pass pairs="auto"'
    ):
        minimize(jnp.sum, np.zeros(10**6), pairs="all")
    with pytest.raises(ValueError, match="cannot be combined with a preconditioner"):
        minimize(rosenbrock, np.zeros(2), pairs="all", preconditioner=abs)
    with pytest.raises(ValueError, match="pairs need a line search"):
        tbb(pairs="all")
