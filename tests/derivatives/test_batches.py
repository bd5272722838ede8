"""Every solver, through each order of `vmap` and a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Constraint, least_squares, minimize, solve_quadratic
from tests.helpers import for_release

TIMES, SEEN = np.linspace(0, 1, 5), np.array([1.0, 1.4, 2.1, 2.4, 3.2])


def design(k):
    return jnp.stack([jnp.ones(5), k * TIMES], 1)


def squares(p, k):
    return jnp.sum((design(k) @ p - SEEN) ** 2)


SOLVERS = {
    "minimize": lambda k: minimize(squares, jnp.zeros(2), (k,), pairs="auto"),
    "constraints": lambda k: minimize(
        squares, jnp.zeros(2), (k,), pairs="auto", constraints=Constraint(lambda p, _: p[0], 1, 1)
    ),
    "least_squares": lambda k: least_squares(lambda p: design(k) @ p - SEEN, jnp.zeros(2)),
    "solve_quadratic": lambda k: solve_quadratic(design(k).T @ design(k), SEEN @ design(k)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", for_release(SOLVERS, "constraints"))
def test_seven_lanes_in_every_order(name):
    def slope(k):
        return SOLVERS[name](k).x[1]

    k = jnp.linspace(1, 2, 7)
    at_one = (
        TIMES @ (SEEN - 1) / (TIMES @ TIMES)
        if name == "constraints"
        else np.polyfit(TIMES, SEEN, 1)[0]
    )
    orders = (
        jax.grad(lambda k: jax.vmap(slope)(k).sum()),
        jax.vmap(jax.grad(slope)),
        lambda k: jnp.diag(jax.jacfwd(jax.vmap(slope))(k)),
    )
    for derivative in orders:
        assert_allclose(jax.jit(derivative)(k), -at_one / k**2, rtol=2e-3)
