"""Bounds and matrices as users of SciPy write them, and JAX's own tools around a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import tbb_jax
from tbb_jax import minimize, penalties, solve_quadratic
from tests.helpers import random_spd, train

SLOW = pytest.mark.slow


def distance(x):
    return jnp.sum((x - jnp.linspace(-1, 9, len(x))) ** 2)


@pytest.mark.parametrize(
    "bounds",
    [
        scipy.optimize.Bounds([0, 0, -np.inf], [5, np.inf, 5]),
        scipy.optimize.Bounds(0, 5),
        [(0, 5), (0, None), (None, 5)],
        np.array([[0, 5]] * 3),
    ],
)
def test_scipys_bounds(bounds):
    assert_allclose(minimize(distance, np.ones(3), bounds=bounds).x, [0, 4, 5], rtol=1e-5)


@SLOW
def test_two_pairs_for_two_variables_warn_of_both_readings():
    with pytest.warns(
        UserWarning, match=r"taken as lower=\[0.0, 5.0\].*not as lower=\[0.0, 0.0\]"
    ) as seen:
        assert minimize(distance, np.ones(2), bounds=[[0, 5], [0, 5]]).x.tolist() == [0, 5]
    assert seen[0].filename == __file__
    with pytest.warns(UserWarning, match="SciPy's"):
        assert_allclose(
            minimize(distance, np.ones(2), bounds=[(0, None), (0, None)]).x, [0, 9], 1e-5
        )
    with pytest.warns(UserWarning, match="SciPy's"):
        minimize(lambda x: distance(jnp.stack(x)), (1.0, 1.0), bounds=[(0, None), (0, None)])
    for plain in (([0, 0], [5, 5]), (np.array([0, 1]), np.array([2, 5])), [(0, 9), (-1, 5)]):
        assert minimize(distance, np.ones(2), bounds=plain).x.tolist() == [0, 5]


@SLOW
def test_linear_operators():
    A, b = random_spd(np.random.default_rng(0), 6, 10), np.arange(6.0)
    operator = scipy.sparse.linalg.aslinearoperator(A)
    jacobi = scipy.sparse.linalg.LinearOperator((6, 6), lambda g: g / np.diag(A))
    expected = np.linalg.solve(A, b)
    for result in (
        solve_quadratic(operator, b, preconditioner=jacobi),
        minimize(lambda x: x @ A.copy() @ x / 2 - b.copy() @ x, np.zeros(6), preconditioner=jacobi),
    ):
        assert result.success
        assert_allclose(result.x, expected, atol=1e-4)
    inverse = jax.jacrev(lambda b: solve_quadratic(operator, b).x)(b.copy())
    assert_allclose(inverse, np.linalg.inv(A), atol=1e-4)
    with pytest.raises(ValueError, match="does not fit"):
        solve_quadratic(operator, np.ones(3))


@SLOW
@pytest.mark.parametrize("kind", [jnp.float16, jnp.bfloat16])
def test_16_bit_sparse_matrices(kind):
    A = BCOO.fromdense(jnp.array([[2, 1], [1, 3]], kind))
    for b in (np.array([4.0, 7.0]), jnp.array([4, 7], kind)):
        result = solve_quadratic(A, b)
        assert result.success
        assert result.x.dtype == jnp.result_type(b)
        assert_allclose(result.x.astype(float), [1, 2], rtol=2e-2)


def test_a_known_matrix_is_checked_under_jit():
    sparse, dense = BCOO.fromdense(jnp.array([[2.0, 1], [0, 2]])), jnp.array([[2.0, 1], [0, 2]])
    for A in (sparse, dense):
        with pytest.raises(ValueError, match="not symmetric"):
            jax.jit(lambda b, A=A: solve_quadratic(A, b))(np.ones(2))


@SLOW
@pytest.mark.parametrize("options", [{}, {"pairs": 2}, {"penalty": penalties.l1(0.0)}], ids=str)
def test_a_held_variable_may_have_an_infinite_gradient(options):
    def loss(x):
        return jnp.sqrt(x[0]) + (x[1] - 1) ** 2

    for upper in (0.0, 9.0):
        bounds = np.array([0, -9.0]), np.array([upper, 9])
        result = minimize(loss, [0.3, 5.0], bounds=bounds, **options)
        assert result.success
        assert_allclose(result.x, [0, 1], rtol=1e-4)


@SLOW
@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (0, 5)}, {"bounds": (0, 5), "pairs": 2}, {"penalty": penalties.l1(3.0)}],
    ids=str,
)
def test_a_healthy_run_raises_no_nan_alarm(options):
    with jax.debug_nans(True):
        assert (
            jax.grad(lambda c: minimize(lambda x: c * distance(x), np.ones(3), **options).value)(
                1.0
            )
            >= 0
        )
        with jax.disable_jit():
            assert minimize(distance, np.ones(3), **options).success


@SLOW
@pytest.mark.parametrize(
    "solve",
    [
        lambda c: minimize(lambda x: jnp.cosh(x - c).sum(), 0 * c).x,
        lambda c: minimize(lambda x: jnp.cosh(x - c).sum(), 0 * c, pairs=2, bounds=(-1, 9)).x,
        lambda c: solve_quadratic(lambda x: 2 * x, 2 * c).x,
        lambda c: train(tbb_jax.tbb(), lambda x: jnp.cosh(x - c).sum(), 0 * c, 50)[0][-1],
        lambda c: train(tbb_jax.adam_tbb(), lambda x: jnp.cosh(x - c).sum(), 0 * c, 500)[0][-1],
    ],
    ids=["minimize", "pairs", "quadratic", "tbb", "adam_tbb"],
)
def test_export_with_a_symbolic_size(solve):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    exported = jax.export.export(jax.jit(solve))(shape)
    for n in (3, 200):
        centre = jnp.linspace(0, 2, n)
        assert_allclose(exported.call(centre), centre, atol=1e-2)


@pytest.mark.parametrize("make", [tbb_jax.stochastic_tbb, tbb_jax.adam_tbb])
def test_optaxs_own_keywords_do_not_reach_value_fn(make):
    def loss(x, **batch):
        assert list(batch) == ["centre"]
        return (x - batch["centre"]) ** 2

    optimizer, x = optax.chain(make(), optax.contrib.reduce_on_plateau()), jnp.zeros(())

    def update(x):
        return optimizer.update(x - 2, optimizer.init(x), x, value=1.0, value_fn=loss, centre=1.0)

    assert jax.jit(update)(x)[0] > 0


@SLOW
def test_more_of_scipys_spellings_of_bounds():
    with pytest.warns(UserWarning, match="SciPy's"):
        minimize(distance, np.ones(2), bounds=[[0, 2], [3, 3]])
    assert_allclose(minimize(distance, np.ones(3), bounds=[(0, None)]).x, [0, 4, 9], rtol=1e-5)

    def zipped(lower, upper):
        return minimize(distance, np.ones(3), bounds=list(zip(lower, upper, strict=True))).x

    for solve in (zipped, jax.jit(zipped)):
        assert_allclose(solve(jnp.zeros(3), jnp.array([1.0, 2, 3])), [0, 2, 3])
