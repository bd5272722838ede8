import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from tbb_jax import stochastic_tbb
from tests.helpers import AnyRule, geometric_mean, train

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(1000, 10)) * np.linspace(1, 3, 10)
TARGETS = FEATURES @ RNG.normal(size=10) + 5 * RNG.normal(size=1000)
BATCHES = RNG.integers(1000, size=(2000, 16))


def error(weights, rows, scale=1.0):
    # Copies, since JAX remembers a NumPy array in the precision in which it first met it.
    features, targets = jnp.array(FEATURES.copy())[rows], jnp.array(TARGETS.copy())[rows]
    return scale * jnp.mean((features @ weights - targets) ** 2)


@jax.jit
def fit(rule, scales):
    optimizer = optax.chain(optax.zero_nans(), stochastic_tbb(rule))

    def step(carry, batch):
        weights, state = carry
        grad = jax.grad(error)(weights, *batch)
        extra = dict(zip(("rows", "scale"), batch, strict=True))
        updates, state = optimizer.update(grad, state, weights, value_fn=error, **extra)
        return (weights + updates, state), optax.tree.get(state, "stepsize")

    start = jnp.zeros(10)
    (weights, _), stepsizes = jax.lax.scan(
        step, (start, optimizer.init(start)), (BATCHES.copy(), scales)
    )
    return weights, stepsizes


def excess(weights):
    least = np.linalg.lstsq(FEATURES, TARGETS)[1].item()
    return np.sum((FEATURES @ np.asarray(weights) - TARGETS) ** 2) / least - 1


@pytest.mark.parametrize("name", ["bb2", "bb1", "abb_bon", "cot_11"])
def test_noisy_least_squares_ends_near_its_closed_form(dtype, name):
    weights, stepsizes = fit(AnyRule.named(name), np.ones(2000))
    assert excess(weights) < 0.1
    assert 1e-3 < np.median(stepsizes[-200:]) / stepsizes[:20].max() < 0.25


def test_scaling_the_loss_changes_nothing(dtype):
    plain, scaled = (fit(AnyRule.named("bb2"), np.full(2000, c))[0] for c in (1.0, 2.0**-30))
    assert_allclose(scaled, plain, rtol=1e-5)


def test_a_nan_batch_is_not_remembered():
    scales = np.where(np.isin(np.arange(2000), [0, 500]), np.nan, 1)
    assert excess(fit(AnyRule.named("bb2"), scales)[0]) < 0.1


def test_given_the_gradient_it_takes_one_more_and_sees_through_the_noise():
    calls = []

    def loss(x, centre):
        calls.append(x)
        return 2 * (x - centre) ** 2

    optimizer, x = stochastic_tbb(), jnp.zeros(())
    state = optimizer.init(x)
    for centre in (5.0, -3.0, 8.0):
        grad = 4 * (x - centre)
        update, state = optimizer.update(grad, state, x, value_fn=loss, grad=grad, centre=centre)
        x += update
    assert len(calls) == 3
    assert_allclose(state.rule_stepsize, 1 / 4, rtol=1e-5)


@pytest.mark.slow
def test_derivative_through_the_steps_matches_differences(float64):
    @jax.jit
    def final(scale):
        path, _ = train(stochastic_tbb(), lambda w: error(w, BATCHES[0]), scale * jnp.ones(10), 6)
        return path[-1].sum()

    assert_allclose(jax.grad(final)(1.0), (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.release
def test_it_rivals_tuned_sgd_and_adam():
    pytest.importorskip("sklearn")
    from benchmarks.problems import training_tasks
    from benchmarks.runners import minibatch

    ratios = [minibatch.ratios(task, 2000, seeds=3)[0] for task in training_tasks.DEVELOPMENT]
    assert geometric_mean(ratios) <= 1.15
    assert max(ratios) <= 1.5
