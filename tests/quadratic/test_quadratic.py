import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

from tbb_jax import Status, minimize, solve_quadratic
from tests.helpers import random_spd


def arrow(n):
    """One row and column are full, so the matrix does not fit in padded rows."""
    A = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    A[0, 2:] = A[2:, 0] = 1 / n
    return A.tocsr()


FORMS = {
    "numpy": lambda A: A.toarray(),
    "list": lambda A: A.toarray().tolist(),
    "jax": lambda A: jnp.asarray(A.toarray()),
    "csr_array": lambda A: A,
    "coo_matrix": scipy.sparse.coo_matrix,
    "dia": scipy.sparse.dia_array,
    "bcoo": sparse.BCOO.from_scipy_sparse,
    "bcsr": sparse.BCSR.from_scipy_sparse,
    "function": lambda A: lambda x: jnp.asarray(A.toarray()) @ x,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_of_matrix(dtype, strict, form):
    A, b = arrow(30), np.arange(30.0)
    result = solve_quadratic(FORMS[form](A), b)
    expected = np.linalg.solve(A.toarray(), b)
    assert result.success
    assert result.x.dtype == dtype
    assert_allclose(result.x, expected, atol=1e-4)
    assert_allclose(result.value, -b @ expected / 2, rtol=1e-5)


@pytest.mark.parametrize("form", [sparse.BCOO, sparse.BCSR])
@pytest.mark.slow
def test_traced_sparse_matrices(form):
    A, b = arrow(30), np.arange(30.0)
    solve = jax.jit(lambda A: solve_quadratic(A, b, preconditioner="jacobi").x)
    assert_allclose(solve(form.from_scipy_sparse(A)), np.linalg.solve(A.toarray(), b), atol=1e-4)


@pytest.mark.slow
def test_a_sparse_matrix_is_never_made_dense(float64):
    n = 300_000  # Dense, or padded to its longest row, it would take 720 GB.
    edge = scipy.sparse.coo_array((np.full(n, 1 / n), (np.zeros(n, int), np.arange(n))), (n, n))
    A = scipy.sparse.diags_array(np.linspace(2, 4, n)) + edge + edge.T
    assert_allclose(solve_quadratic(A, A @ np.ones(n), tol=1e-10).x, 1, rtol=1e-6)


@pytest.mark.parametrize(("first", "extra"), [("cauchy", 2), (0.1, 1)])
@pytest.mark.slow
def test_one_product_a_step(float64, first, extra):
    calls = []

    def product(x):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.arange(1.0, 21) * x

    result = jax.block_until_ready(solve_quadratic(product, jnp.ones(20), initial_stepsize=first))
    jax.effects_barrier()
    assert len(calls) == result.num_evaluations == result.num_steps + extra


def test_first_step_is_the_exact_minimiser_and_history_follows(float64):
    A, b = np.diag([1.0, 4.0]), np.array([1.0, 2.0])
    history = solve_quadratic(A, b, history=True, max_steps=50).history
    x1 = b * 5 / 17
    assert_allclose(history.stepsize[0], 5 / 17)
    assert_allclose(history.value[:2], [0, x1 @ A @ x1 / 2 - b @ x1])
    assert_allclose(history.grad_norm[1], np.linalg.norm(A @ x1 - b))


@pytest.mark.slow
def test_pytrees_and_batches():
    def solve(scale, b):
        return solve_quadratic(lambda x: {"u": scale * x["u"], "v": 3 * x["v"]}, b)

    b = {"u": jnp.ones((2, 4, 3)), "v": jnp.array([3.0, 6.0])}
    result = jax.vmap(solve)(jnp.array([2.0, 10.0]), b)
    assert result.success.all()
    assert_allclose(result.x["u"][:, 0, 0], [0.5, 0.1], rtol=1e-4)
    assert_allclose(result.x["v"], [1, 2], rtol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
@pytest.mark.slow
def test_hermitian_systems(dtype, strict, form, preconditioner):
    A, b = random_spd(np.random.default_rng(0), 6, 10, complex), np.arange(6.0)
    result = solve_quadratic(form(A), b, preconditioner=preconditioner, tol=1e-5)
    assert result.success
    assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-4)


@pytest.mark.parametrize("rule", ["bb1", "abb_min", "cot_11"])
@pytest.mark.slow
def test_preconditioning_is_a_change_of_variables(float64, rule):
    rng = np.random.default_rng(0)
    A, M, b = random_spd(rng, 10), random_spd(rng, 10, 5), rng.normal(size=10)
    root = scipy.linalg.sqrtm(np.linalg.inv(M))
    settings = {"rule": rule, "initial_stepsize": 0.01, "max_steps": 12, "history": True}
    expected = solve_quadratic(root @ A @ root, root @ b, **settings).history.stepsize

    settings["preconditioner"] = lambda g: root @ root @ g
    assert_allclose(solve_quadratic(A, b, **settings).history.stepsize, expected, rtol=1e-8)
    searched = minimize(lambda x: x @ A @ x / 2 - b @ x + 1, np.zeros(10), **settings)
    assert_allclose(searched.history.stepsize[:4], expected[:4], rtol=1e-8)


@pytest.mark.slow
def test_jacobi_solves_a_diagonal_system_in_one_step(dtype):
    A = scipy.sparse.diags_array(np.geomspace(1e-6, 1e6, 50))
    result = solve_quadratic(A, np.ones(50), preconditioner="jacobi")
    assert (result.status, result.num_steps) == (Status.CONVERGED, 1)


@pytest.mark.slow
def test_an_indefinite_preconditioner_is_reported():
    for result in (
        solve_quadratic(np.eye(2), np.ones(2), preconditioner=jnp.negative),
        solve_quadratic(np.diag([1.0, 0.0]), np.ones(2), preconditioner="jacobi"),
        minimize(lambda x: x @ x, np.ones(2), preconditioner=jnp.negative),
    ):
        assert result.status == Status.NOT_POSITIVE_DEFINITE
