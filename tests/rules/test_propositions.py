"""The paper's propositions, on seeded random pairs s and y = A·s."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Secant, harmonic_stepsize, harmonic_target, rules, solve_quadratic
from tests.helpers import EVERY_RULE, AnyRule, random_spd, secant_of

LEAST, GREATEST = 1.0, 100.0


@pytest.fixture(params=range(5))
def case(request, float64):
    rng = np.random.default_rng(request.param)
    A, s = random_spd(rng, 8, GREATEST), rng.normal(size=8)
    return A, s, secant_of(s, A @ s)


def step(rule, secant):
    return rule.update(secant, rule.init(float))[0]


def test_step_is_an_inverse_harmonic_rayleigh_quotient(case):
    A, s, secant = case
    for target in (-1e3, -2.0, 0.5, 30.0, 1e4):
        shifted = A - target * np.eye(8)
        assert_allclose(harmonic_stepsize(secant, target), s @ shifted @ s / (s @ shifted @ A @ s))


def test_step_falls_on_both_sides_of_its_pole(case):
    secant, offsets = case[2], np.geomspace(1e-6, 1e5, 200)
    left = harmonic_stepsize(secant, 1 / secant.bb2 - offsets[::-1])
    right = harmonic_stepsize(secant, 1 / secant.bb2 + offsets)
    assert np.all(np.diff(left) < 0)
    assert np.all(np.diff(right) < 0)
    assert left[-1] < -1e4 * secant.bb1 < 1e4 * secant.bb1 < right[0]


def test_limits_are_exactly_the_barzilai_borwein_steps(case):
    secant = case[2]
    steps = harmonic_stepsize(secant, jnp.array([0, jnp.inf, -jnp.inf, 1e308]))
    assert steps.tolist() == [secant.bb2, secant.bb1, secant.bb1, secant.bb1]


def test_bounds_for_targets_outside_the_spectrum(case):
    secant = case[2]
    bb1, bb2 = secant.bb1, secant.bb2
    for targets, low, high in [
        (-np.geomspace(1e-3, 1e6, 30), bb2, bb1),
        (np.linspace(0.01, 0.99, 30) * LEAST, bb2 * (1 - bb1 * LEAST) / (1 - bb2 * LEAST), bb2),
        (np.geomspace(1.01, 1e4, 30) * GREATEST, bb1, (bb1 * GREATEST - 1) / (GREATEST - 1 / bb2)),
    ]:
        steps = harmonic_stepsize(secant, targets)
        assert np.all((low < steps) & (steps < high))


def test_targets_and_steps_are_in_bijection(case):
    secant = case[2]
    steps = np.array([-3.0, -1e-2, 0.0, 1e-3, secant.bb2, secant.bb1, 0.5, 40.0])
    targets = np.array([-1e4, -1.0, 0.0, 0.3, 20.0, 500.0, -np.inf])
    assert_allclose(harmonic_stepsize(secant, harmonic_target(secant, steps)), steps, 1e-8, 1e-14)
    assert_allclose(harmonic_target(secant, harmonic_stepsize(secant, targets)), targets, 1e-8)


@pytest.mark.parametrize("target", [-50.0, 0.0, 0.5, 300.0])
def test_shifted_and_weighted_secant_conditions(case, target):
    A, s, secant = case
    y, alpha = A @ s, 1 / harmonic_stepsize(secant, target)
    multiple = np.linalg.lstsq((y - target * s)[:, None], s)[0].item()
    assert_allclose(alpha, target + 1 / multiple)

    root = np.linalg.cholesky((A - target * np.eye(8)) * (1 if target < LEAST else -1)).T
    assert_allclose(alpha, np.linalg.lstsq((root @ s)[:, None], root @ y)[0].item())


@pytest.mark.parametrize("zeta", [0.0, 0.2, 0.9])
def test_convex_combination_is_a_negative_target(case, zeta):
    secant = case[2]
    beta = step(rules.convex(zeta), secant)
    assert_allclose(beta, harmonic_stepsize(secant, -zeta / (1 - zeta) / secant.bb2))
    assert secant.bb2 <= beta <= secant.bb1


@pytest.mark.parametrize("rho", [1.1, 2.01, 100.0])
def test_positive_targets_give_affine_combinations(case, rho):
    secant = case[2]
    beta = step(rules.ibb2(rho), secant)
    assert_allclose(beta, (rho * secant.bb1 - secant.bb2) / (rho - 1))
    assert (rho - 1) / rho * LEAST <= 1 / beta <= GREATEST


@pytest.mark.parametrize(("q", "r"), [(1, 1), (0.5, 1), (1, 0.5), (2, 1), (1, 2)])
def test_cotangent_family_moves_from_bb1_to_bb2(float64, q, r):
    angles = np.linspace(1e-4, np.pi / 2 - 1e-6, 100)
    secant = Secant(np.ones(100), np.cos(angles), np.ones(100))
    beta = step(rules.cot(q, r), secant)
    share_of_bb1 = (beta - secant.bb2) / (secant.bb1 - secant.bb2)
    assert np.all(np.diff(share_of_bb1) < 0)
    assert share_of_bb1[0] > 0.98
    assert share_of_bb1[-1] < 1e-6


@pytest.mark.parametrize("name", EVERY_RULE)
def test_every_rule_converges_on_quadratics_without_a_search(dtype, name):
    rng, tol = np.random.default_rng(0), 1e-4 if dtype == np.float32 else 1e-10
    for condition in (2, 30, 300):
        A, b = random_spd(rng, 20, condition), rng.normal(size=20)
        result = solve_quadratic(A, b, rule=AnyRule.named(name), tol=tol)
        assert result.success
        assert np.linalg.norm(A @ np.asarray(result.x) - b) < 1.2 * tol * np.linalg.norm(b)
