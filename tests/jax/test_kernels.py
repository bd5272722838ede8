"""What is written for the compiler's sake must give the numbers that NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems import regression_cases
from tbb_jax import minimize
from tbb_jax._inputs.objective import Stored
from tbb_jax._jax import fusion, sums, tracing
from tbb_jax._jax.lanes import in_lanes


@pytest.mark.parametrize("shape", [(0,), (32,), (33,), (3, 43), (4095,), (4096,)])
def test_lone_reductions_on_both_sides_of_each_change_of_method(shape):
    values = np.random.default_rng(0).uniform(-2, 1, shape).astype(np.float32)
    total, top = jax.jit(lambda a: (*sums.sum_each([a]), sums.largest(a)))(values)
    assert_allclose(total, values.sum(dtype=float), rtol=1e-5)
    assert top == np.abs(values).max(initial=0)


def test_a_nan_anywhere_reaches_a_lone_reduction():
    rows = np.where(np.eye(35, dtype=bool), np.nan, 1).astype(np.float32)
    assert np.isnan(jax.jit(jax.vmap(lambda a: (*sums.sum_each([a]), sums.largest(a))))(rows)).all()


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16, np.complex64])
def test_storing_changes_no_value(dtype):
    values = np.array([0.1, -0.0, 1e-37, -3e38, np.inf, -np.inf, np.nan]).astype(dtype)
    assert_array_equal(
        np.asarray(jax.jit(fusion.stored)(values), complex), np.asarray(values, complex)
    )


def test_a_condition_is_kept_only_among_lanes():
    conditions = np.array([[True, False], [False, False]])
    assert in_lanes(jnp.array(False))
    assert_array_equal(jax.vmap(jax.vmap(in_lanes))(conditions), conditions)


def wave(x, times):
    return jnp.sum((jnp.sin(x[0] * times + x[1]) - jnp.cos(2.0)) ** 2)


def test_an_objective_keeps_its_values_and_what_it_closes_over(dtype):
    x, times = np.array([0.5, 1.0], dtype), np.linspace(0, [1, 2], 9, dtype=dtype).T

    def evaluate(times):
        plain = tracing.hoist(jax.value_and_grad(lambda x: wave(x, times)), x)
        return Stored(plain)(x)

    values, grads = jax.jit(jax.vmap(evaluate))(times)
    errors, slopes = np.sin(0.5 * times + 1) - np.cos(2), np.cos(0.5 * times + 1)
    assert_allclose(values, (errors**2).sum(axis=1), rtol=1e-5)
    assert_allclose(grads[:, 0], (2 * errors * slopes * times).sum(axis=1), rtol=1e-4)


def test_a_wave_is_fitted_with_jit_disabled():
    with jax.disable_jit():
        result = minimize(lambda x: (jnp.sin(x) - 0.5) ** 2 + (jnp.sin(x) - 0.5) * x, 0.0, tol=0.01)
    assert result.success
    assert result.value < 0


# About a twentieth above the counts on JAX 0.10, which are a little higher than on 0.12.
MOST_KERNELS = {"plain": 118, "paper": 53, "pairs": 205, "fit": 170, "constraints": 350}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOST_KERNELS)
def test_a_solve_has_few_kernels(name):
    """A small solve spends its time on compiling and launching them."""
    case = regression_cases.CASES[name]
    with jax.enable_x64(case.is_float64):
        program = jax.jit(case.solve).lower(regression_cases.data(1)[0]).compile()
    assert MOST_KERNELS[name] / 2 < program.as_text().count(" fusion(") <= MOST_KERNELS[name]


@pytest.mark.slow
def test_a_stored_gradient_spares_work_on_a_stencil(monkeypatch):
    def variation(u, image):
        u = u.reshape(image.shape)
        squares = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
        return jnp.sum(jnp.sqrt(0.1 + squares)) + jnp.sum((u - image) ** 2)

    def operations():
        solve = jax.jit(lambda image: minimize(variation, jnp.zeros(10**4), (image,), pairs="auto"))
        return solve.lower(jnp.ones((100, 100))).compile().cost_analysis()["flops"]

    stored = operations()
    monkeypatch.setattr(fusion, "stored", lambda grad: grad)
    jax.clear_caches()
    assert stored < 0.9 * operations()
    jax.clear_caches()
