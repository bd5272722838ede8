"""`Minimizer`, and functions that bring their own gradient."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Minimizer, Status, minimize, penalties
from tests.helpers import output_of, rosenbrock

SLOW = pytest.mark.slow
START = np.array([-1.2, 1.0, 0.5])


def shifted(x, shift):
    return rosenbrock(x - shift)


def assert_same(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_array_equal(left, right)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"pairs": 3}, marks=SLOW),
        pytest.param({"pairs": 3, "bounds": (None, 0.8)}, marks=SLOW),
        pytest.param({"penalty": penalties.l1(0.1)}, marks=SLOW),
    ],
    ids=["plain", "pairs", "box", "penalty"],
)
def test_single_steps_equal_those_of_minimize(float64, compilations, options):
    options = {"history": True, "max_steps": 2000, **options}
    whole = jax.jit(lambda x0, shift: minimize(shifted, x0, (shift,), **options))(START, 0.1)
    solver = Minimizer(shifted, **options)
    state = solver.init(START, (0.1,))
    state = solver.step(state, (0.1,))
    states = [state]
    compilations.clear()
    while int(state.descent.status) < 0:
        states.append(state := solver.step(state, (0.1,)))
    assert not compilations
    assert [int(s.num_steps) for s in states] == list(range(1, int(whole.num_steps) + 1))
    assert_allclose([s.value for s in states], whole.history.value[1 : len(states) + 1], rtol=1e-9)
    assert state.done
    assert_same(solver.step(state, (0.1,)), state)
    result = solver.result(state, (0.1,))
    assert (result.status, result.num_evaluations) == (Status.CONVERGED, whole.num_evaluations)
    assert_allclose(result.x, whole.x, rtol=1e-12)


@SLOW
@pytest.mark.parametrize("pairs", [0, 2])
def test_under_jit_vmap_and_scan(float64, pairs):
    solver, starts = Minimizer(rosenbrock, pairs=pairs), np.array([START, np.ones(3), START / 2])

    def solve(x0):
        state, counts = jax.lax.scan(
            lambda s, _: (solver.step(s), s.num_steps), solver.init(x0), length=10
        )
        return solver.result(state), solver.result(solver.run(state)), counts

    early, result, counts = jax.jit(jax.vmap(solve))(starts)
    assert counts.tolist() == [list(range(10)), [0] * 10, list(range(10))]
    assert early.status.tolist() == [Status.MAX_STEPS, Status.CONVERGED, Status.MAX_STEPS]
    assert result.success.all()
    assert_allclose(result.x, 1, atol=1e-3)


@SLOW
def test_the_result_has_a_derivative_and_the_state_has_none():
    solver = Minimizer(lambda x, t: (jnp.cosh(x - t**2), 2 * x), has_aux=True)

    def run(t):
        return solver.run(solver.init(0.0, (t,)), (t,))

    for transform in (jax.grad, jax.jacfwd):
        assert_allclose(transform(lambda t: solver.result(run(t), (t,)).aux)(1.5), 6, rtol=1e-4)
        assert np.isnan(transform(lambda t: run(t).x)(1.5))


RESUME = """
import pathlib, sys
import flax.serialization, jax, numpy as np, orbax.checkpoint as ocp
from tbb_jax import Minimizer
from tests.helpers import rosenbrock

folder, solver = pathlib.Path(sys.argv[1]), Minimizer(rosenbrock, pairs=int(sys.argv[2]))
template = solver.init(np.zeros(3))
for state in (
    flax.serialization.from_bytes(template, (folder / "flax").read_bytes()),
    ocp.StandardCheckpointer().restore(folder / "orbax", template),
):
    result = solver.result(solver.run(state))
    print(result.x.tolist(), int(result.num_evaluations))
"""


@SLOW
@pytest.mark.parametrize("pairs", [0, 3])
def test_a_stored_state_continues_in_another_process(tmp_path, pairs):
    ocp = pytest.importorskip("orbax.checkpoint")
    import flax.serialization

    solver = Minimizer(rosenbrock, pairs=pairs)
    state = solver.init(START)
    for _ in range(7):
        state = solver.step(state)
    (tmp_path / "flax").write_bytes(flax.serialization.to_bytes(state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
    result = solver.result(solver.run(state))
    assert result.success
    printed = output_of(sys.executable, "-c", RESUME, tmp_path, str(pairs)).splitlines()
    assert printed == [f"{result.x.tolist()} {int(result.num_evaluations)}"] * 2


def test_wrong_states_and_options_are_named():
    with pytest.raises(TypeError, match="unknown option 'maxiter'"):
        Minimizer(rosenbrock, maxiter=3)
    with pytest.raises(TypeError, match=r"state must come from Minimizer\.init"):
        Minimizer(rosenbrock).step(START)
    with pytest.raises(ValueError, match="other options"):
        Minimizer(rosenbrock, memory=3).step(Minimizer(rosenbrock).init(START))


def test_a_gradient_from_numpy():
    def on_host(x):
        return np.float32(scipy.optimize.rosen(x)), scipy.optimize.rosen_der(np.asarray(x))

    def fun(x):
        value, grad = jax.pure_callback(on_host, (x[0], x), x)
        return (value, 2 * x), grad

    result = minimize(fun, START, value_and_grad=True, has_aux=True)
    assert result.success
    assert_allclose(result.aux, 2, atol=1e-2)


def root_error(x, target=2.0):
    root = jax.lax.while_loop(lambda r: abs(r * r - x) > 1e-5, lambda r: (r + x / r) / 2, x + 1)
    return (root - target) ** 2


@SLOW
def test_a_gradient_from_forward_mode_and_the_derivative_through_it():
    def solve(target):
        def fun(x):
            return jax.jvp(lambda x: root_error(x, target), (x,), (1.0,))

        return minimize(fun, 3.0, value_and_grad=True).x

    assert_allclose(jax.jvp(solve, (2.0,), (1.0,)), [4, 4], rtol=1e-3)


@pytest.mark.parametrize(
    ("fun", "own", "message"),
    [
        (root_error, False, "(?s)reverse mode failed.*value_and_grad=True"),
        (lambda x: jax.pure_callback(np.square, x, x), False, "value_and_grad=True"),
        (lambda x: np.square(x), False, "value_and_grad=True"),
        (lambda x: (x * x, 2 * x), False, "value_and_grad=True"),
        (jnp.square, True, r"must return \(value, gradient\)"),
        (lambda x: (x * x, {"x": x}), True, "the structure of x"),
        (lambda x: (x * x, x[None]), True, r"the shape of x, \(\), but it has \(1,\)"),
    ],
)
def test_gradient_errors_name_the_remedy(fun, own, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(fun, 3.0, value_and_grad=own)
