"""Many pairs, `pairs="auto"`, learnt units, and pairs with an L1 penalty."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Minimizer, minimize, scale_by_nonmonotone_linesearch, tbb
from tbb_jax.penalties import elastic_net, group_l1, l1
from tests.helpers import rosenbrock, train
from tests.penalties.test_penalties import regression, squares, with_intercept

SLOW = pytest.mark.slow


def test_the_traced_program_does_not_grow_with_the_pairs():
    def lines(pairs):
        program = jax.make_jaxpr(lambda x: minimize(rosenbrock, x, pairs=pairs, bounds=(0, 2)))
        return str(program(np.zeros(4))).count(" = ")

    assert lines(16) == lines(200)


@pytest.mark.parametrize(("n", "pairs"), [(1_500, 48), (1_501, 8), (100_000, 8), (10**8, 4)])
def test_auto_follows_the_table_in_the_manual(n, pairs):
    x = jax.ShapeDtypeStruct((n,), np.float32)
    optimizer = tbb(pairs="auto", linesearch=scale_by_nonmonotone_linesearch())
    assert jax.eval_shape(optimizer.init, x)[0].memory.steps.shape == (pairs, n)
    state = jax.eval_shape(Minimizer(jnp.sum, pairs="auto").init, x)
    assert state.descent.point.cache.memory.steps.shape == (pairs, n)


@SLOW
@pytest.mark.parametrize(
    ("x0", "options"),
    [
        (np.zeros(3), {"projection": lambda x: jnp.minimum(x, 0.5)}),
        (np.zeros(3), {"penalty": group_l1(0.1, [0, 0, 1])}),
        (np.zeros(3, complex), {"penalty": l1(0.1)}),
    ],
)
def test_auto_means_none_where_pairs_cannot_be_had(x0, options):
    def loss(x):
        return jnp.arange(1.0, 4) @ jnp.abs(x - 1) ** 2

    assert_array_equal(
        minimize(loss, x0, pairs="auto", **options).x, minimize(loss, x0, **options).x
    )
    with pytest.raises(ValueError, match="cannot be combined"):
        minimize(loss, x0, pairs=3, **options)


def test_an_unknown_word_is_refused():
    with pytest.raises(ValueError, match="unknown pairs 'many'; choose from auto, all"):
        minimize(rosenbrock, np.zeros(2), pairs="many")


@SLOW
def test_units_over_six_decades_cost_little(dtype):
    rng = np.random.default_rng(0)
    X, y = regression(0, 200, 40)
    units, least = 10 ** rng.uniform(-3, 3, 40), np.linalg.lstsq(X, y)[1][0] / 400
    given, raw = (minimize(squares, np.zeros(40), (A, y), pairs="auto") for A in (X, X * units))
    assert given.success
    assert raw.success
    assert_allclose(raw.value, least, rtol=1e-4)
    assert raw.num_evaluations < 5 * given.num_evaluations

    optimizer = tbb(pairs="auto", linesearch=scale_by_nonmonotone_linesearch())
    path, _ = train(optimizer, lambda w: squares(w, X * units, y), jnp.zeros(40), 150)
    assert_allclose(squares(path[-1], X * units, y), least, rtol=1e-4)


@SLOW
@pytest.mark.parametrize("pairs", [5, "auto", "all"])
@pytest.mark.parametrize("shape", [(60, 15), (25, 80)], ids=["tall", "wide"])
@pytest.mark.parametrize(("ratio", "positive"), [(1.0, False), (0.5, True)])
def test_penalised_regressions_match_scikit_learn(shape, ratio, positive, pairs):
    models = pytest.importorskip("sklearn.linear_model")
    for seed in range(10):
        X, y = regression(seed, *shape)
        expected = models.ElasticNet(
            0.1, l1_ratio=ratio, positive=positive, tol=1e-14, max_iter=10**6
        ).fit(X, y)
        result = minimize(
            with_intercept,
            {"w": np.zeros(shape[1]), "b": 0.0},
            (X, y),
            penalty=elastic_net({"w": 0.1 * ratio, "b": 0}, {"w": 0.1 - 0.1 * ratio, "b": 0}),
            bounds=({"w": 0, "b": None}, None) if positive else None,
            pairs=pairs,
        )
        assert result.success
        assert_allclose(result.x["w"], expected.coef_, atol=2e-4)
        assert_array_equal(result.x["w"] == 0, expected.coef_ == 0)


@SLOW
@pytest.mark.parametrize("bounds", [None, (-0.4, 0.4)])
def test_derivatives_of_a_lasso_match_differences(float64, bounds):
    X, y = regression(1)

    @jax.jit
    def solved(p):
        options = {"penalty": elastic_net(p[0], 0.1), "bounds": bounds, "pairs": "auto"}
        result = minimize(squares, np.zeros(12), (X, y + p[1] * np.cos(y)), tol=1e-12, **options)
        return jnp.append(result.x, result.value)

    point = np.array([0.1, 0.1])
    expected = np.transpose(
        [(solved(point + h) - solved(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    )
    assert_allclose(jax.jacrev(solved)(point), expected, atol=1e-5, equal_nan=False)
