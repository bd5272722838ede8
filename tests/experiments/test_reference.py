"""Agreement with the authors' own implementation. See tests/reference."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbb_jax
from benchmarks.runners import linear
from benchmarks.solvers import peers
from tbb_jax import Comparison, Status, compare, problems, rules
from tests.helpers import PAPER_SETTINGS, AnyRule, geometric_mean, reference, train

DIAGONAL = np.arange(1.0, 101)


def trace(problem, rule):
    rows = (row for row in reference("traces") if (row["problem"], row["rule"]) == (problem, rule))
    norms = [float(row["grad_norm"]) for row in rows]
    assert len(norms) == 16
    return norms


@pytest.mark.parametrize("name", rules.PAPER)
def test_solvers_follow_the_authors_traces(float64, name):
    settings = {"rule": AnyRule.named(name), "max_steps": 15, "history": True}
    quadratic = problems.from_matrix(np.diag(DIAGONAL)).solve(**settings)
    assert_allclose(quadratic.history.grad_norm, trace("diag_1_to_100", name), rtol=1e-6)
    nonlinear = problems.get("strictly_convex_2").solve(**settings, **PAPER_SETTINGS)
    assert_allclose(nonlinear.history.grad_norm, trace("strictly_convex_2", name), rtol=1e-6)


@pytest.mark.parametrize("name", rules.PAPER)
@pytest.mark.slow
def test_a_plain_optax_loop_follows_the_authors_trace(float64, name):
    optimizer = tbb_jax.tbb(name, initial_stepsize=1.0, max_growth=np.inf)
    x, norms = jnp.full(100, -10.0), []
    state = optimizer.init(x)
    for _ in range(16):
        grad = DIAGONAL * (x - 1)
        norms.append(jnp.linalg.norm(grad))
        updates, state = optimizer.update(grad, state, x)
        x = x + updates
    assert_allclose(norms, trace("diag_1_to_100", name), rtol=1e-6)


@pytest.mark.parametrize("name", problems.NONLINEAR)
@pytest.mark.slow
def test_function_values_and_gradients(float64, name):
    problem = problems.get(name)
    points = {"x0": problem.x0, "probe": 0.3 * np.sin(np.arange(1, 101))}
    rows = [row for row in reference("function_values") if row["problem"] == name]
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    assert len(rows) == 2
    for row in rows:
        value, grad = map(np.asarray, evaluate(points[row["point"]]))
        expected = [float(row[key]) for key in ("f", "grad_norm", "grad_first", "grad_last")]
        assert_allclose([value, np.linalg.norm(grad), grad[0], grad[-1]], expected, 1e-9, 1e-13)


def test_one_rule_finds_the_global_minimum_of_freudenstein_and_roth(float64):
    comparison = compare("extended_freudenstein_roth", tol=1e-8, progress=False)
    (low, few), (high, many) = comparison.different_minima()["extended_freudenstein_roth"]
    assert (few, len(many)) == (["ibb2_2.01"], 12)
    assert_allclose([low, high], [0, 1225], atol=0.5)


@pytest.mark.slow
def test_the_authors_1014_nonlinear_runs(float64):
    setups = {
        (n, s): problems.paper_setup(n, start=s) for n in problems.NONLINEAR for s in (1, 5, 10)
    }
    records = compare(setups.values(), progress=False).records()
    ours = {(run["problem"], run["rule"]): run for run in records}
    assert [run["status"] for run in records] == ["CONVERGED"] * 1014

    matches = [
        ours[setups[row["problem"], int(row["start"])].name, row["rule"]]["num_evaluations"]
        == int(row["evaluations"])
        for row in reference("nonlinear_runs")
        if row["stable"] == "1"
    ]
    assert np.mean(matches) >= 0.97

    from_x0 = Comparison.from_records(run for run in records if run["problem"] in problems.PROFILED)
    means = {row["rule"]: row["mean"] for row in from_x0.summary().records}
    paper = [row for row in reference("paper_tables") if row["table"] == "nonlinear_1"]
    assert means == pytest.approx({r["rule"]: float(r["mean_ratio"]) for r in paper}, abs=0.15)


@pytest.mark.slow
@pytest.mark.release
def test_the_authors_quadratic_runs(float64, matrices):
    ratios = collections.defaultdict(list)
    theirs = {(r["matrix"], r["rule"]): int(r["steps"]) for r in reference("quadratic_runs")}
    for name in problems.SUITESPARSE:
        for run in compare(problems.suitesparse(name, matrices), progress=False).runs:
            assert run.status == "CONVERGED" or run.rule != "abb_bon"
            ratios[run.rule].append(run.num_steps / theirs[name, run.rule])
        jax.clear_caches()
    means = {rule: geometric_mean(values) for rule, values in ratios.items()}
    assert means == pytest.approx(dict.fromkeys(rules.PAPER, 1), abs=0.15)


@pytest.mark.slow
@pytest.mark.release
def test_jacobi_needs_far_fewer_products_than_plain_cg(float64, matrices):
    ratios = []
    for name in problems.SUITESPARSE:
        problem = problems.suitesparse(name, matrices)
        result = tbb_jax.solve_quadratic(problem.A, problem.b, problem.x0, preconditioner="jacobi")
        assert result.success, name
        ratios.append(result.num_evaluations / linear.cg_products(problem, jacobi=False))
    assert geometric_mean(ratios) <= 0.4


@pytest.mark.slow
@pytest.mark.release
def test_the_defaults_need_few_more_evaluations_than_lbfgs(float64):
    ratios = []
    for problem in map(problems.get, problems.NONLINEAR):
        lbfgs = jax.jit(
            functools.partial(peers.optax_lbfgs, problem.fun, tol=1e-6, max_steps=50_000)
        )
        for start in (1, 5, 10):
            result = tbb_jax.minimize(problem.fun, start * problem.x0, xtol=np.inf)  # As the peer.
            assert result.success, problem.name
            ratios.append(result.num_evaluations / lbfgs(start * problem.x0, ())[1])
    assert geometric_mean(ratios) <= 1.25


@pytest.mark.slow
@pytest.mark.release
def test_the_gallery_ends_quickly_in_float32():
    ratios = []
    for name in problems.NONLINEAR:
        single = problems.get(name).solve()
        assert single.status in (Status.CONVERGED, Status.STALLED), name
        assert single.num_evaluations <= 20_000, name
        with jax.enable_x64(True):
            ratios.append(
                int(single.num_evaluations) / int(problems.get(name).solve().num_evaluations)
            )
    assert geometric_mean(ratios) <= 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["extended_rosenbrock", "generalized_rosenbrock"])
@pytest.mark.release
def test_abb_bon_keeps_its_pace_in_a_float32_valley(name):
    starts = np.random.default_rng(0).normal(size=(64, 10))

    def evaluations():
        fun = problems.get(name, 10).fun
        batch = jax.vmap(lambda x0: tbb_jax.minimize(fun, x0, rule="abb_bon"))(jnp.asarray(starts))
        assert batch.success.all()
        return np.median(batch.num_evaluations)

    single = evaluations()
    with jax.enable_x64(True):
        assert single <= 1.5 * evaluations()


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.NONLINEAR)
@pytest.mark.release
def test_tbb_reaches_the_minimum_and_stays_there(dtype, name):
    problem, allowed = problems.get(name), 4000 if dtype == np.float32 else 20_000
    # The last 1000 steps must come after the arrival, and this valley takes about 3700 to cross.
    steps = 20_000 if name == "generalized_white_holst" else allowed

    @jax.jit
    def run(x0):
        path, _ = train(tbb_jax.tbb(), problem.fun, x0, steps)
        values, grads = jax.vmap(jax.value_and_grad(problem.fun))(jnp.vstack([x0, path]))
        return values, jnp.linalg.norm(grads, axis=1)

    for start in (1, 5, 10):
        values, norms = map(np.asarray, run(start * problem.x0))
        assert norms[: allowed + 1].min() <= (1e-3 if dtype == np.float32 else 1e-6) * norms[0]
        rises = values - np.minimum.accumulate(values)
        assert rises[-1000:].max() <= 1e-4 * (values[0] - values.min())
