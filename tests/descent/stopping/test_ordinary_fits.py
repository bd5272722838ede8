"""Everyday statistics on which a run once ended too soon, too late or for the wrong reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Status, minimize

SLOW = pytest.mark.slow


def random_intercept(variances, errors):
    """Minus the log likelihood of groups of five, for the variances between and within them."""
    means, (between, within) = errors.mean(axis=1), variances
    total, spread = within + 5 * between, jnp.sum((errors - means[:, None]) ** 2)
    return (
        120 * jnp.log(within) + spread / within + 30 * jnp.log(total) + 5 * means @ means / total
    ) / 2


@SLOW
@pytest.mark.parametrize("pairs", ["auto", 0])
def test_a_zero_slope_on_a_bound_is_looked_behind(dtype, pairs):
    def fit(Y):
        def loss(p):
            return random_intercept((p[0] ** 2, jnp.exp(2 * p[1])), Y - p[2])

        lower = np.array([0, -np.inf, -np.inf])
        return minimize(loss, jnp.array([1.0, 0, 0]), bounds=(lower, None), pairs=pairs)

    generators = map(np.random.default_rng, range(40))
    Y = np.array([0.1 * (3 + g.normal(size=(30, 5)) + g.normal(size=(30, 1))) for g in generators])
    result = jax.jit(jax.vmap(fit))(Y)
    between = Y.mean(axis=2).var(axis=1) - Y.var(axis=2, ddof=1).mean(axis=1) / 5
    assert result.success.all()
    assert_allclose(result.x[:, 0], np.sqrt(between), rtol=1e-2)


def squares(w, A, y):
    return jnp.sum((A @ w - y) ** 2)


@pytest.mark.parametrize("kind", ["years", "timestamps"])
def test_nearly_parallel_columns_give_the_minimum_or_a_failure(float64, kind):
    k = np.arange(21 if kind == "years" else 24)
    if kind == "years":
        A, y = np.vander(2000.0 + k, 3, increasing=True), 5 + (k / 10 - 1) - (k / 10 - 1) ** 2
    else:
        A, y = np.vander(1.7e9 + 512 * k, 2, increasing=True), 20 + 0.1 * k
    y = y + 0.1 * (-1) ** k
    result = minimize(squares, np.zeros(A.shape[1]), (A, y), pairs="auto")
    assert result.success
    assert_allclose(result.value, np.polyfit(k, y, A.shape[1] - 1, full=True)[1], rtol=1e-3)


@SLOW
def test_f_never_sees_nan():
    seen = []

    def fit(X, Y):
        def loss(p):
            jax.debug.callback(seen.append, p)
            return random_intercept(p[:2], Y - X @ p[2:])

        lower = np.array([0, 0, -np.inf, -np.inf, -np.inf])
        return minimize(loss, jnp.array([1.0, 1, 0, 0, 0]), bounds=(lower, None), pairs="auto")

    solve, results = jax.jit(fit), []
    for rng in map(np.random.default_rng, range(8)):
        X = np.concatenate([np.ones((30, 5, 1)), rng.normal(size=(30, 5, 2))], axis=2)
        results.append(solve(X, 0.001 * (X @ [3, 1, -1] + rng.normal(size=(30, 5)))))
    jax.effects_barrier()
    assert np.isfinite(seen).all()
    assert max(result.value for result in results) < -940


@SLOW
def test_separable_classes_end_long_before_f_underflows(dtype):
    X, kinds = pytest.importorskip("sklearn.datasets").load_iris(return_X_y=True)
    rows = np.c_[X, np.ones(150)] * np.where(kinds == 0, 1, -1)[:, None]
    result = minimize(lambda w: jax.nn.softplus(-rows @ w).sum(), jnp.zeros(5), pairs="auto")
    assert result.success
    assert result.num_evaluations < 150
    assert result.value < 1e-6


def test_steps_grow_along_a_straight_slope(dtype):
    def huber(x):
        size = abs(x - (1e5 + np.arange(11.0)))
        return jnp.where(size < 1, size**2 / 2, size - 0.5).sum()

    result = minimize(huber, 0.0)
    assert result.success
    assert result.num_evaluations < 500
    assert_allclose(result.x, 100005, atol=0.1)


@SLOW
def test_a_run_gives_up_soon_at_a_kink(dtype):
    def fit(rows):
        def hinge(w):
            return jnp.maximum(1 - rows @ w, 0).mean() + 0.01 * w @ w

        return minimize(hinge, jnp.zeros(6), pairs="auto")

    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 200, 6))
    signs = np.sign(X @ rng.normal(size=6) + rng.normal(size=(20, 200)))
    assert jax.vmap(fit)(X * signs[..., None]).num_evaluations.max() < 2000


@SLOW
@pytest.mark.parametrize("pairs", [0, "auto"])
def test_no_minimum_is_a_failure_that_says_so(dtype, pairs):
    def sevens(p):
        return 5 * (p[1] + (7 - p[0]) ** 2 / jnp.exp(2 * p[1]) / 2)

    for fun in (sevens, lambda p: -p[0] + (p[1] - 1) ** 2):
        result = jax.jit(lambda x0, fun=fun: minimize(fun, x0, pairs=pairs))(jnp.zeros(2))
        assert result.status != Status.CONVERGED
        assert "a minimum" in result.message


@SLOW
def test_a_power_of_two_in_f_changes_no_step():
    def fit(scale):
        def cube(p):
            return scale * (100 * (p[1] - p[0] ** 3) ** 2 + (1 - p[0]) ** 2)

        return minimize(cube, jnp.array([-1.2, 1.0]), tol=1e-4)

    counts = [jax.jit(fit)(2.0**power).num_evaluations for power in (0, -20, -10, 20)]
    assert_array_equal(counts, counts[0])


@SLOW
def test_a_slight_slope_within_rounding_of_a_bound_is_looked_behind(dtype):
    def fit(Y, deviation):
        def loss(p):
            return random_intercept((p[0] ** 2, jnp.exp(2 * p[1])), Y - p[2])

        lower = np.array([0, -np.inf, -np.inf])
        return minimize(loss, jnp.array([deviation, 0, 0]), bounds=(lower, None), pairs="auto")

    generators = map(np.random.default_rng, range(400))
    Y = np.array([0.1 * (3 + g.normal(size=(30, 5)) + g.normal(size=(30, 1))) for g in generators])
    between = Y.mean(axis=2).var(axis=1) - Y.var(axis=2, ddof=1).mean(axis=1) / 5
    for starts in (np.ones(400), np.logspace(-30, 0, 400)):
        result = jax.jit(jax.vmap(fit))(Y, starts)
        assert result.success.mean() > 0.99
        assert_allclose(result.x[result.success, 0], np.sqrt(between)[result.success], rtol=2e-2)


@SLOW
def test_a_polynomial_in_any_years_is_right_or_fails(float64):
    years = np.arange(1700.0, 2101)[:, None] + np.arange(21)
    u = (np.arange(21) - 10) / 6
    A, y = years[..., None] ** [2, 1, 0], 2 + u - u**2 + 0.05 * (-1) ** years
    result = jax.vmap(lambda *data: minimize(squares, np.zeros(3), data, pairs="auto"))(A, y)
    least = np.polyfit(u, y.T, 2, full=True)[1]
    assert np.all(~result.success | (result.value < 1.01 * least))
    assert result.success.mean() > 0.9


@SLOW
@pytest.mark.parametrize("term", [lambda r: jnp.sqrt(4 + r * r), lambda r: jnp.logaddexp(r, -r)])
def test_steps_grow_along_a_nearly_straight_slope(dtype, term):
    def fit(centre):
        return minimize(lambda m: term(m - (centre + jnp.arange(11.0))).sum(), 0.0)

    result = jax.vmap(fit)(centres := np.r_[1e5, np.logspace(1, 5.5, 200)])
    assert result.success.all()
    assert_allclose(result.x, centres + 5, atol=0.5)
    assert result.num_evaluations.max() < 500
