import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from tbb_jax import Secant, harmonic_stepsize, minimize, rules, solve_quadratic
from tests.helpers import EVERY_RULE, rosenbrock, secant_of

SECANT = Secant(ss=2.0, sy=4.0, yy=16.0, k=1)


def steps_of(rule, secants):
    state, steps = rule.init(float), []
    for secant in secants:
        stepsize, state = rule.update(secant, state)
        steps.append(float(stepsize))
    return steps


@pytest.mark.parametrize("name", EVERY_RULE)
def test_parallel_pairs_give_the_exact_step(dtype, name):
    parallel = [Secant(*jnp.array([1.0, 4.0, 16.0]), k) for k in (1, 2, 3)]
    assert_allclose(steps_of(EVERY_RULE[name], parallel), 0.25, rtol=1e-5)


@pytest.mark.parametrize("name", EVERY_RULE)
def test_rules_pass_through_jit_and_keep_float32(float64, strict, name):
    rule, secant = EVERY_RULE[name], Secant(*jnp.float32([2, 4, 16]), jnp.int32(2))
    state = rule.init(jnp.float32)
    stepsize, new_state = jax.jit(lambda rule: rule.update(secant, state))(rule)
    assert stepsize.dtype == jnp.float32
    assert jax.tree.map(jnp.result_type, new_state) == jax.tree.map(jnp.result_type, state)
    assert_allclose(stepsize, rule.update(secant, state)[0], rtol=1e-6)


def test_jit_cannot_take_one_rule_for_another():
    alike = [rules.bb1(), rules.abb(), rules.ibb2(), rules.convex(0.5), rules.cot(), rules.bbq()]
    structures = map(jax.tree.structure, [*alike, rules.abb_min(), rules.abb_bon()])
    assert not any(a == b for a, b in itertools.combinations(structures, 2))


def test_rules_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        rules.cot().q = 2


def test_the_pole_is_infinite_and_the_hole_is_filled():
    assert jnp.isinf(harmonic_stepsize(SECANT, 4.0))
    assert harmonic_stepsize(Secant(1.0, 4.0, 16.0), 4.0) == 0.25


@pytest.mark.parametrize("target", [lambda s: 1 / s.bb2, lambda s: 0.99 / s.bb2, jnp.nan])
@pytest.mark.slow
def test_a_target_with_no_positive_step_falls_back(float64, target):
    rule = rules.harmonic(target if callable(target) else lambda _: target)
    result = solve_quadratic(np.diag([1.0, 3.0, 9.0]), np.ones(3), rule=rule)
    assert result.success
    assert_allclose(result.x, [1, 1 / 3, 1 / 9], rtol=1e-5)


def test_abb_min_forgets_after_its_memory():
    secants = [Secant(1.0, 1.0, yy) for yy in (100.0, 2.0, 4.0, 3.0, 1.1)]
    assert_allclose(steps_of(rules.abb_min(memory=2), secants), [0.01, 0.01, 0.01, 0.25, 1], 1e-6)


def test_bbq_finds_the_top_eigenvalue_in_two_dimensions(float64):
    A, rng = np.diag([1.0, 37.0]), np.random.default_rng(0)
    for _ in range(5):
        secants = [secant_of(s, A @ s) for s in rng.normal(size=(2, 2))]
        assert_allclose(steps_of(rules.bbq(threshold=1.0, factor=1.0), secants)[1], 1 / 37)


def test_convex_takes_an_optax_schedule():
    rule = rules.convex(optax.linear_schedule(0.0, 1.0, 4))
    assert steps_of(rule, [SECANT._replace(k=k) for k in (0, 2, 4)]) == [0.25, 0.375, 0.5]


@pytest.mark.slow
def test_convex_random_is_uniform_and_follows_its_key():
    def zetas(seed):
        rule = rules.convex_random(jax.random.key(seed))
        return 4 * jax.vmap(lambda k: rule.update(SECANT._replace(k=k), ())[0])(jnp.arange(999)) - 1

    assert scipy.stats.kstest(zetas(0), "uniform").pvalue > 0.01
    assert np.array_equal(zetas(0), zetas(0))
    assert not np.array_equal(zetas(0), zetas(1))
    assert minimize(rosenbrock, [-1.2, 1], rule=rules.convex_random(jax.random.key(0))).success


@pytest.mark.slow
def test_vmap_sweeps_a_hyperparameter(float64):
    def steps(rule):
        return solve_quadratic(np.diag(np.arange(1.0, 11)), np.ones(10), rule=rule).num_steps

    thresholds = jnp.array([0.0, 0.5, 0.9])
    alone = [steps(rules.abb(float(threshold))) for threshold in thresholds]
    assert len(set(map(int, alone))) > 1
    assert np.array_equal(jax.vmap(steps)(rules.abb(thresholds)), alone)
    assert np.array_equal(jax.vmap(lambda t: steps(rules.abb(t)))(thresholds), alone)


def test_a_plain_class_is_a_rule_and_sees_the_true_products(float64):
    seen = []

    class Spy:
        def init(self, dtype):
            return ()

        def update(self, secant, state):
            jax.debug.callback(seen.append, secant)
            return secant.bb1, state

    A, x0 = np.diag([1.0, 5.0]), np.array([3.0, 2.0])
    minimize(lambda x: x @ A @ x / 2, x0, rule=Spy(), initial_stepsize=0.1, max_steps=1)
    jax.effects_barrier()
    assert_allclose(seen[0], secant_of(-0.1 * A @ x0, -0.1 * A @ A @ x0))
