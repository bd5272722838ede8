import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from tbb_jax import adam_tbb
from tests.helpers import geometric_mean, over_tuned_adam
from tests.optax.test_stochastic import BATCHES, error, excess

SLOW = pytest.mark.slow


@jax.jit
def fit(scales):
    optimizer = optax.chain(optax.zero_nans(), adam_tbb())

    def step(carry, batch):
        weights, state = carry
        extra = dict(zip(("rows", "scale"), batch, strict=True))
        grad = jax.grad(error)(weights, **extra)
        updates, state = optimizer.update(grad, state, weights, value_fn=error, **extra)
        return (weights + updates, state), None

    start = jnp.zeros(10)
    return jax.lax.scan(step, (start, optimizer.init(start)), (BATCHES.copy(), scales))[0][0]


def test_noisy_least_squares_at_any_scale_and_with_bad_batches(dtype):
    plain = fit(np.ones(2000))
    assert excess(plain) < 0.05
    for scale in (2.0**-40, 2.0**40):
        assert_allclose(fit(np.full(2000, scale)), plain, rtol=1e-5)
    assert excess(fit(np.where(np.isin(np.arange(2000), [0, 496, 501]), np.nan, 1))) < 0.05


@SLOW
def test_the_direction_is_adams_and_every_eighth_step_costs_a_gradient(float64):
    calls = []

    def loss(x, centre):
        calls.append(x)
        return jnp.sum(jnp.array([1.0, 5.0]) * (x - centre) ** 2)

    ours, adam, x = adam_tbb(), optax.scale_by_adam(b1=0.8, b2=0.99, eps=0.0), jnp.zeros(2)
    state, moments = ours.init(x), adam.init(x)
    for centre in np.random.default_rng(0).normal(3, 1, 26):
        value, grad = jax.value_and_grad(loss)(x, centre)
        update, state = ours.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, centre=centre
        )
        direction, moments = adam.update(grad, moments)
        rms = np.sqrt(moments.nu / (1 - 0.99**moments.count))
        assert_allclose(update, -state.stepsize * direction * rms / (rms / rms.mean() + 1e-3), 1e-9)
        x += update
    assert len(calls) == 26 + 10 + 2


@SLOW
def test_rare_embeddings_are_learnt_and_unused_ones_stay():
    def loss(table, row):
        return (table[row] - row) ** 2

    def step(carry, row):
        table, state = carry
        grad = jax.grad(loss)(table, row)
        updates, state = optimizer.update(grad, state, table, value_fn=loss, row=row)
        return (table + updates, state), table

    rows = np.random.default_rng(0).integers(3, size=20_000)
    rows[12_000::40] = 3  # Its gradient is zero until then.
    optimizer, table = adam_tbb(), jnp.full(5, 0.5)
    path = jax.lax.scan(step, (table, optimizer.init(table)), rows)[1]
    assert_allclose(path[-1], [0, 1, 2, 3, 0.5], atol=0.05)
    assert np.abs(path).max() < 30


@SLOW
@pytest.mark.release
def test_it_rivals_tuned_adam_on_small_models():
    ratios = over_tuned_adam(adam_tbb(), "HELD_OUT")
    assert geometric_mean(ratios) <= 1.05
    assert max(ratios) <= 1.2
