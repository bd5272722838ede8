import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from optax.projections import projection_l2_ball, projection_simplex

from tbb_jax import Status, minimize, solve_quadratic
from tests.helpers import random_spd, rosenbrock

RNG = np.random.default_rng(0)
X, Y, SPD = RNG.normal(size=(20, 4)), RNG.normal(size=20), random_spd(RNG, 4, 10)
LABELS = (Y > 0).astype(int)


def ridge(w, penalty):
    # Copies, since JAX remembers a NumPy array in the precision in which it first met it.
    return jnp.sum((X.copy() @ w - Y.copy()) ** 2) / 2 + penalty * w @ w / 2


def exact_ridge(penalty):
    w = jnp.linalg.solve(X.T @ X + penalty * jnp.eye(4), X.T @ Y)
    return jnp.append(w, ridge(w, penalty))


def both(result):
    return jnp.append(result.x, result.value)


def difference(function, point, step=1e-4):
    return (function(point + step) - function(point - step)) / (2 * step)


SLOW = pytest.mark.slow
TRANSFORMS = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    "forward over reverse": pytest.param(jax.hessian, marks=SLOW),
    "reverse over reverse": pytest.param(lambda f: jax.jacrev(jax.jacrev(f)), marks=SLOW),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
@pytest.mark.slow
def test_ridge_regression_matches_its_closed_form(dtype, transform):
    tol, penalties = 1e-6 if dtype == np.float32 else 1e-12, jnp.array([0.5, 20.0])

    def solved(penalty):
        return both(minimize(ridge, jnp.zeros(4), (penalty,), tol=tol))

    ours, exact = (jax.jit(jax.vmap(transform(f)))(penalties) for f in (solved, exact_ridge))
    assert_allclose(ours, exact, rtol=1e3 * tol)


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
@pytest.mark.slow
def test_a_linear_solve_matches_its_closed_form(float64, transform, preconditioner):
    def system(p):
        return SPD + jnp.outer(p, p), jnp.sin(p)

    def solved(p):
        return both(solve_quadratic(*system(p), tol=1e-12, preconditioner=preconditioner))

    def exact(p):
        x = jnp.linalg.solve(*system(p))
        return jnp.append(x, -x @ system(p)[1] / 2)

    point = jnp.array([0.3, -1.0, 0.5, 2.0])
    assert_allclose(transform(solved)(point), jax.jit(transform(exact))(point), atol=1e-9)


@pytest.mark.slow
def test_sparse_and_matrix_free_systems(float64):
    A, b = BCOO.fromdense(SPD), jnp.arange(4.0)
    expected = np.linalg.solve(SPD, b)
    for make in (
        lambda c: BCOO((c * A.data, A.indices), shape=A.shape),
        lambda c: lambda x: c * SPD @ x,
    ):
        derivative = jax.jacrev(lambda c, make=make: solve_quadratic(make(c), b, tol=1e-11).x)(2.0)
        assert_allclose(derivative, -expected / 4, rtol=1e-8)
    inverse = jax.jacrev(lambda b: solve_quadratic(scipy.sparse.csr_array(SPD), b).x)(b)
    assert_allclose(inverse, np.linalg.inv(SPD), rtol=1e-8)


@pytest.mark.slow
def test_a_complex_solve(float64):
    A, b = random_spd(np.random.default_rng(0), 4, 10, complex), jnp.arange(4) + 1j

    def loss(solve):
        return jax.grad(lambda b: jnp.sum(jnp.abs(solve(A, b) - 1j) ** 2))(b)

    assert_allclose(loss(lambda A, b: solve_quadratic(A, b, tol=1e-12).x), loss(jnp.linalg.solve))


@pytest.mark.slow
def test_logistic_regression_with_integer_args_and_aux(float64):
    def loss(w, penalty, labels):
        errors = optax.sigmoid_binary_cross_entropy(X @ w, labels)
        return errors.mean() + penalty * w @ w, {"right": jnp.sum((X @ w > 0) == labels), "w": w}

    @jax.jit
    def outer(penalty, labels=LABELS):
        result = minimize(loss, jnp.zeros(4), (penalty, labels), has_aux=True, tol=1e-12)
        return jnp.sum(result.x**3) + result.value + result.aux["w"][0]

    slope = jax.jit(jax.grad(outer))
    assert_allclose(slope(0.1, LABELS), difference(outer, 0.1), rtol=1e-5)
    assert_allclose(jax.grad(slope)(0.1), difference(slope, 0.1), rtol=1e-5)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda t: {"bounds": (-t / 10, t**2 / 10)},
        pytest.param(
            lambda t: {"projection": lambda x: projection_l2_ball(x, t / 10)},
            marks=pytest.mark.release,
        ),
        pytest.param(
            lambda t: {"projection": lambda x: projection_simplex(x, t / 10)},
            marks=pytest.mark.release,
        ),
    ],
    ids=["box", "ball", "simplex"],
)
@pytest.mark.slow
def test_active_constraints_match_finite_differences(float64, constraint):
    @jax.jit
    def solved(t):
        return both(minimize(ridge, jnp.zeros(4), (t,), tol=1e-12, **constraint(t)))

    assert np.abs(solved(1.0) - exact_ridge(1.0))[:4].max() > 0.01
    slope = jax.jit(jax.jacrev(solved))
    assert_allclose(slope(1.0), difference(solved, 1.0), atol=1e-7)
    assert_allclose(jax.jacfwd(solved)(1.0), slope(1.0), atol=1e-10)
    assert_allclose(jax.jacfwd(slope)(1.0), difference(slope, 1.0), atol=1e-6)


def test_closed_over_parameter(strict):
    assert_allclose(jax.grad(lambda a: minimize(lambda x: (x - a) ** 2, 0.0).x)(3.0), 1, rtol=1e-6)


@pytest.mark.parametrize("size", [1e-20, 1e20])
@pytest.mark.slow
def test_extreme_cotangents(dtype, size):
    derivative = jax.grad(lambda p: size * minimize(ridge, jnp.zeros(4), (p,)).x.sum())(2.0)
    assert_allclose(derivative / size, jax.jacfwd(exact_ridge)(2.0)[:4].sum(), rtol=1e-3)


@pytest.mark.slow
def test_the_derivative_by_the_start_is_zero():
    assert not jax.jacrev(lambda x0: both(minimize(ridge, x0, (1.0,))))(jnp.ones(4)).any()


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_failed_run_has_no_derivative(transform):
    def cut_short(shift):
        return both(minimize(lambda x: rosenbrock(x - shift), jnp.zeros(2), max_steps=3))

    assert np.isnan(transform(cut_short)(0.5)).all()


@pytest.mark.slow
def test_failed_lanes_can_be_masked():
    def total(centres):
        batch = jax.vmap(lambda c, k: minimize(lambda x: jnp.cosh(x - c), 0.0, max_steps=k))(
            centres, jnp.array([100, 1])
        )
        return jnp.where(batch.success, batch.x, 0).sum()

    assert_allclose(jax.grad(total)(jnp.array([3.0, 3.0])), [1, 0], rtol=1e-5)


@pytest.mark.slow
def test_a_singular_hessian_gives_nan_for_x_but_not_for_the_value(float64):
    def solved(tilt):
        return minimize(lambda x: (x[0] - 1) ** 2 + tilt * x[1], jnp.array([0.0, 2.0]))

    assert solved(0.0).status == Status.CONVERGED
    assert np.isnan(jax.jacfwd(lambda tilt: solved(tilt).x)(0.0)[1])
    assert_allclose(jax.grad(lambda tilt: solved(tilt).value)(0.0), 2)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def memory(max_steps):
        def outer(a):
            return minimize(lambda x: rosenbrock(x - a), jnp.zeros(1000), max_steps=max_steps).x[0]

        return jax.jit(jax.grad(outer)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(100) < 50 * 4000


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_a_leaf_whose_gradient_does_not_depend_on_the_parameter(bounds):
    def second(t):
        return minimize(
            lambda p: (p[0] - t) ** 2 + (p[1] - 2 * p[0]) ** 2, (0.0, 0.0), bounds=bounds
        ).x[1]

    assert_allclose(jax.grad(second)(1.0), 2, rtol=1e-4)
