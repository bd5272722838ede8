import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import tbb_jax
from tbb_jax import compare, minimize, problems, rules, solve_quadratic

X, EYE = np.ones(2), np.eye(2)
LOPSIDED = np.array([[2.0, 1.0], [0.0, 2.0]])


def call(**options):
    return minimize(lambda x: x @ x, X, **options)


WRONG = {
    r"fun must return a real scalar, got shape \(2,\)": lambda: minimize(jnp.sin, X),
    "fun must return a real scalar.*complex": lambda: minimize(lambda x: 1j * x.sum(), X),
    "pass has_aux=True": lambda: minimize(lambda x: (x @ x, x), X),
    "has_aux=True, fun must return a pair": lambda: call(has_aux=True),
    "fun must be a function": lambda: minimize(3.0, X),
    "x0 must be a pytree of arrays": lambda: minimize(jnp.sum, "start"),
    "x0 must hold at least one array": lambda: minimize(jnp.sum, None),
    "args must be a tuple": lambda: minimize(jnp.dot, X, X),
    "unknown rule 'bb3'; choose from bb1": lambda: call(rule="bb3"),
    "rule must be a name": lambda: call(rule=rules.cot),
    "rule must give one stepsize": lambda: call(rule=rules.abb(jnp.array([0.1, 0.5]))),
    "unknown uphill 'up'.*raydan": lambda: call(uphill="up"),
    "unknown initial_stepsize 'cauchy'": lambda: call(initial_stepsize="cauchy"),
    r"initial_stepsize must be in \(0, inf\)": lambda: call(initial_stepsize=0),
    "learning_rate": lambda: call(learning_rate=0.1),
    r"rho must be in \(1, inf\]": lambda: rules.ibb2(rho=1),
    r"zeta must be in \[0, 1\]": lambda: rules.convex(2),
    "q must be in": lambda: rules.cot(q=np.nan),
    "period must be an integer of at least 1": lambda: rules.cyclic("bb1", 0),
    "key must be a JAX random key": lambda: rules.convex_random(0),
    "memory must be an integer of at least 1": lambda: call(memory=0),
    "memory must be a static integer": lambda: jax.jit(lambda m: call(memory=m))(3),
    r"tol must be in \[0, inf\)": lambda: call(tol=-1),
    "max_steps must be an integer": lambda: call(max_steps=2.5),
    "decrease_factor must be in": lambda: call(decrease_factor=1),
    "min_stepsize must not exceed max_stepsize": lambda: call(min_stepsize=2, max_stepsize=1),
    "bounds must have lower <= upper": lambda: call(bounds=(1, 0)),
    "bounds must be a pair": lambda: call(bounds=1),
    "bounds of shapes": lambda: call(bounds=(np.zeros(3), None)),
    "bounds need real variables": lambda: minimize(jnp.abs, 1j, bounds=(0, 1)),
    "only one of bounds, projection": lambda: call(projection=abs, preconditioner=abs),
    "projection must return the shape": lambda: call(projection=jnp.sum),
    "preconditioner must be a function": lambda: call(preconditioner="jacobi"),
    "b must be a vector of length 2 to match A": lambda: solve_quadratic(EYE, np.ones(3)),
    "x0 must have the shape of b": lambda: solve_quadratic(EYE, X, np.ones(3)),
    "A must be a square matrix": lambda: solve_quadratic(np.ones((2, 3)), X),
    "A must be a dense array": lambda: solve_quadratic("A.mtx", X),
    "A must return the shape": lambda: solve_quadratic(jnp.sum, X),
    "A is not symmetric": lambda: solve_quadratic(LOPSIDED, X),
    r"not symmetric: A\[0, 1\] = 1e-30": lambda: solve_quadratic(1e-30 * LOPSIDED, X),
    "not symmetric: A": lambda: solve_quadratic(scipy.sparse.csc_array(LOPSIDED), X),
    "is not symmetric:": lambda: solve_quadratic(BCOO.fromdense(LOPSIDED), X),
    "A is not Hermitian": lambda: solve_quadratic([[2, 1j], [1j, 2]], X),
    "needs an explicit matrix": lambda: solve_quadratic(abs, X, preconditioner="jacobi"),
    "max_growth must be in": lambda: tbb_jax.tbb(max_growth=0.5),
    "linesearch must be None or": lambda: tbb_jax.tbb(linesearch=True),
    "decay must be in": lambda: tbb_jax.stochastic_tbb(decay=1),
    "extended_powell needs n to be a multiple of 4": lambda: problems.get("extended_powell", 10),
    "n must be an integer of at least 2": lambda: problems.get("hager", 0),
    "unknown problem 'hagar'": lambda: compare(["hagar"]),
    "rules must have different names": lambda: compare(["hager"], ["bb1", "bb1"]),
    "problems must not be empty": lambda: compare([]),
    "each of problems must be a name": lambda: compare([jnp.sum]),
    "compare has the option 'max_step'": lambda: compare("hager", optax.lbfgs(), max_step=3),
    "'a' has the option 'rul'": lambda: compare("hager", {"a": {"rul": "bb1"}}),
    "'a' has its own tol": lambda: compare("hager", {"a": {"tol": 0.1}, "b": "bb1"}),
    "'a' is not a rule, a dict of options, or": lambda: compare("hager", {"a": optax.lbfgs}),
    "cannot solve hager, which has bounds": lambda: compare(
        "hager", optax.lbfgs(), bounds=np.zeros((2, 100)), progress=False
    ),
}


@pytest.mark.parametrize("message", WRONG)
def test_the_error_names_the_argument(message):
    with pytest.raises((TypeError, ValueError), match=message):
        WRONG[message]()


def test_asymmetry_from_rounding_passes():
    assert solve_quadratic([[2, 0.333333], [1 / 3, 2]], X, tol=1e-4).success
