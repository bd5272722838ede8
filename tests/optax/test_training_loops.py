"""What real loops do to an optimiser, against Adam or against the undisturbed run."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.runners import disturbed
from benchmarks.runners.disturbed import INPUTS, TARGETS, Run, at_steps, final, start, trainer
from tbb_jax import adam_tbb, stochastic_tbb, tbb
from tests.helpers import output_of, rosenbrock, train

SLOW = pytest.mark.slow
BOTH = pytest.mark.parametrize("make", [adam_tbb, stochastic_tbb])


@pytest.mark.parametrize("oldest", [80, pytest.param(160, marks=SLOW)])
def test_a_first_step_that_overflows_is_taken_back(dtype, oldest):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(500), rng.uniform(18, oldest, 500)]
    y = rng.poisson(np.exp(X @ [0.5, 2 / oldest]))
    expected = scipy.optimize.root(lambda w: X.T @ (np.exp(X @ w) - y), [0.5, 2 / oldest]).x
    path, _ = train(tbb(), lambda w: jnp.mean(jnp.exp(X @ w) - y * (X @ w)), jnp.zeros(2), 500)
    assert_allclose(path[-1], expected, rtol=0.03 if dtype == np.float32 else 1e-6)


@SLOW
def test_the_papers_settings_never_retreat(float64):
    optimizer = tbb("bb1", initial_stepsize=1.0, max_growth=np.inf)
    path, _ = train(optimizer, lambda x: 1e6 * x**2 / 2, jnp.ones(()), 2)
    assert_allclose(path, [1 - 1e6, 0], atol=1e-9)


@SLOW
def test_without_params_it_takes_the_same_steps(float64):
    optimizer, x = tbb(), jnp.array([-1.2, 1.0])
    expected, state = train(optimizer, rosenbrock, x, 15)[0], optimizer.init(x)
    for point in expected:
        update, state = jax.jit(optimizer.update)(jax.grad(rosenbrock)(x), state)
        assert_allclose(x := x + update, point, rtol=1e-8)


def test_the_error_for_a_missing_value_fn_says_what_to_do():
    optimizer, x = adam_tbb(), jnp.ones(2)
    with pytest.raises(TypeError, match=r"needs value_fn.*another point.*loop that you do not own"):
        optimizer.update(x, optimizer.init(x), x)


@SLOW
@BOTH
@pytest.mark.parametrize("how", ["freeze", "by hand"])
def test_frozen_weights_train_as_if_they_were_no_parameters(float64, make, how):
    params = jax.tree.map(jnp.float64, start())
    held, rest = {k: params[k] for k in "vc"}, {k: params[k] for k in "wb"}
    link = optax.freeze({name: name in held for name in params})
    if how == "by hand":
        link = optax.stateless(lambda grads, _: grads | optax.tree.zeros_like(held))
    loss = functools.partial(disturbed.loss, inputs=INPUTS[:64], targets=TARGETS[:64])
    whole, _ = train(optax.chain(link, make()), loss, params, 25)
    alone, _ = train(make(), lambda p: loss(p | held), rest, 25)
    assert_allclose(whole["w"], alone["w"], atol=1e-8)
    assert_array_equal(whole["v"][-1], held["v"])


@SLOW
@pytest.mark.parametrize(
    ("make", "name", "most"),
    [
        (adam_tbb, "rows zeroed by hand", 1.1),
        (adam_tbb, "a layer frozen before", 1.1),
        (adam_tbb, "a bias frozen after", 1.5),  # It cannot see a link that follows it.
        (stochastic_tbb, "a layer frozen after", 1.1),
    ],
)
@pytest.mark.release
def test_frozen_weights_against_tuned_adam(make, name, most):
    assert disturbed.ratios([make()], *disturbed.cases(3)[name])[0] < most


@SLOW
@BOTH
def test_fine_tuning_starts_gently(make):
    (params,), run = disturbed.trained(1), Run(stretch=1.02)
    losses = trainer(lambda _: make())(0.0, params, run)[1]
    assert losses.max() < 2 * disturbed.loss(params, INPUTS[:1024], 1.02 * TARGETS[:1024])
    assert final(losses) < 1.1 * disturbed.tuned_adam(optax.chain, [params], run, jnp.tanh)


@SLOW
@BOTH
@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu], ids=["tanh", "relu"])
def test_an_outlier_does_little_harm_at_any_step(make, activation):
    def mean_loss(factors):
        runs = [fit(0.0, start(seed), Run(factors))[1] for seed in range(4)]
        return np.mean(list(map(final, runs)))

    fit = trainer(lambda _: make(), activation)
    undisturbed = mean_loss(np.ones(disturbed.STEPS))
    for step in (0, 1, 2, 5, 16, 17, 200, 504):
        assert mean_loss(at_steps(step, 255)) < 1.5 * undisturbed, step


@SLOW
@BOTH
@pytest.mark.parametrize("weight", [0.0, np.nan])
def test_empty_batches_are_skipped(make, weight):
    fit = trainer(lambda _: make())
    plain = fit(0.0, start(), Run())[1]
    losses = fit(0.0, start(), Run(weights=at_steps([0, 1, 2, 40], weight)))[1]
    assert losses[0] == losses[2]
    assert losses[39] == losses[40]
    assert losses[50:60].mean() < 1.5 * plain[50:60].mean()
    assert final(losses) < 1.5 * final(plain)


@SLOW
def test_accumulation_by_the_recipe_takes_the_steps_of_one_large_batch(float64):
    inputs, targets = INPUTS[:128].reshape(16, 8, 6), TARGETS[:128].reshape(16, 8)
    params, optimizer = jax.tree.map(jnp.float64, start()), optax.MultiSteps(adam_tbb(), 16)

    def whole(params):
        part = jax.checkpoint(lambda batch: disturbed.loss(params, *batch))
        return jax.lax.map(part, (inputs, targets)).mean()

    def step(carry, k):
        params, state = carry
        grad = jax.grad(disturbed.loss)(params, jnp.array(inputs)[k], jnp.array(targets)[k])
        updates, state = optimizer.update(grad, state, params, value_fn=whole)
        return (optax.apply_updates(params, updates), state), None

    (accumulated, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), np.arange(320) % 16)
    at_once = functools.partial(disturbed.loss, inputs=INPUTS[:128], targets=TARGETS[:128])
    expected = train(adam_tbb(), at_once, params, 20)[0]["w"][-1]
    assert_allclose(accumulated["w"], expected, atol=1e-5)
    assert_allclose(train(adam_tbb(), whole, params, 20)[0]["w"][-1], expected, atol=1e-5)


@SLOW
def test_replicas_stay_equal_and_take_the_steps_of_one_device():
    assert "checked" in output_of(sys.executable, "-m", "tests.replica_checks")
