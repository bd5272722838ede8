"""Derivatives of a constrained solve, against those of its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Constraint, minimize, penalties

pytestmark = pytest.mark.slow


def test_by_args_closed_over_values_and_limits_in_both_modes(dtype):
    def solved(target, centre, radius):
        def squared(x, _):
            return jnp.array([jnp.sum((x - centre) ** 2), x[0]])

        ball = Constraint(squared, upper=jnp.array([radius**2, 50.0]))
        result = minimize(
            lambda x, t: jnp.sum((x - t) ** 2),
            jnp.zeros(2),
            (target,),
            constraints=ball,
            pairs="auto",
        )
        return jnp.r_[result.x, result.value, result.multipliers]

    def exact(target, centre, radius):
        far = jnp.linalg.norm(target - centre)
        x = centre + radius * (target - centre) / far
        return jnp.r_[x, (far - radius) ** 2, 1 - far / radius, 0]

    at = jnp.array([3.0, 4.0]), jnp.array([0.5, -1.0]), 2.0
    expected = jax.jacfwd(exact, (0, 1, 2))(*at)
    for mode in (jax.jacfwd, jax.jacrev):
        for found, right in zip(jax.jit(mode(solved, (0, 1, 2)))(*at), expected, strict=True):
            assert_allclose(found, right, atol=5e-3 if dtype == np.float32 else 1e-5)


def test_a_constraint_given_twice_beside_a_bound_and_a_penalty():
    def solved(total, least):
        twice = [Constraint(jnp.sum, total, total)] * 2
        return minimize(
            lambda x: jnp.sum((x - np.array([3.0, 2.0, -4.0, 0.1])) ** 2) / 2,
            jnp.zeros(4),
            constraints=twice,
            bounds=(least, None),
            penalty=penalties.l1(0.5),
            pairs="auto",
        ).x

    slopes = jax.jit(jax.jacrev(solved, (0, 1)))(3.0, -1.0)
    assert_allclose(slopes, [[0.5, 0.5, 0, 0], [-0.5, -0.5, 1, 0]], atol=2e-3)


def test_the_derivative_of_a_failed_lane_is_nan_and_spoils_no_other():
    def solved(least):
        limits = [Constraint(lambda x: x, lower=least), Constraint(lambda x: x, upper=2.0)]
        return minimize(lambda x: x**2, 0.0, constraints=limits).x

    slopes = jax.jit(jax.vmap(jax.grad(solved)))(jnp.array([1.0, -1.0, 3.0]))
    assert_allclose(slopes, [1, 0, np.nan], atol=1e-3)
