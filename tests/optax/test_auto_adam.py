"""`auto_adam` against its formulas, closed forms, `optax.adamw` and tuned Adam."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.runners import disturbed
from tbb_jax import auto_adam
from tests.helpers import geometric_mean, over_tuned_adam
from tests.optax.test_stochastic import BATCHES, error, excess

SLOW = pytest.mark.slow


def descend(optimizer, gradient, x, batches):
    """Every iterate after the start, and the rate of each step."""

    def step(carry, batch):
        x, state = carry
        updates, state = optimizer.update(gradient(x, batch), state, x)
        x = optax.apply_updates(x, updates)
        return (x, state), (x, optax.tree.get(state, "stepsize"))

    return jax.lax.scan(step, (x, optimizer.init(x)), batches)[1]


@jax.jit
def fit(scales):
    def gradient(weights, batch):
        return batch[1] * jax.grad(error)(weights, batch[0], 1.0)

    return descend(auto_adam(), gradient, jnp.zeros(10), (BATCHES.copy(), scales))[0]


at_steps = functools.partial(disturbed.at_steps, length=len(BATCHES))


def test_noisy_least_squares_at_any_scale_of_the_loss(dtype):
    plain = fit(np.ones(2000))
    assert excess(plain[-1]) < 0.02
    for scale in (2.0**-80, 2.0**80):
        assert_allclose(fit(np.full(2000, scale)), plain, rtol=1e-5, atol=1e-6)
    for scale in (1e-7, 3e11):
        assert excess(fit(np.full(2000, scale))[-1]) < 0.02


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_gradient_that_is_zero_or_not_finite_is_skipped(value):
    path = fit(at_steps([0, 1, 500, 501], value))
    assert_array_equal(path[1], 0)
    assert_array_equal(path[501], path[499])
    assert excess(path[-1]) < 0.02


@pytest.mark.parametrize("factor", [1e-12, 30, 1e4, -1e20])
def test_one_outlier_does_little_harm_at_any_step(factor):
    for step in (0, 1, 2, 5, 20, 60, 1000):
        assert excess(fit(at_steps(step, factor))[-1]) < 0.02, step


def test_it_takes_the_steps_of_its_formulas(float64):
    """The noise is off at first, so that the long Barzilai–Borwein step comes into play."""
    rng, curvatures = np.random.default_rng(0), np.array([1.0, 5.0, 30.0])
    noise = rng.normal(size=(300, 3)) * (np.arange(300) > 200)[:, None]

    def gradient(x, noise):
        return curvatures * (x - 2) + 0.01 * noise + 0.1 * x[::-1]

    x = np.array([0.5, -1.0, 3.0])
    path, rates = descend(auto_adam(0.01), gradient, jnp.array(x), noise)
    m, r2, z, s, averages = np.zeros((5, 3))
    size2, cuts, bounded, rate = 0, 0, 0, 5e-4
    for k in range(1, 301):
        g, a = gradient(x, noise[k - 1]), 3 / (8 + cuts)
        if k > 1:
            g *= min(1, 10 * np.sqrt(size2) / np.abs(g).mean())
        w1, w2 = max(0.2, 5 / (k + 4)), max(0.01, 5 / (k + 4))
        s = np.clip(s, -3 * rate, 3 * rate)
        z, change = (1 - a) * z + s, w1 * (g - m)
        averages = 0.8 * averages + 0.2 * np.array([-g @ z, -m @ s, s @ change])
        if k > 1:
            p, kappa = averages[[0, 2]] / averages[1] if averages[1] > 0 else (1, 0)
            grows = p >= (rate * np.sqrt(k / np.mean(x**2))) ** 3
            factor = np.exp(a * (np.clip(p / 20, -0.5, 2) + (0.5 if grows else -0.12)))
            bounded += kappa > 1 and kappa**-0.1 < factor
            rate *= min(factor, kappa**-0.1) if kappa > 1 else factor
            cuts += not grows
        m, r2 = m + change, r2 + w2 * (g**2 - r2)
        size2 += w2 * (np.abs(g).mean() ** 2 - size2)
        direction = m / (np.sqrt(r2) + 1e-5 * np.sqrt(size2)) + 0.01 * x
        s = -np.minimum(rate, 0.3 * np.maximum(abs(x), 1)) * direction
        x = x + s
        assert_allclose(rates[k - 1], rate, rtol=1e-6)
        assert_allclose(path[k - 1], x, rtol=1e-6)
    assert 0 < bounded < cuts < 290


@pytest.mark.parametrize(
    ("decay", "mask"),
    [
        (0.3, {"w": True, "b": False}),
        pytest.param(0.3, None, marks=SLOW),
        pytest.param(lambda _: 0.3, lambda p: jax.tree.map(lambda v: v.ndim > 0, p), marks=SLOW),
    ],
    ids=["tree", "no mask", "functions"],
)
def test_the_first_step_is_that_of_adamw_at_its_rate(mask, decay):
    params = {"w": jnp.array([2.0, -1.0]), "b": jnp.array(3.0)}
    grads = {"w": jnp.ones(2), "b": -2.0}
    ours = auto_adam(decay, mask, initial_stepsize=0.01)
    theirs = optax.adamw(0.01, weight_decay=0.3, mask=mask)
    steps = (jax.jit(o.update)(grads, o.init(params), params)[0] for o in (ours, theirs))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4), *steps)


def test_the_state_is_four_vectors():
    state = auto_adam().init(jnp.zeros(1000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) // 1000 == 4


def test_wrong_calls():
    optimizer, x = auto_adam(), jnp.ones(2)
    with pytest.raises(ValueError, match=r"auto_adam needs the parameters: call update\("):
        optimizer.update(x, optimizer.init(x))
    for name, value in {"weight_decay": -1, "b1": 1, "b2": -0.1, "initial_stepsize": 0}.items():
        with pytest.raises(ValueError, match=f"{name} must be in"):
            auto_adam(**{name: value})


@SLOW
def test_leaves_without_a_gradient_and_no_leaves_at_all():
    """Equinox's loops pass such leaves, and `adamw` takes them."""
    optimizer, params = auto_adam(0.1), {"w": jnp.ones(2), "index": jnp.arange(2)}
    state, grads = optimizer.init(params), {"w": jnp.ones(2), "index": None}
    updates, state = jax.jit(optimizer.update)(grads, state, params)
    assert updates["index"] is None
    assert (updates["w"] < 0).all()
    assert jax.eval_shape(optimizer.update, {}, optimizer.init({}), {})[0] == {}


@SLOW
def test_no_nan_arises_on_the_way_and_it_runs_without_jit():
    optimizer, x = auto_adam(), jnp.array([1.0, 0.0])
    state = optimizer.init(x)
    with jax.debug_nans(True):
        for grad in ([0.0, 0.0], [1.0, 0.0], [1.0, 0.0], [0.0, 0.0], [1.0, 0.0]):
            updates, state = optimizer.update(jnp.array(grad), state, x)
            x += updates
    assert state.count == 3
    assert x[0] < 1
    assert x[1] == 0


@SLOW
def test_a_gradient_that_fades_to_nothing_leaves_the_state_finite():
    path, rates = descend(auto_adam(), lambda x, _: -jnp.exp(-x), jnp.zeros(2), np.zeros(30_000))
    assert np.isfinite(rates).all()
    assert (np.diff(path, axis=0) >= 0).all()
    assert path[-1].min() > 30


@SLOW
@pytest.mark.parametrize(("kind", "origin"), [("bfloat16", 3.0), ("float32", 1e5)])
def test_steps_that_are_lost_to_rounding_grow(kind, origin):
    x = jnp.full(3, origin, kind)
    path, _ = descend(auto_adam(), lambda x, _: x - 2 * origin, x, np.zeros(300))
    assert path[0, 0] == origin
    assert_allclose(path[-1].astype(float), 2 * origin, rtol=0.02)


@SLOW
def test_the_rate_waits_while_a_later_link_holds_everything_still():
    optimizer = optax.chain(auto_adam(), optax.scale_by_schedule(lambda k: 1.0 * (k >= 200)))
    path, rates = descend(optimizer, lambda x, _: x - 2, jnp.ones(3), np.zeros(400))
    assert rates[199] == rates[0]
    assert_allclose(path[-1], 2, rtol=1e-3)


@SLOW
def test_parameters_in_tiny_units_take_an_initial_stepsize():
    def gradient(weights, rows):
        return jax.grad(error)(1e9 * weights, rows, 1.0)

    path, _ = descend(auto_adam(initial_stepsize=1e-12), gradient, jnp.zeros(10), BATCHES.copy())
    assert excess(1e9 * path[-1]) < 0.02


@SLOW
def test_means_in_raw_units_beside_the_logarithms_of_scales():
    """Variational inference for 300 normal posteriors, whose means are up to 10⁴ widths away."""

    def solve(key):
        width_key, mean_key, noise_key = jax.random.split(key, 3)
        width = 10 ** jax.random.uniform(width_key, minval=-1, maxval=2)
        mean = width * 10 ** jax.random.uniform(mean_key, maxval=4)

        def negative_elbo(x, noise):
            return ((x[0] + jnp.exp(x[1]) * noise - mean) / width) ** 2 / 2 - x[1]

        noise = jax.random.normal(noise_key, (20_000,))
        path, _ = descend(auto_adam(), jax.grad(negative_elbo), jnp.array([0, -2.3]), noise)
        return (path[-1, 0] - mean) / width, path[-1, 1] - jnp.log(width)

    errors, log_ratios = jax.vmap(solve)(jax.random.split(jax.random.key(0), 300))
    for misses in np.abs([errors, log_ratios]):
        assert np.median(misses) < 0.1
        assert misses.max() < 1.5


@SLOW
@pytest.mark.parametrize(
    "project",
    [lambda x: jnp.clip(x, -1, 1), optax.projections.projection_l2_ball],
    ids=["box", "ball"],
)
def test_noisy_projections_from_starts_outside_the_set(project):
    """200 noisy distances to a point. The least is that of its projection."""
    optimizer = optax.chain(auto_adam(), disturbed.projected(project))

    def over_least(key):
        draws = jax.random.normal(key, (1002, 8))
        target, start, noise = 2 * draws[0], 10 * draws[1], draws[2:]
        path, _ = descend(optimizer, lambda x, noise: x - target + noise, start, noise)
        return jnp.sum((path[-1] - target) ** 2) / jnp.sum((project(target) - target) ** 2)

    ratios = jax.vmap(over_least)(jax.random.split(jax.random.key(0), 200))
    assert ratios.mean() < 1.05
    assert ratios.max() < 1.25


@SLOW
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("a layer frozen after", 1.1),
        ("a box after", 1.1),
        ("no negative weights", 1.1),
        ("clipping before", 1.1),
        ("targets that drift", 1.1),
        ("new targets for the last sixth", 1.5),
        ("fine-tuning", 1.05),
    ],
)
@pytest.mark.release
def test_disturbed_training_against_tuned_adam(name, most):
    assert disturbed.ratios([auto_adam()], *disturbed.cases(3)[name])[0] < most


@SLOW
def test_weight_decay_against_tuned_adamw():
    starts, run = list(map(disturbed.start, range(3))), disturbed.Run()
    ours = disturbed.trainer(lambda decay: auto_adam(decay), jax.nn.relu)
    adamw = disturbed.trainer(lambda pair: optax.adamw(pair[0], weight_decay=pair[1]), jax.nn.relu)
    for decay in (0.01, 0.1, 1.0):
        rates = np.geomspace(1e-3, 0.1, 7)
        tuned = min(disturbed.mean_loss(adamw, (rate, decay), starts, run) for rate in rates)
        assert disturbed.mean_loss(ours, decay, starts, run) < 1.1 * tuned


@SLOW
def test_a_batch_of_runs_takes_the_steps_of_each(float64):
    scales = np.stack([at_steps(3, 0.0), at_steps(0, 1e4), at_steps(9, np.nan)])
    for together, alone in zip(jax.vmap(fit)(scales), map(fit, scales), strict=True):
        assert_allclose(together[:100], alone[:100], atol=1e-9)


@SLOW
@pytest.mark.release
def test_it_rivals_tuned_adam_on_small_models():
    ratios = over_tuned_adam(auto_adam(), "DEVELOPMENT")
    assert geometric_mean(ratios) <= 1.02
    assert max(ratios) <= 1.1


@SLOW
def test_the_compiled_update_grows_in_proportion_to_the_leaves():
    def lines(leaves):
        optimizer, params = auto_adam(), [jnp.ones(3)] * leaves
        lowered = jax.jit(optimizer.update).lower(params, optimizer.init(params), params)
        return lowered.compile().as_text().count("\n")

    assert lines(32) < 4.5 * lines(8)
