"""Each baseline beside a NumPy loop of its formulas, on runs that overshoot too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from tbb_jax import Status, minimize, problems, rules

pytestmark = pytest.mark.slow
WEIGHTS = np.geomspace(1, 30, 12)
START = np.random.default_rng(0).normal(size=12)
STEPS = 25


def loss(x):
    return WEIGHTS @ (x**2 / 2 + x**4 / 40)


def slope(x):
    return WEIGHTS * (x + x**3 / 10)


def homogeneous(s, y, g, steps):
    d = s @ s - y @ y
    return (d + np.sqrt(d**2 + 4 * (s @ y) ** 2)) / (2 * s @ y)


def stabilised(s, y, g, steps):
    return min(s @ s / (s @ y), 2 / norm(g))


def adgd(s, y, g, steps):
    growth = np.sqrt(1 + steps[-1] / steps[-2]) if steps[1:] else np.inf
    return min(growth * steps[-1], norm(s) / (2 * norm(y)))


def run(rule, first, **options):
    settings = {"initial_stepsize": first, "tol": 0.0, "max_steps": STEPS, "history": True}
    return minimize(loss, START, rule=rule, **settings, **options)


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        (rules.homogeneous(), homogeneous),
        (rules.stabilised("bb1", 2.0), stabilised),
        (rules.adgd(), adgd),
    ],
)
def test_a_rule_with_no_search_takes_the_steps_of_its_formula(float64, rule, formula):
    for first in (0.01, 1.0):
        x, steps, values = START, [first], [loss(START)]
        for _ in range(STEPS):
            s = -steps[-1] * slope(x)
            steps.append(formula(s, slope(x + s) - slope(x), slope(x + s), steps))
            values.append(loss(x := x + s))
        assert (values[1] > 100 * values[0]) == (first == 1)
        history = run(rule, first, linesearch=False).history
        assert_allclose((history.value, history.stepsize), (values, steps), rtol=1e-5)


def ritz_steps(grads, steps, g):
    q, r = np.linalg.qr(np.transpose(grads))
    j = (np.eye(len(steps) + 1, len(steps)) - np.eye(len(steps) + 1, len(steps), -1)) / steps
    t = np.c_[r, q.T @ g] @ j @ np.linalg.inv(r)
    values = np.linalg.eigvalsh(t, "L")
    return sorted(1 / values[values > 0])


@pytest.mark.parametrize("first", [0.01, 1.0])
def test_lmsd_takes_the_steps_of_its_formulas(float64, first):
    x, sweep, past, reference = START, [first], [], loss(START)
    values, counts, early_ends = [loss(START)], [1], 0
    for _ in range(STEPS):
        g, step, trials = slope(x), sweep.pop(0), 1
        while loss(x - step * g) > reference - 1e-4 * step * (g @ g):
            step, trials = step / 2, trials + 1
        x, past = x - step * g, [*past, (g, step)][-4:]
        if not sweep or trials > 1 or norm(slope(x)) > norm(g):
            early_ends += bool(sweep)
            sweep, reference = ritz_steps(*zip(*past, strict=True), slope(x)), loss(x)
            past = past[-len(sweep) :]
        values, counts = [*values, loss(x)], [*counts, counts[-1] + trials]
    history = run(rules.lmsd(4), first).history
    assert early_ends or counts[-1] > STEPS + 1
    assert_allclose(history.value, values, rtol=1e-5)
    assert history.num_evaluations.tolist() == counts


def test_a_run_with_no_search_recovers_from_an_overshoot(float64):
    result = problems.paper_setup("diagonal_1").solve(
        rule=rules.adgd(), linesearch=False, initial_stepsize=1e-3, history=True, max_steps=1000
    )
    assert result.history.value[2] > 1e20
    assert result.success
    assert 220 <= result.num_evaluations <= 360


def test_so_do_runs_in_any_unit_and_from_any_origin(dtype):
    def solve(unit, origin, overshoot):
        def f(x):
            return jnp.cosh((x - origin) / unit) @ jnp.arange(1, 4, dtype=dtype)

        first = overshoot * unit**2 / (3 * np.sinh(1).item())
        options = {"rule": rules.adgd(), "linesearch": False, "initial_stepsize": first}
        return minimize(f, origin + jnp.full(3, unit), max_steps=2000, **options)

    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-3, 3, 200)
    lanes = np.array([units, units * rng.uniform(-100, 100, 200), rng.uniform(10, 30, 200)], dtype)
    result = jax.vmap(solve)(*lanes)
    assert result.success.mean() > 0.95
    assert_allclose(result.value[result.success], 6, rtol=1e-4)


def test_a_run_with_no_search_that_goes_round_in_a_circle_stalls():
    options = {"min_stepsize": 1.0, "max_stepsize": 1.0, "linesearch": False}
    result = minimize(jnp.square, 3.0, **options)
    assert result.status == Status.STALLED
    assert result.num_steps < 100
