"""`unroll`, and solvers of every kind in `compare`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import tbb_jax
from tbb_jax import compare, minimize, problems, rules, unroll

SLOW = pytest.mark.slow
BROKEN = rules.harmonic(lambda secant: jnp.nan * secant.ss)


def loss(x, shift):
    return jnp.sum(jnp.arange(1, 7) * jnp.cosh(x - shift))


def test_the_trace_holds_what_minimize_does_with_no_search():
    trace = unroll(loss, jnp.zeros(6), (1.0,), rule="abb", steps=6)
    options = {"rule": "abb", "linesearch": False, "history": True, "max_steps": 6}
    history = minimize(loss, jnp.zeros(6), (1.0,), **options).history
    assert_allclose(trace[1:4], history[:3], rtol=2e-3)
    assert_allclose(trace.secant.ss, (trace.stepsize * trace.grad_norm)[:-1] ** 2, rtol=1e-4)
    assert not trace.replaced.any()


@SLOW
@pytest.mark.parametrize(
    "make",
    [
        lambda q: rules.cot(q=q),
        lambda q: rules.stabilised(rules.adgd(), q / 4),
        lambda _: rules.lmsd(3),
    ],
)
def test_derivatives_match_differences(float64, make):
    @jax.jit
    def last(v):
        return unroll(loss, v[2:], (v[1],), rule=make(v[0]), steps=7).grad_norm[-1]

    at = np.r_[1.5, 1.0, np.linspace(-0.5, 0.5, 6)]
    expected = [(last(at + h) - last(at - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    for mode in (jax.jacrev, jax.jacfwd):
        assert_allclose(jax.jit(mode(last))(at), expected, rtol=1e-4, atol=1e-8)


@SLOW
def test_the_derivative_of_a_history_is_nan():
    def value(q):
        options = {"rule": rules.cot(q=q), "history": True, "max_steps": 99}
        return minimize(loss, jnp.zeros(6), (1.0,), **options).history.value[8]

    assert np.isnan(jax.grad(value)(1.0))


def test_a_broken_rule_shows():
    assert unroll(loss, jnp.zeros(6), (1.0,), rule=BROKEN, steps=4).replaced.all()
    with pytest.warns(UserWarning, match="rule 'broken'") as seen:
        compare("hager", {"broken": BROKEN, "cot": rules.cot(2.0)}, max_steps=50, progress=False)
    assert len(seen) == 1


@SLOW
def test_a_broken_rule_shows_through_stabilised():
    rule = rules.stabilised(BROKEN, 0.5)
    assert unroll(loss, jnp.zeros(6), (1.0,), rule=rule, steps=4).replaced.all()
    with pytest.warns(UserWarning, match="rule 'held'"):
        compare("hager", {"held": {"rule": rule}}, max_steps=50, progress=False)


@SLOW
@pytest.mark.parametrize(
    ("optimiser", "searches"),
    [
        (optax.lbfgs(), True),
        (optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)), True),
        (optax.MultiSteps(optax.adam(0.1), 2), False),
    ],
)
def test_an_optimiser_is_charged_for_each_point_that_it_visits(optimiser, searches):
    points = []

    def spied(x):
        jax.debug.callback(points.append, x)
        return jnp.cosh(x - 1) @ jnp.arange(1.0, 4)

    # From here the first step overshoots, so a search has to try again.
    problem = problems.Problem("spied", spied, jnp.array([1.1, 0.8, 1.2]))
    (run,) = compare(problem, optimiser, tol=0.0, max_steps=4, progress=False).runs
    assert (run.num_evaluations > 5) == searches
    # The new point is evaluated again after a search. A careful user would reuse the last trial.
    assert run.num_evaluations == len(points) - searches * run.num_steps


@SLOW
def test_any_solver_stops_on_the_same_test_and_is_counted_alike(float64):
    search = tbb_jax.scale_by_nonmonotone_linesearch()
    paper = {"initial_stepsize": 1.0, "uphill": "raydan", "max_growth": np.inf}
    solvers = {
        "rule": "abb_min",
        "chain": tbb_jax.tbb("abb_min", linesearch=search, **paper),
        "adgd": {"rule": rules.adgd(), "linesearch": False, "initial_stepsize": 1e-3},
        "lmsd": rules.lmsd(),
        "pairs": {"pairs": "auto"},
        "lbfgs": optax.lbfgs(),
        "sgd": optax.sgd(0.002),
    }
    comparison = compare(
        ["hager", problems.qp("qp1", n=20)], solvers, max_steps=20_000, progress=False
    )
    runs = {run["rule"]: run for run in comparison.records() if run["problem"] == "hager"}
    assert np.isfinite(comparison.costs()[0]).all()
    assert np.isfinite(comparison.costs()[1, :-1]).all()
    assert runs["rule"]["num_evaluations"] == runs["chain"]["num_evaluations"]
    assert runs["sgd"]["num_evaluations"] == runs["sgd"]["num_steps"] + 1
    hager = problems.paper_setup("hager")
    goal = 1e-6 * jnp.linalg.norm(jax.grad(hager.fun)(hager.x0))
    assert 0.9 * goal < runs["sgd"]["grad_norm"] <= goal
    assert max(run["grad_norm"] for run in runs.values()) <= goal


@SLOW
def test_xtol_applies_where_it_can(float64):
    costs = compare(["hager", "qp1"], ["abb_min"], xtol=1e-6, progress=False).costs()
    assert np.isfinite(costs).all()


def test_plots_take_a_trace():
    plots, pyplot = map(pytest.importorskip, ("tbb_jax.plots", "matplotlib.pyplot"))
    trace = unroll(loss, jnp.zeros(6), (1.0,), rule="abb", steps=6)
    assert_allclose(
        plots.convergence(trace).lines[0].get_xydata().T, [range(1, 8), trace.grad_norm]
    )
    assert_allclose(
        plots.spectrum(trace, range(1, 7)).lines[-1].get_ydata(), 1 / trace.stepsize[:-1]
    )
    pyplot.close("all")
