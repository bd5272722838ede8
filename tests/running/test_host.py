"""Outside `jit` Python runs the loop. It must do what the fused loop does, and compile little."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Constraint, Status, least_squares, minimize, penalties
from tests.helpers import PAPER_SETTINGS

SLOW = pytest.mark.slow
START = {"a": np.array([2.0, -1.0]), "b": 0.5}


def residuals(p, shift):
    r = jnp.r_[jnp.exp(p["a"]) - shift, p["b"] - p["a"].sum(), p["b"] - 2]
    return r, {"total": r.sum()}


def loss(p, shift):
    r, aux = residuals(p, shift)
    return r @ r, aux


def halved(g):
    return {"a": g["a"] / 2, "b": g["b"]}


FLOOR = Constraint(lambda p, _: p["a"][0] ** 2 + p["b"], lower=4.0)
CASES = {
    "plain": (minimize, loss, {}),
    "fit": (least_squares, residuals, {}),
    "bounds": (minimize, loss, {"pairs": "auto", "bounds": (None, 1.0)}),
    "dense": (minimize, loss, {"pairs": "all"}),
    "penalty": (minimize, loss, {"penalty": penalties.l1(0.5)}),
    "constraints": (minimize, loss, {"pairs": "auto", "constraints": FLOOR}),
    "robust fit": (least_squares, residuals, {"loss": "huber", "bounds": {"b": (0, 1)}}),
    "projection": (minimize, loss, {"projection": optax.projections.projection_l2_ball}),
    "preconditioner": (minimize, loss, {"preconditioner": halved}),
    "preconditioned pairs": (minimize, loss, {"preconditioner": halved, "pairs": 3}),
    "paper": (minimize, loss, PAPER_SETTINGS),
    "max_move": (minimize, loss, {"max_move": {"a": 0.3, "b": None}}),
}
NAMES = [name if k < 2 else pytest.param(name, marks=SLOW) for k, name in enumerate(CASES)]


def call(name, shift=2.0, **more):
    solver, function, options = CASES[name]
    return solver(function, START, (shift,), has_aux=True, **options, **more)


@pytest.mark.parametrize("name", NAMES)
def test_both_ways_of_running_agree(name):
    fused = jax.jit(lambda shift: call(name, shift, history=True, max_steps=500))
    for shift, status in ((2.0, Status.CONVERGED), (np.nan, Status.NON_FINITE)):
        ours, theirs = call(name, shift, history=True, max_steps=500), fused(shift)
        chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
        assert ours.status == theirs.status == status
    ours, theirs = call(name, history=True, max_steps=500), fused(2.0)
    chex.assert_trees_all_close((ours.x, ours.aux), (theirs.x, theirs.aux), atol=3e-3)
    assert_allclose(ours.history.value[:4], theirs.history.value[:4], rtol=1e-4)
    chex.assert_trees_all_equal(ours, call(name, history=True, max_steps=500))


def assert_same_run(hosted, fused):
    """In float64 the two differ by rounding alone, which is too little to change a decision."""
    chex.assert_trees_all_equal_shapes_and_dtypes(hosted, fused)
    counts = [(run.status, run.num_steps, run.num_evaluations) for run in (hosted, fused)]
    chex.assert_trees_all_equal(*counts)
    chex.assert_trees_all_equal(hosted.history.num_evaluations, fused.history.num_evaluations)
    chex.assert_trees_all_close(
        *((run.x, run.grad, run.aux, run.history.value) for run in (hosted, fused)),
        rtol=1e-10,
        atol=1e-10,
    )


@SLOW
@pytest.mark.parametrize("name", CASES)
def test_both_ways_take_the_same_steps_in_float64(float64, name):
    fused = jax.jit(lambda shift: call(name, shift, history=True, max_steps=500))
    for shift in (1.5, 2.0, 3.0):
        assert_same_run(call(name, shift, history=True, max_steps=500), fused(shift))


@SLOW
@pytest.mark.parametrize("size", [2**12 + 1, 2**17 + 1])
@pytest.mark.parametrize("max_steps", [7, 500])
def test_both_ways_take_the_same_steps_on_many_variables(float64, size, max_steps):
    """Above 2¹² variables a failed run evaluates its best point again, and above 2¹⁷ the host
    runs compiled blocks of 64 steps."""

    def chain(u, target):
        return 10 * jnp.sum(jnp.diff(u) ** 2) + jnp.sum(jnp.cosh(u - target)), u.sum()

    def solve(target):
        options = {"has_aux": True, "history": True, "max_steps": max_steps}
        return minimize(chain, np.zeros(size), (target,), **options)

    target = np.random.default_rng(0).normal(size=size)
    result = solve(target)
    assert_same_run(result, jax.jit(solve)(target))
    assert result.success == (max_steps == 500)
    assert_allclose(result.grad, jax.grad(chain, has_aux=True)(result.x, target)[0], atol=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_a_callback_sees_each_step_and_may_stop_the_run(name):
    def stop(iterate):
        if iterate.num_steps == 2:
            raise StopIteration

    path, options = [], {"history": True, "max_steps": 500}
    result = call(name, callback=path.append, **options)
    chex.assert_trees_all_equal(result, call(name, **options))
    assert [at.num_steps for at in path] == list(range(1, result.num_steps + 1))
    assert_allclose([at.value for at in path[:3]], result.history.value[1:4], rtol=1e-5)
    chex.assert_trees_all_close(path[-1].x, result.x, atol=1e-3)
    stopped = call(name, callback=stop, **options)
    assert (stopped.status, stopped.num_steps) == (Status.STOPPED, 2)
    assert "callback" in stopped.message


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda v: jax.vmap(f)(v[None])])
def test_a_callback_is_refused_under_a_trace(transform):
    for solver in (minimize, least_squares):
        with pytest.raises(TypeError, match="callback needs a call outside jit"):
            transform(lambda c, s=solver: s(lambda x: x * x - c, 1.0, callback=print).x)(
                jnp.ones(())
            )


def test_an_interrupt_reaches_the_caller_and_closes_the_bar(capsys):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimize(jnp.cosh, 5.0, callback=interrupt, progress=True)
    assert capsys.readouterr().err.endswith("\n")


@pytest.mark.parametrize(
    ("name", "most"), [("plain", 2), ("fit", 2), pytest.param("constraints", 6, marks=SLOW)]
)
def test_an_edit_compiles_only_the_model(name, most, compilations):
    solver, function, options = CASES[name]
    call(name)
    compilations.clear()
    edited = solver(lambda p, c: function(p, 1.1 * c), START, (2.0,), has_aux=True, **options)
    assert 0 < len(compilations) <= most
    assert edited.success


def test_a_fused_fit_holds_the_jacobian_once():
    def solve(y):
        return least_squares(
            lambda p: jnp.tan(p[0] * y) + p[1] - y, jnp.ones(2), absolute_sigma=True
        )

    # Once with its Jacobian, and once with its second derivative.
    assert jax.jit(solve).lower(jnp.ones(5)).as_text().count("stablehlo.tan ") == 2
