"""Everyday fits that can go wrong. Where a case stands for a kind, it is one lane of many."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.problems import everyday
from tbb_jax import Status, least_squares

SLOW = pytest.mark.slow


def noise(scale, *shape):
    return np.random.default_rng(0).normal(0, scale, shape)


def batch(residuals, starts, seen, **options):
    solve = jax.vmap(lambda x0, y: least_squares(residuals, x0, (y,), **options))
    return jax.jit(solve)(np.broadcast_to(starts, (len(seen), np.shape(starts)[-1])) * 1.0, seen)


@pytest.mark.parametrize("start", [(0.1, 1), (1, 0), (0, 0.1)])
def test_a_zero_slope_on_a_bound(dtype, start):
    q = np.linspace(0.5, 10, 30)
    seen = np.hypot(1.5, 0.4 * q) + noise(0.05, 30)
    fit = least_squares(quadrature, np.array(start), (q, seen), bounds=(0, None))
    assert fit.success
    assert_allclose(fit.value, 0.0246, rtol=5e-3)


def quadrature(p, q, seen):
    return jnp.sqrt(p[0] ** 2 + (p[1] * q) ** 2) - seen


@SLOW
def test_a_minimum_on_a_bound_with_no_slope_or_an_infinite_one(dtype):
    t = jnp.linspace(0, 1, 20)
    for model in (jnp.square, jnp.sqrt):
        fit = least_squares(
            lambda p, f=model: p[0] + (f(p[1]) + 1) * t, [1, 1], bounds=([-9, 0], None)
        )
        assert fit.success
        assert_allclose(fit.x, [-0.5, 0], atol=1e-3)


@SLOW
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("name", ["rise", "dose response", "quadrature", "logarithm", "lifetime"])
def test_rough_starts_are_right_or_fail(dtype, name, bounds):
    residuals, starts, seen, truth = everyday.runs(name, 200)
    solve = jax.jit(jax.vmap(lambda x0, y: least_squares(residuals, x0, (y,), bounds=bounds)))
    fit, best = (solve(np.broadcast_to(x0, np.shape(starts)) * 1.0, seen) for x0 in (starts, truth))
    right = np.asarray(fit.success & (fit.value <= 1.01 * best.value))
    assert right[:25].all()  # From ones.
    assert right.mean() > 0.9
    assert np.array_equal(right, fit.success)


def test_a_power_of_zero(dtype):
    curve, doses, truth = everyday.MODELS["dose response"]
    seen = curve(truth, doses) + noise(2, 24)
    for slope in (1, 0.5):
        fit = least_squares(dose_response, [0, 90, 1, slope], (doses, seen))
        assert fit.success
        assert_allclose(fit.value, 22.7, rtol=3e-3)
        assert np.isfinite(fit.standard_errors).all()


def dose_response(p, doses, seen):
    return everyday.MODELS["dose response"][0](p, doses) - seen


def test_a_start_on_a_plateau_is_no_success():
    assert (
        least_squares(lambda k: jnp.exp(-k * jnp.arange(1, 4)) - 0.5, 1e4).status == Status.STALLED
    )


@SLOW
def test_a_hinge_that_is_satisfied_is_no_plateau():
    fit = least_squares(lambda x: jnp.array([jax.nn.relu(x[0]) ** 2, x[1] - 1, x[1]]), [5.0, 3])
    assert fit.success


@SLOW
def test_a_coarse_variable_excuses_no_other():
    day = 2460000.31
    t = np.float32(day + np.linspace(-1.2, 1.2, 400))
    seen = np.exp(-(((t.astype(float) - day) / 0.3) ** 2) / 2) + noise(0.01, 100, 400)

    def misfit(p, y):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y

    fit = batch(misfit, [0.5, day + 0.12, 0.39], seen)
    assert np.all(~fit.success | (abs(fit.x[:, 0] - 1) < 0.05))


@SLOW
def test_a_sentinel_of_any_size(dtype):
    t = np.linspace(0, 1, 40)
    seen = np.tile(2 * t + 1 + noise(0.01, 40), (4, 1))
    seen[:, 17] = 9, 9999, 65535, 2**31 - 1
    line = lambda p, y: p[0] * t.copy() + p[1] - y  # noqa: E731
    fit = batch(line, [0, 0], seen, loss="huber", f_scale=0.02)
    assert fit.success.all()
    assert_allclose(fit.x, np.tile(fit.x[0], (4, 1)), atol=2e-4)


@SLOW
def test_one_great_weight():
    t, weights = np.linspace(0, 1, 30), np.ones((280, 30))
    weights[np.arange(280), np.arange(280) % 30] = np.repeat(10.0 ** np.arange(1, 8), 40)
    seen = 2 * t + 1 + noise(0.05, 280, 30)
    fit = batch(lambda p, y: y[0] * (p[0] * t + p[1] - y[1]), [0, 0], np.stack([weights, seen], 1))
    exact = np.array([np.polyfit(t, y, 1, w=w) for y, w in zip(seen, weights, strict=True)])
    assert np.all(~fit.success | (abs(fit.x - exact).max(1) < 0.015))
    assert fit.success[:160].all()


@SLOW
@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["host", "fused"])
def test_empty_bins_are_observations_and_masked_ones_are_not(jit):
    counts, edges = np.histogram(50 + noise(1, 2000), 200, (0, 100))
    centres, mask = (edges[1:] + edges[:-1]) / 2, np.arange(200) % 3 > 0

    def peak(t, a, centre, width, xp=np):
        return a * xp.exp(-(((t - centre) / width) ** 2) / 2)

    def misfit(p, known):
        return known * (peak(centres.copy(), *p, jnp) - counts.copy())

    solve = jit(lambda known: least_squares(misfit, [300, 49.5, 1.5], (known,)))
    for known in (mask | True, mask):
        _, covariance = scipy.optimize.curve_fit(peak, centres[known], counts[known], [300, 50, 1])
        assert_allclose(solve(known).standard_errors, np.diag(covariance) ** 0.5, rtol=2e-3)


def test_bounds_as_curve_fit_takes_them():
    def distance(x):
        return x - 100 * jnp.array([-1, 1, 1])[: len(x)]

    assert_allclose(least_squares(distance, [5, 5], bounds=((0, 1), (10, 20))).x, [0, 20])
    assert_allclose(least_squares(distance, np.ones(3), bounds=((0, 1, 0), (9, 8, 7))).x, [0, 8, 7])
    with pytest.warns(UserWarning, match="can be read as"):
        assert_allclose(least_squares(distance, [5, 5], bounds=[(0, 1), (10, 20)]).x, [0, 20])


@SLOW
def test_no_second_derivative():
    t, gammainc = jnp.linspace(0.1, 9, 30), jax.scipy.special.gammainc
    for jit in (lambda f: f, jax.jit):
        solve = jit(lambda y: least_squares(lambda p: gammainc(p[0], t / p[1]) - y, [1, 1]).x)
        assert_allclose(solve(gammainc(2.5, t / 1.2)), [2.5, 1.2], rtol=1e-3)


@SLOW
@pytest.mark.parametrize("backward", [lambda w: w, lambda w: jnp.clip(w, -9, 9)])
def test_a_reverse_rule_takes_memory_like_the_jacobian(backward):
    identity = jax.custom_vjp(lambda v: v)
    identity.defvjp(lambda v: (v, None), lambda _, w: (backward(w),))

    def solve(t):
        return least_squares(lambda p: identity(p[0] * t + p[1]) - 2 * t - 1, [0, 0]).x

    compiled = jax.jit(solve).lower(jnp.zeros(50_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6
    assert_allclose(solve(jnp.linspace(0, 1, 3000)), [2, 1], rtol=1e-4)


@SLOW
@pytest.mark.parametrize(
    "backward",
    [
        lambda w: jnp.where(jnp.isnan(w), 0, w),
        lambda w: jax.lax.while_loop(lambda v: v.max() > 9, lambda v: v / 2, w),
    ],
    ids=["not linear", "loop"],
)
def test_a_reverse_rule_that_cannot_be_transposed(backward):
    identity, t = jax.custom_vjp(lambda v: v), jnp.arange(4.0)
    identity.defvjp(lambda v: (v, None), lambda _, w: (backward(w),))
    fit = least_squares(lambda p: identity(p[0] * t + p[1]) - 2 * t - 1, [0, 0])
    assert_allclose(fit.x, [2, 1], rtol=1e-4)


@SLOW
@pytest.mark.parametrize("weight", [1, 3])
def test_a_free_direction_does_not_move(weight):
    def solve(b):
        return least_squares(lambda x: x[:1] + weight * x[1:] - b, jnp.zeros(2)).x

    assert_allclose(jax.jacfwd(solve)(1.0), np.array([1, weight]) / (1 + weight**2), rtol=1e-5)


@SLOW
@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["host", "fused"])
def test_strict_promotion(dtype, strict, jit):
    def misfit(p):
        return p[0] * jnp.exp(-p[1] * jnp.arange(5.0)) - jnp.array([4, 2, 1.1, 0.5, 0.2])

    solve = functools.partial(least_squares, misfit, loss="huber", bounds=(0, 9), history=True)
    assert jit(solve)(jnp.ones(2)).success


def decay(p, seen):
    return p[0] * jnp.exp(-p[1] * jnp.linspace(0, 50, 20)) + p[2] - seen


@SLOW
def test_a_decay_does_not_turn_into_a_line(dtype):
    seen = 55 * np.exp(-0.06 * np.linspace(0, 50, 20)) + 18 + noise(0.3, 300, 20)
    starts = np.tile([1, 0.5, 0], (300, 1))
    starts[100:200, :2] = 10 ** np.random.default_rng(1).uniform(-1, [1, 0], (100, 2))
    starts[200:] = -50, -0.01, 100  # From here the cost falls only towards that of a line.
    fit = batch(decay, starts, seen)
    right = np.asarray(abs(fit.x[:, 1] - 0.06) < 0.01)
    assert np.array_equal(fit.success, right)
    assert right[:100].all()
    assert right[100:200].mean() > 0.9
    with jax.enable_x64(True):
        exact = scipy.optimize.least_squares(decay, starts[0], args=(seen[0],)).x
    assert_allclose(fit.x[0], exact, rtol=1e-3)


def jennrich_sampson(x):
    i = jnp.arange(1, 11)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def brown_dennis(x):
    t = jnp.arange(1, 21) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def powell_singular(x):
    squares = jnp.array([(x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])
    return jnp.r_[x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), squares]


@SLOW
@pytest.mark.release
@pytest.mark.parametrize(
    ("residuals", "start", "squares"),
    [
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (powell_singular, [3, -1, 0, 1], 0),
    ],
)
def test_singular_and_large_residual_problems(float64, residuals, start, squares):
    """The sums of squares are those of Moré, Garbow and Hillstrom (1981)."""
    starts = start * (1 + noise(0.1, 100, len(start)))
    starts[0] = start
    fit = jax.jit(jax.vmap(lambda x0: least_squares(residuals, x0)))(starts)
    assert fit.success[0]
    assert fit.success.mean() > 0.9
    assert_allclose(2 * fit.value[fit.success], squares, rtol=1e-5, atol=1e-30)
