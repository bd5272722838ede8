"""The two matrices, against the textbook's BFGS update."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from tbb_jax._descent.directions import two_matrices
from tests.helpers import random_spd


def test_they_give_bfgs_over_any_initial_matrix(float64):
    rng, yes, no = np.random.default_rng(0), jnp.array(True), jnp.array(False)
    memory, d, g = two_matrices.empty(jnp.zeros(4), True), rng.uniform(1, 9, 4), rng.normal(size=4)
    H = np.diag(d)
    for s in rng.normal(size=(9, 4)):
        y = random_spd(rng, 4) @ s
        V = np.eye(4) - np.outer(s, y) / (s @ y)
        H = V @ H @ V.T + np.outer(s, s) / (s @ y)
        memory = memory.with_pair((s / 3, y / 12, s @ y / 36, 1 / 4), yes, no)
        memory = memory.with_pair((y, s, 1.0, 1.0), no, no)
        assert_allclose(memory.times(g, lambda v: d * v), H @ g, rtol=1e-9)
    forgotten = memory.with_pair(memory.last, no, yes)
    assert_allclose(forgotten.times(g, lambda v: d * v), d * g)
