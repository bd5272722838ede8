"""Small leaves are joined inside the solver, and users still see their own tree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Minimizer, minimize, penalties

SLOW = pytest.mark.slow
TARGET = {"a": np.float32(3), "b": np.array([[1, -2]], np.float32), "c": np.float32(0.2)}
START = jax.tree.map(np.zeros_like, TARGET)


def distance(p, target=TARGET):
    # Not by abs, to which JAX gives no curvature at a complex zero.
    gaps = map(jnp.subtract, jax.tree.leaves(p), jax.tree.leaves(target))
    return sum(jnp.sum((gap * gap.conj()).real).astype(jnp.float32) for gap in gaps) / 2


def entries(tree):
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_the_program_grows_with_the_leaves_no_faster_than_f_does():
    def lines(count):
        x0 = [jnp.zeros(2)] * count
        solve = jax.jit(
            lambda x0: minimize(lambda p: jnp.cosh(jnp.stack(p) - 1).sum(), x0, pairs=3)
        )
        return solve.lower(x0).as_text().count("\n")

    assert lines(20) < 1.5 * lines(2)


@SLOW
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"bounds": ({"a": None, "b": -1.0, "c": 0.5}, 2.0), "pairs": "auto"}, [2, 1, -1, 0.5]),
        ({"penalty": penalties.l1({"a": 0, "b": 0.5, "c": 1}), "pairs": "auto"}, [3, 0.5, -1.5, 0]),
        ({"projection": lambda p: p | {"a": jnp.minimum(p["a"], 1)}}, [1, 1, -2, 0.2]),
        ({"preconditioner": lambda g: g | {"b": g["b"] / 3}}, [3, 1, -2, 0.2]),
    ],
    ids=["bounds", "penalty", "projection", "preconditioner"],
)
def test_options_see_the_users_tree(options, expected):
    result = minimize(distance, START, **options)
    assert jax.tree.map(np.shape, result.grad) == jax.tree.map(np.shape, START)
    assert_allclose(entries(result.x), expected, atol=1e-4)


@SLOW
def test_dtypes_large_leaves_and_derivatives():
    start = [jnp.zeros(2, jnp.float16), jnp.zeros(2**15), 0j, jnp.zeros(2), jnp.zeros(())]

    def solved(aim):
        return minimize(lambda p: distance(p, [aim] * 5), start).x

    x, slopes = jax.jvp(solved, (2.0,), (1.0,))
    assert [leaf.dtype for leaf in x] == [jnp.result_type(leaf) for leaf in start]
    assert_allclose(entries(x), 2, atol=1e-2)
    assert_allclose(entries(slopes), 1, atol=1e-2)


@SLOW
def test_a_stored_state_has_the_users_tree_and_48_pairs():
    solver = Minimizer(distance, pairs="auto")
    state = solver.run(solver.init(START))
    assert_allclose(entries(state.x), entries(TARGET), atol=1e-4)
    steps = state.descent.point.cache.memory.steps
    assert jax.tree.map(np.shape, steps) == {"a": (48,), "b": (48, 1, 2), "c": (48,)}
