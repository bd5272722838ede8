import gc
import weakref

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tbb_jax import Status, minimize, rules
from tests.helpers import rosenbrock

START = [-1.2, 1.0]


def logistic(weights, features, signs):
    return jnp.mean(jax.nn.softplus(-signs * (features @ weights))) + 0.01 * weights @ weights


def test_a_batch_of_regressions_matches_scipy(dtype, strict):
    rng = np.random.default_rng(0)
    features, signs = rng.normal(size=(4, 30, 5)), rng.choice([-1.0, 1.0], size=(4, 30))
    solve = jax.jit(jax.vmap(lambda *data: minimize(logistic, jnp.zeros(5), data, tol=1e-5)))
    result = solve(features, signs)
    assert result.success.all()
    assert result.x.dtype == dtype
    for x, X, y in zip(result.x, features, signs, strict=True):
        expected = scipy.optimize.minimize(
            lambda w, X, y: np.logaddexp(0, -y * (X @ w)).mean() + 0.01 * w @ w, np.zeros(5), (X, y)
        )
        assert_allclose(x, expected.x, atol=3e-4)


@pytest.mark.slow
def test_a_pytree_takes_the_steps_of_its_flat_vector(float64):
    def loss(p):
        return rosenbrock(jnp.concatenate([p["a"][None], p["b"][0].ravel(), p["b"][1]]))

    x0 = {"a": 0.5, "b": (jnp.zeros((2, 1)), jnp.zeros(0))}
    nested, flat = minimize(loss, x0, max_steps=20), minimize(rosenbrock, [0.5, 0, 0], max_steps=20)
    assert jax.tree.structure(nested.x) == jax.tree.structure(nested.grad) == jax.tree.structure(x0)
    assert_allclose(jax.flatten_util.ravel_pytree(nested.x)[0], flat.x, rtol=1e-8)


@pytest.mark.parametrize("n", [129, 1003])
@pytest.mark.slow
def test_norms_count_every_entry_of_long_vectors(dtype, n):
    weights = jnp.linspace(1, 50, n)
    result = minimize(lambda x: jnp.sum(weights * x**2), jnp.ones(n), max_steps=1, history=True)
    assert_allclose(result.history.grad_norm[1], np.linalg.norm(2 * weights * result.x), rtol=1e-5)


@pytest.mark.slow
def test_history_describes_the_run(float64):
    result = minimize(rosenbrock, START, history=True, max_steps=500)
    history, k = result.history, int(result.num_steps)
    assert {len(column) for column in history} == {501}
    assert result.num_evaluations > k + 1
    x = np.array(START)
    for value, grad_norm, stepsize in np.transpose(history[:3])[:20]:
        grad = scipy.optimize.rosen_der(x)
        assert_allclose([value, grad_norm], [scipy.optimize.rosen(x), np.linalg.norm(grad)], 1e-5)
        x = x - stepsize * grad
    assert (history.value[k], history.num_evaluations[k]) == (result.value, result.num_evaluations)
    assert np.isnan(history.value[k + 1 :]).all()


@pytest.mark.parametrize("memory", [1, 3])
@pytest.mark.slow
def test_values_stay_below_the_greatest_in_memory(float64, memory):
    result = minimize(rosenbrock, START, memory=memory, history=True, max_steps=5000)
    values = np.asarray(result.history.value[: result.num_steps + 1])
    assert all(values[k] < values[max(0, k - memory) : k].max() for k in range(1, len(values)))
    assert np.any(np.diff(values) > 0) == (memory > 1)


@pytest.mark.parametrize(
    ("first", "expected"), [("inverse_norm", 1 / 5), ("inverse_max", 1 / 4), (0.125, 0.125)]
)
@pytest.mark.slow
def test_first_steps(first, expected):
    result = minimize(lambda x: x @ x / 2, [3, 4], initial_stepsize=first, history=True)
    assert_allclose(result.history.stepsize[0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("uphill", "expected"),
    [("inverse_norm", 1 / 8), ("raydan", 1), ("previous", 0.5), ("max", 7), ("geometric", 0.5)],
)
@pytest.mark.slow
def test_uphill_steps(uphill, expected):
    settings = {"initial_stepsize": 0.5, "max_stepsize": 7, "max_steps": 1, "history": True}
    result = minimize(lambda x: -(x**2), 2.0, uphill=uphill, **settings)  # From 2 to 4.
    assert_allclose(result.history.stepsize[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_proposed_steps_stay_within_their_bounds():
    settings = {"min_stepsize": 0.2, "max_stepsize": 0.3, "history": True, "max_steps": 3}
    for curvature, expected in ((0.1, 0.3), (8.0, 0.2)):
        result = minimize(lambda x, c: c * x**2 / 2, 1.0, (curvature,), **settings)
        assert_allclose(result.history.stepsize, expected, rtol=1e-6)


@pytest.mark.slow
def test_stopping_test_takes_the_larger_tolerance(float64):
    result = minimize(rosenbrock, START, tol=1e-12, atol=0.1, history=True, max_steps=500)
    norms = result.history.grad_norm[: result.num_steps + 1]
    assert norms[-1] <= 0.1 < norms[:-1].min()


@pytest.mark.slow
def test_complex_variables_run_as_their_real_and_imaginary_parts(float64):
    def real(p):
        return rosenbrock(p[0]) + jnp.sum((p[1] - 2 * p[0]) ** 2)

    split = minimize(real, jnp.zeros((2, 3)), max_steps=25)
    joined = minimize(lambda z: real((z.real, z.imag)), jnp.zeros(3, complex), max_steps=25)
    assert joined.num_evaluations == split.num_evaluations
    assert_allclose(joined.x, split.x[0] + 1j * split.x[1], rtol=1e-7)
    assert_allclose(joined.grad, split.grad[0] + 1j * split.grad[1], rtol=1e-5)


@pytest.mark.slow
def test_complex_hard_case(dtype, strict):
    def both(**options):
        parts = jnp.repeat(jnp.array([1.0, 2]), 3)
        return (
            minimize(lambda z: jnp.sum(abs(z - (1 + 2j)) ** 2), jnp.zeros(3, complex), **options),
            minimize(lambda p: jnp.sum((p - parts) ** 2), jnp.zeros(6), **options),
        )

    # The number of probes follows the rounding of the last gradient, so this pair takes none.
    result, real = both(tol=1e-6, xtol=jnp.inf)
    assert result.num_evaluations == real.num_evaluations
    result, real = both()
    assert result.success
    assert result.num_steps == real.num_steps
    assert_allclose(result.x, 1 + 2j, rtol=1e-5)


@pytest.mark.slow
def test_float32_stays_float32_with_x64_on(float64, strict):
    result = minimize(rosenbrock, jnp.float32(START), rule=rules.cot(q=np.float64(2)), tol=1e-4)
    assert result.success
    assert result.x.dtype == result.value.dtype == result.grad_norm.dtype == jnp.float32


def test_args_may_hold_anything():
    def loss(x, mode, transform, shift):
        return transform(x - shift) if mode == "shifted" else x

    assert_allclose(minimize(loss, 0.0, ("shifted", jnp.square, 2)).x, 2, rtol=1e-5)


def test_progress_shows_the_gradient_norm_and_is_free_when_off(capsys):
    result = minimize(rosenbrock, START, progress=True)
    jax.effects_barrier()
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{int(result.num_steps)} steps" in last
    assert f"grad_norm={float(result.grad_norm):.2e}" in last
    assert "callback" not in str(jax.make_jaxpr(lambda: minimize(rosenbrock, START))())


@pytest.mark.slow
def test_progress_under_vmap_is_one_bar(capsys):
    result = jax.vmap(lambda x: minimize(rosenbrock, x, progress=True))(jnp.eye(2) / 2)
    jax.block_until_ready(result)
    jax.effects_barrier()
    err = capsys.readouterr().err
    assert err.count("\n") == 1
    assert f"{int(result.num_steps.max())} steps" in err


@pytest.mark.slow
def test_results_print_as_a_summary():
    batch = jax.vmap(lambda x: minimize(jnp.square, x))(jnp.array([1.0, 2.0, jnp.nan]))
    assert "2 of 3 CONVERGED" in repr(batch)
    assert "1 of 3 NON_FINITE" in batch.message
    lane = jax.tree.map(lambda leaf: leaf[0], batch)
    assert lane.status == Status.CONVERGED
    assert len(repr(lane).splitlines()) == 7


@pytest.mark.slow
def test_a_closure_is_released_with_its_data():
    def solve(centre):
        return minimize(lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(3)).x.sum()

    data = jnp.arange(3.0)
    alive = weakref.ref(data)
    assert_allclose(solve(data), 3, rtol=1e-5)
    del data
    gc.collect()
    assert alive() is None
    with jax.checking_leaks():
        assert_allclose(jax.jit(jax.grad(solve))(1.0), 3, rtol=1e-5)
