"""No entry of x may change by more than `max_move` in one step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tbb_jax import Constraint, Minimizer, minimize, penalties, scipy_method
from tests.helpers import for_release

SLOW = pytest.mark.slow
TARGET, WEIGHTS = np.array([9.0, -6, 0.1]), np.array([1.0, 5, 30])
MOST = np.array([0.5, 0.1, np.inf])
SHRUNK = np.sign(TARGET) * np.maximum(abs(TARGET) - 4 / WEIGHTS, 0)
DIRECTIONS = {
    "plain": ({}, TARGET),
    "paper": ({"initial_stepsize": 1.0, "uphill": "raydan"}, TARGET),
    "no search": ({"linesearch": False}, TARGET),
    "pairs": ({"pairs": "auto"}, TARGET),
    "all": ({"pairs": "all"}, TARGET),
    "preconditioner": ({"preconditioner": lambda g: g / WEIGHTS.copy()}, TARGET),
    "bounds": ({"bounds": (-5.95, 20)}, [9, -5.95, 0.1]),
    "pairs in a box": ({"bounds": (-5.95, 20), "pairs": 3}, [9, -5.95, 0.1]),
    "projection": (
        {"projection": functools.partial(optax.projections.projection_box, lower=-5.95, upper=20)},
        [9, -5.95, 0.1],
    ),
    "prox": ({"penalty": penalties.l1(4.0)}, SHRUNK),
    "orthant": ({"penalty": penalties.l1(4.0), "pairs": 3}, SHRUNK),
    "constraint": ({"constraints": Constraint(lambda x: x[0], upper=8.0)}, [8, -6, 0.1]),
}
CHECKED_ALWAYS = "plain", "pairs in a box", "prox"


def loss(x):
    return WEIGHTS.copy() @ (x - TARGET.copy()) ** 2 / 2


@SLOW
@pytest.mark.parametrize("name", for_release(DIRECTIONS, *DIRECTIONS.keys() - CHECKED_ALWAYS))
def test_every_direction_obeys(dtype, name):
    (options, answer), path = DIRECTIONS[name], []
    result = minimize(loss, np.ones(3), max_move=MOST, callback=path.append, **options)
    moves = abs(np.diff([np.ones(3), *(at.x for at in path)], axis=0)) / MOST
    assert 0.9 < moves.max() <= 1 + 1e-6
    assert result.success
    assert_allclose(result.x, answer, atol=1e-3)


def test_a_pytree_of_limits_in_a_minimizer():
    def distance(p):
        return jnp.sum((p["a"] - 3) ** 2) + abs(p["b"] - 4j) ** 2 + (p["c"] - 5) ** 2

    solver = Minimizer(distance, max_move={"a": [1.0, 0.25], "b": 0.5, "c": None})
    states = [solver.init({"a": jnp.zeros(2), "b": 0j, "c": 0.0})]
    while not states[-1].done:
        states.append(solver.step(states[-1]))
    moves = jax.tree.map(lambda *x: abs(np.diff(x, axis=0)).max(0), *(s.x for s in states))
    assert_allclose(np.hstack([moves["a"], moves["b"]]), [0.25, 0.25, 1 / 3], rtol=0.01)
    assert_allclose(states[-1].x["c"], 5, rtol=1e-4)


@SLOW
def test_traced_limits_and_one_that_is_not_positive():
    def solve(most):
        return minimize(lambda x: jnp.cosh(x - 6), 1.0, max_move=most)

    result = jax.jit(jax.vmap(solve))(jnp.array([np.inf, 0.5, 0.05, 0.0, -1.0]))
    assert result.success.tolist() == [True, True, True, False, False]
    assert result.num_steps[0] < 20
    assert 100 <= result.num_steps[2] < 110
    assert_allclose(result.x[3:], 1)


@SLOW
@pytest.mark.release
def test_it_is_an_option_in_scipy():
    path = [np.ones(3)]
    options = {"method": scipy_method, "callback": path.append, "options": {"max_move": 0.5}}
    assert scipy.optimize.minimize(loss, path[0], **options).success
    assert 0.45 < abs(np.diff(path, axis=0)).max() <= 0.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (0, r"max_move must be in \(0, inf\], got 0"),
        ([1.0, -1.0, 1.0], "max_move must be in"),
        (np.nan, "max_move must be in"),
        ("1", "max_move must be a real number"),
        ([1.0, 1.0], r"max_move of shape \(2,\) does not fit x0 of shape \(3,\)"),
        ({"a": 1.0}, "max_move must be a number, or a pytree like x0"),
    ],
)
def test_a_wrong_limit_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(loss, np.ones(3), max_move=given)
