"""What is written for the compiler's sake must give the numbers that NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax._jax import fusion, sums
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
