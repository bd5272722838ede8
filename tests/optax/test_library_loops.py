"""`auto_adam` inside the loops of other libraries, with no adapter."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

from benchmarks.runners.disturbed import INPUTS, TARGETS
from tbb_jax import auto_adam

pytestmark = pytest.mark.slow
BATCHES = np.random.default_rng(0).integers(len(INPUTS), size=(600, 64))
RATES = (1e-3, 1e-2, 1e-1)
NETWORK = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(1)])


def error(params, inputs=INPUTS, targets=TARGETS):
    return jnp.mean((NETWORK.apply(params, inputs)[:, 0] - targets) ** 2)


def train_state(optimizer):
    params = NETWORK.init(jax.random.key(0), INPUTS[:1])
    return TrainState.create(apply_fn=NETWORK.apply, params=params, tx=optimizer)


@jax.jit
def apply_gradients(state, inputs, targets):
    return state.apply_gradients(grads=jax.grad(error)(state.params, inputs, targets))


def trained(state, batches):
    for rows in batches:
        state = apply_gradients(state, INPUTS[rows], TARGETS[rows])
    return state


def test_flax_train_state():
    def last_error(optimizer):
        return error(trained(train_state(optimizer), BATCHES).params)

    assert last_error(auto_adam()) < 1.1 * min(last_error(optax.adam(rate)) for rate in RATES)


def test_a_run_that_is_resumed_from_orbax_takes_identical_steps(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), auto_adam(0.01))
    stopped = trained(train_state(optimizer), BATCHES[:100])
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", stopped)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", train_state(optimizer))
    chex.assert_trees_all_equal(
        trained(restored, BATCHES[100:200]), trained(train_state(optimizer), BATCHES[:200])
    )


def test_nnx_optimizer_with_dropout_and_batch_norm():
    def misfit(model, inputs, targets):
        return jnp.mean((model(inputs)[:, 0] - targets) ** 2)

    @nnx.jit
    def step(model, optimizer, inputs, targets):
        optimizer.update(model, nnx.grad(misfit)(model, inputs, targets))

    def last_error(transformation):
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(
            nnx.Linear(6, 32, rngs=rngs),
            nnx.BatchNorm(32, rngs=rngs),
            nnx.relu,
            nnx.Dropout(0.1, rngs=rngs),
            nnx.Linear(32, 1, rngs=rngs),
        )
        optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
        for rows in BATCHES:
            step(model, optimizer, INPUTS[rows], TARGETS[rows])
        model.eval()
        return misfit(model, INPUTS, TARGETS)

    assert last_error(auto_adam()) < 1.1 * min(last_error(optax.adam(rate)) for rate in RATES)


def test_numpyro_svi_finds_a_posterior_that_is_known():
    numpyro = pytest.importorskip("numpyro")
    from numpyro.distributions import Normal
    from numpyro.infer import SVI, Trace_ELBO, autoguide

    data = np.random.default_rng(0).normal([-4, 0.5, 30], [0.3, 1, 10], (100, 3))
    precision = 100 / np.array([0.3, 1, 10]) ** 2
    width = (precision + 1e-4) ** -0.5

    def model():
        mean = numpyro.sample("mean", Normal(jnp.zeros(3), 100))
        numpyro.sample("seen", Normal(mean, jnp.array([0.3, 1, 10])), obs=data)

    svi = SVI(model, autoguide.AutoNormal(model), auto_adam(), Trace_ELBO())
    params = svi.run(jax.random.key(0), 10_000, progress_bar=False).params
    misses = (params["mean_auto_loc"] - data.mean(axis=0) * precision * width**2) / width
    assert np.abs(misses).max() < 0.5
    assert_allclose(params["mean_auto_scale"], width, rtol=0.25)


@pytest.mark.release
def test_gpjax_fit_with_minibatches(float64):
    gpjax = pytest.importorskip("gpjax")
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-3, 3, (1000, 1))
    targets = np.sin(2 * inputs) + rng.normal(0, 0.2, inputs.shape)
    data = gpjax.Dataset(jnp.array(inputs), jnp.array(targets))
    prior = gpjax.gps.Prior(kernel=gpjax.kernels.RBF(), mean_function=gpjax.mean_functions.Zero())
    family = gpjax.variational_families.VariationalGaussian(
        prior * gpjax.likelihoods.Gaussian(), jnp.linspace(-3, 3, 10)[:, None]
    )

    def objective(model, data):
        return -gpjax.objectives.elbo(model, data)

    def last_value(optimizer):
        given = {"model": family, "objective": objective, "train_data": data, "verbose": False}
        fitted, _ = gpjax.fit(**given, optim=optimizer, num_iters=2000, batch_size=64)
        return objective(fitted, data) / data.n

    assert last_value(auto_adam()) < min(last_value(optax.adam(rate)) for rate in RATES) + 0.02
