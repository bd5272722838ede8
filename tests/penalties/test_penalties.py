"""Penalised problems, against scikit-learn, closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Status, minimize
from tbb_jax.penalties import Penalty, elastic_net, group_l1, l1, nuclear
from tests.helpers import EVERY_RULE, AnyRule, for_release

SLOW = pytest.mark.slow


def regression(seed, rows=40, columns=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    return X, X[:, :4] @ rng.normal(size=4) + 0.3 * rng.normal(size=rows) + 1


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def with_intercept(p, X, y):
    return squares(p["w"], X, y - p["b"])


def distance(x, point):
    return jnp.sum(jnp.abs(x - point) ** 2) / 2


@SLOW
@pytest.mark.parametrize("shape", [(60, 15), (25, 80)], ids=["tall", "wide"])
@pytest.mark.parametrize(("ratio", "positive"), [(1.0, False), (0.5, False), (1.0, True)])
def test_regressions_match_scikit_learn(float64, shape, ratio, positive):
    models = pytest.importorskip("sklearn.linear_model")
    for seed in range(20):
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
            rule=AnyRule(seed % len(EVERY_RULE)),
            tol=1e-10,
        )
        assert result.success
        assert_allclose(
            np.r_[result.x["w"], result.x["b"]],
            np.r_[expected.coef_, expected.intercept_],
            atol=1e-6,
        )
        assert_array_equal(result.x["w"] == 0, expected.coef_ == 0)


@SLOW
@pytest.mark.parametrize("shape", [(60, 15), (25, 80)], ids=["tall", "wide"])
def test_logistic_regression_matches_scikit_learn(float64, shape):
    models = pytest.importorskip("sklearn.linear_model")

    def loss(w, X, signs):
        return jax.nn.softplus(-signs * (X @ w)).sum()

    for seed in range(20):
        X, y = regression(seed, *shape)
        signs = np.sign(y - 1)
        expected = (
            models.LogisticRegression(
                l1_ratio=1,
                solver="saga",
                fit_intercept=False,
                tol=1e-11,
                max_iter=10**6,
                random_state=0,
            )
            .fit(X, signs)
            .coef_[0]
        )
        result = minimize(loss, np.zeros(shape[1]), (X, signs), penalty=l1(1.0), tol=1e-10)
        assert result.success
        assert_allclose(result.x, expected, atol=1e-6)
        assert_array_equal(result.x == 0, expected == 0)


def test_a_lasso_meets_its_conditions_and_new_weights_compile_nothing(dtype, strict, compilations):
    X, y = regression(0)
    results = [minimize(squares, np.zeros(12), (X, y), penalty=l1(0.1))]
    compilations.clear()
    results += [minimize(squares, np.zeros(12), (X, y), penalty=l1(w)) for w in (0.3, 99)]
    assert not compilations
    for weight, result in zip((0.1, 0.3, 99), results, strict=True):
        x = np.asarray(result.x, float)
        grad = X.T @ (X @ x - y) / 40
        assert result.success
        assert np.sum(x == 0) > 0
        assert_allclose(result.grad, grad, atol=1e-5)
        assert_allclose(result.value, np.mean((X @ x - y) ** 2) / 2 + weight * abs(x).sum(), 1e-5)
        assert_allclose(grad[x != 0], -weight * np.sign(x[x != 0]), atol=1e-5)
        assert np.all(abs(grad[x == 0]) <= weight)
    assert results[-1].num_evaluations == 1

    warm = minimize(squares, np.asarray(results[0].x), (X, y), penalty=l1(0.1))
    assert warm.success
    assert int(warm.num_evaluations) < int(results[0].num_evaluations) / 2


@SLOW
def test_vmap_sweeps_a_path_and_fails_only_a_negative_weight():
    point, weights = np.array([3.0, -1.0, 0.2]), jnp.array([0.0, 0.5, 2.0, -1.0])
    batch = jax.vmap(lambda w: minimize(distance, np.zeros(3), (point,), penalty=l1(w)))(weights)
    assert batch.status.tolist() == [0, 0, 0, Status.NON_FINITE]
    assert_allclose(batch.x[:3], [[3, -1, 0.2], [2.5, -0.5, 0], [1, 0, 0]], rtol=1e-5)


@SLOW
def test_complex_variables_shrink_by_their_modulus(dtype, strict):
    point = np.array([3 + 4j, 0.1j, -2])
    result = minimize(distance, np.zeros(3, complex), (point,), penalty=elastic_net(1.0, 1.0))
    assert result.success
    assert_allclose(result.x, [1.2 + 1.6j, 0, -0.5], rtol=1e-5)


@SLOW
def test_groups_meet_their_conditions(dtype):
    (X, y), labels = regression(1), np.repeat([40, -3, 7, 9], 3)
    penalty = group_l1({"w": 0.3, "b": 0}, {"w": labels, "b": 7})
    result = minimize(with_intercept, {"w": np.zeros(12), "b": 0.0}, (X, y), penalty=penalty)
    x, grad = np.reshape(result.x["w"], (4, 3)), np.reshape(result.grad["w"], (4, 3))
    norms = np.linalg.norm(x, axis=1, keepdims=True)
    kept = norms[:, 0] > 0
    assert result.success
    assert 0 < kept.sum() < 4
    assert abs(result.grad["b"]) < 1e-5
    assert_allclose(grad[kept], -0.3 * x[kept] / norms[kept], atol=1e-5)
    assert np.all(np.linalg.norm(grad[~kept], axis=1) <= 0.3)


def completion(x, known, entries):
    return jnp.sum(known * jnp.abs(x - entries) ** 2) / 2


def low_rank(shape):
    rng = np.random.default_rng(0)
    entries = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    return rng.uniform(0.3, 1, shape), entries + 0.1 * rng.normal(size=shape)


@SLOW
def test_the_nuclear_norm_meets_its_conditions(dtype):
    result = minimize(completion, np.zeros((7, 5)), low_rank((7, 5)), penalty=nuclear(0.5))
    u, sigma, vh = np.linalg.svd(result.x, full_matrices=False)
    assert result.success
    assert sigma[2] < 1e-5 < sigma[1]
    assert_allclose(result.grad @ vh[:2].T, -0.5 * u[:, :2], atol=1e-4)
    assert np.linalg.norm(result.grad, 2) < 0.5001
    again = minimize(completion, np.zeros((7, 5)), low_rank((7, 5)), penalty=nuclear(99.0))
    assert (again.status, again.num_evaluations) == (Status.CONVERGED, 1)


def ball(radius):
    def value(radius, x):
        return jnp.where(x @ x <= 1.00001 * radius**2, 0, jnp.inf)

    def prox(radius, x, _):
        return x * jnp.minimum(1, radius / jnp.sqrt(x @ x))

    return Penalty(Partial(value, radius), Partial(prox, radius))


def own_l1(weight):
    return Penalty(
        lambda x: weight * jnp.abs(x).sum(),
        lambda x, step: jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * weight, 0),
    )


@SLOW
def test_own_penalties():
    args = regression(2)
    ours, own = (minimize(squares, np.ones(12), args, penalty=p(0.1)) for p in (l1, own_l1))
    assert own.success
    assert_allclose(own.x, ours.x, atol=1e-4)
    inside = minimize(distance, [9.0, 9.0], (np.array([3.0, 4.0]),), penalty=ball(1.0))
    assert inside.success
    assert_allclose(inside.x, [0.6, 0.8], rtol=1e-5)


GROUPS = np.repeat(np.arange(4), 3)
LASSO = squares, np.zeros(12), regression(1)
DIFFERENTIATED = {
    "l1": (*LASSO, lambda w: {"penalty": l1(w)}),
    "box": (*LASSO, lambda w: {"penalty": elastic_net(w, w), "bounds": (-w, w)}),
    "groups": (*LASSO, lambda w: {"penalty": group_l1(w, GROUPS)}),
    "own": (*LASSO, lambda w: {"penalty": own_l1(w)}),
    "set": (squares, np.ones(12), regression(1), lambda w: {"penalty": ball(w)}),
    "tall": (completion, np.zeros((5, 4)), low_rank((5, 4)), lambda w: {"penalty": nuclear(w)}),
    "wide": (
        completion,
        np.zeros((3, 5), complex),
        low_rank((3, 5)),
        lambda w: {"penalty": nuclear(w)},
    ),
}


@SLOW
@pytest.mark.parametrize("name", for_release(DIFFERENTIATED, "box", "own", "set", "wide"))
def test_derivatives_by_the_weight_and_the_data_match_differences(float64, name):
    fun, x0, (first, second), options = DIFFERENTIATED[name]
    twist = 1j if np.iscomplexobj(x0) else 1

    def solved(p):
        args = first.copy(), second + twist * p[1] * np.cos(second)
        result = minimize(fun, x0, args, tol=1e-12, **options(p[0]))
        return jnp.append(result.x.real, result.value)

    point, fast = np.array([0.3, 0.1]), jax.jit(solved)
    expected = np.transpose([(fast(point + h) - fast(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    for transform in (jax.jacrev, jax.jacfwd):
        assert_allclose(jax.jit(transform(solved))(point), expected, atol=1e-5, equal_nan=False)


call = functools.partial(minimize, jnp.sum, np.ones(2))
WRONG = {
    "weight must be finite and not negative": lambda: l1(-1.0),
    "l2 must be finite and not negative": lambda: elastic_net(1, {"a": np.array([1, np.nan])}),
    "groups must hold an integer label": lambda: group_l1(1.0, [0.5, 1.0]),
    "groups of shape": lambda: call(penalty=group_l1(1.0, [0, 1, 2])),
    "must share one weight": lambda: call(penalty=group_l1([1.0, 2.0], [0, 0])),
    r"weight of shape \(3,\) does not fit": lambda: call(penalty=l1(np.ones(3))),
    "a pytree like x0": lambda: call(penalty=l1({"w": 1.0})),
    "nuclear needs matrices": lambda: call(penalty=nuclear(1.0)),
    "penalty must come from": lambda: call(penalty=0.1),
    "combined with pairs": lambda: call(penalty=group_l1(1.0, [0, 0]), pairs=2),
    "combined with a projection": lambda: call(penalty=l1(1.0), projection=abs),
    "combined with a preconditioner": lambda: call(penalty=l1(1.0), preconditioner=abs),
    "only the penalties l1 and": lambda: call(penalty=group_l1(1.0, [0, 0]), bounds=(0, 1)),
    "prox must return the shape": lambda: call(penalty=Penalty(jnp.sum, lambda x, _: x[0])),
    "value must be a real scalar": lambda: call(penalty=Penalty(abs, lambda x, _: x)),
}


@pytest.mark.parametrize("message", WRONG)
def test_the_error_names_the_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        WRONG[message]()


@SLOW
@pytest.mark.parametrize("pairs", [0, "auto"])
def test_an_infinite_weight_holds_its_entry_at_zero(pairs):
    def solve(point):
        penalty = l1(np.array([1.0, np.inf, 0.0]))
        result = minimize(distance, np.ones(3), (point,), penalty=penalty, pairs=pairs)
        return result.x.sum() + result.value, result

    derivative, result = jax.grad(solve, has_aux=True)(jnp.array([3.0, 5.0, -2.0]))
    assert result.success
    assert result.x[1] == 0
    assert_allclose(result.x, [2, 0, -2], rtol=1e-5)
    assert_allclose(derivative, [2, 5, 1], rtol=1e-4)
