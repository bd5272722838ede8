"""Rules that see the whole step, and the baselines from other papers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import tbb_jax
from tbb_jax import Minimizer, minimize, problems, rules, solve_quadratic, unroll
from tests.helpers import geometric_mean, random_spd, reference, rosenbrock, secant_of, train

SLOW = pytest.mark.slow
CURVATURES = np.array([1.0, 3.0, 10.0, 40.0])
BASELINES = {
    "lmsd": rules.lmsd(),
    "homogeneous": rules.homogeneous(),
    "stabilised": rules.stabilised("abb_min", 0.5),
    "adgd": rules.adgd(),
}


def bowl(x):
    return x @ (CURVATURES.astype(x.dtype) * x) / 2


class Polyak(NamedTuple):
    """f/‖g‖², for a minimum of zero."""

    def init(self, dtype):
        return ()

    def propose(self, step, state):
        return step.value / step.grad_norm**2, state


@SLOW
def test_a_rule_sees_the_same_step_in_every_solver():
    x, expected = np.ones(4), []
    for k in range(5):
        g = CURVATURES * x
        x = x - (bowl(x) / (g @ g) if k else 0.01) * g
        expected.append(bowl(x))
    options, x0 = {"rule": Polyak(), "initial_stepsize": 0.01}, jnp.ones(4)
    run = {**options, "history": True, "max_steps": 5}
    solver = Minimizer(bowl, **run)
    for values in (
        minimize(bowl, x0, **run).history.value[1:],
        solver.result(solver.run(solver.init(x0))).history.value[1:],
        solve_quadratic(np.diag(CURVATURES), np.zeros(4), x0, **run).history.value[1:],
        unroll(bowl, x0, steps=5, **options).value[1:],
        jax.vmap(bowl)(train(tbb_jax.tbb(max_growth=np.inf, **options), bowl, x0, 5)[0]),
    ):
        assert_allclose(values, expected, rtol=1e-4)


@SLOW
def test_it_is_told_of_a_backtrack_and_of_an_uphill_pair():
    seen = []

    class Spy(Polyak):
        def propose(self, step, state):
            jax.debug.callback(
                lambda *a: seen.append(a), step.stepsize, step.backtracked, step.secant.sy
            )
            return 0.1, state

    minimize(jnp.cos, 0.1, rule=Spy(), initial_stepsize=1.0, max_steps=1)
    assert seen[0][:2] == (1, False)
    assert seen[0][2] < 0
    minimize(jnp.square, 1.0, rule=Spy(), initial_stepsize=1.5, max_steps=1)
    assert seen[-1][:2] == (0.75, True)


def test_what_is_not_known_or_cannot_be_served_is_refused():
    optimizer, x = tbb_jax.tbb(Polyak()), jnp.ones(4)
    with pytest.raises(ValueError, match=r"step\.value.*pass value="):
        jax.eval_shape(optimizer.update, x, optimizer.init(x), x)
    for options in ({"pairs": 3}, {"bounds": (0, 1)}, {"preconditioner": abs}):
        with pytest.raises(ValueError, match=f"cannot be combined with {min(options)}"):
            minimize(bowl, x, rule=rules.lmsd(), **options)
    with pytest.raises(ValueError, match="reference value"):
        tbb_jax.tbb(rules.lmsd(), linesearch=optax.identity())
    for call in (tbb_jax.adam_tbb, tbb_jax.stochastic_tbb, lambda rule: rules.cyclic(rule, 2)):
        with pytest.raises(TypeError, match="needs a rule with update"):
            call(rules.adgd())


def test_with_no_search_every_finite_trial_is_accepted():
    result = minimize(
        bowl, jnp.ones(4), initial_stepsize=1.0, linesearch=False, max_steps=3, history=True
    )
    assert result.history.value[1] > 100 * result.history.value[0]
    assert result.num_evaluations == 4


def test_a_window_of_ones_own():
    class Mean(NamedTuple):
        memory: int

        def init(self, dtype):
            return jnp.zeros(self.memory, dtype)

        def update(self, secant, state):
            state = jnp.append(state[1:], secant.bb2)
            return state.sum() / jnp.minimum(secant.k, self.memory), state

    assert minimize(bowl, jnp.ones(4), rule=Mean(3), atol=1e-3).success


def test_the_homogeneous_step_is_the_total_least_squares_solution(float64):
    rng = np.random.default_rng(0)
    for scale in (1e-6, 1, 1e6):
        y = scale * random_spd(rng, 5) @ (s := rng.normal(size=5))
        v = np.linalg.svd(np.c_[y, s])[2][-1]
        assert_allclose(rules.homogeneous().update(secant_of(s, y), ())[0], -v[0] / v[1], rtol=1e-7)


@SLOW
def test_adgd_and_stabilised_follow_their_formulas(float64):
    trace = unroll(rosenbrock, jnp.array([-1.2, 1.0]), rule=rules.adgd(), steps=30)
    steps, (ss, _, yy, _) = np.asarray(trace.stepsize), trace.secant
    growth = np.sqrt(1 + np.r_[np.inf, steps[1:-1] / steps[:-2]])
    assert_allclose(steps[1:], np.minimum(growth * steps[:-1], np.sqrt(ss / yy) / 2))
    trace = unroll(bowl, jnp.ones(4), rule=rules.stabilised("bb1", 0.1), steps=30)
    assert_allclose(trace.stepsize[1:], np.minimum(trace.secant.bb1, 0.1 / trace.grad_norm[1:]))


@SLOW
@pytest.mark.parametrize("name", BASELINES)
def test_each_solves_a_batch(dtype, strict, name):
    def solve(centre):
        options = {"rule": BASELINES[name], "linesearch": name != "adgd"}
        return minimize(
            lambda x: jnp.cosh(x - centre) @ CURVATURES.astype(dtype), 0 * centre, **options
        )

    centres = np.random.default_rng(0).normal(size=(50, 4)).astype(dtype)
    result = jax.jit(jax.vmap(solve))(centres)
    assert result.success.all()
    assert_allclose(result.x, centres, atol=5e-3)


def test_lmsd_ends_in_a_few_sweeps_on_four_eigenvalues(float64):
    A, b = np.diag(np.repeat(CURVATURES, 10)), np.random.default_rng(0).normal(size=40)
    result = solve_quadratic(A, b, rule=rules.lmsd(), tol=1e-10)
    assert result.success
    assert result.num_steps <= 20


@SLOW
@pytest.mark.release
def test_lmsd_needs_about_the_evaluations_of_the_authors_code(float64):
    ratios, near = [], []
    for row in reference("lmsd_runs"):
        result = problems.paper_setup(row["problem"], start=int(row["start"])).solve(
            rule=rules.lmsd()
        )
        assert result.success, row
        ratios.append(result.num_evaluations / int(row["evaluations"]))
        near += ratios[-1:] if int(row["start"]) < 10 else []
    assert 1 / 1.1 < geometric_mean(ratios) < 1.1
    # From 10·x0, rounding changes single runs several times over.
    assert 1 / 1.05 < geometric_mean(near) < 1.05


def test_an_unfinished_rule_is_told_what_it_lacks():
    class WithoutInit(NamedTuple):
        def propose(self, step, state):
            return step.secant.bb1, state

    class WithoutState(NamedTuple):
        def init(self, dtype):
            return ()

        def update(self, secant, state):
            return secant.bb1

    with pytest.raises(TypeError, match=r"must have init\(dtype\)"):
        minimize(bowl, jnp.ones(4), rule=WithoutInit())
    with pytest.raises(TypeError, match=r"must return \(stepsize, state\)"):
        tbb_jax.unroll(bowl, jnp.ones(4), rule=WithoutState(), steps=1)
    with pytest.raises(TypeError, match=r"must return \(stepsize, state\)"):
        tbb_jax.compare(["hager"], [WithoutState()], progress=False)
