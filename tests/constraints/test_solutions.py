"""`minimize` with constraints, against closed forms and published answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems import constrained
from tbb_jax import Constraint, Status, minimize, penalties

SLOW = pytest.mark.slow
HS71 = np.array([1, 4.7429996, 3.8211500, 1.3794083])


@jax.jit
def hs71(units, f_unit, c_units, start=(1.0, 5.0, 5.0, 1.0), multipliers=(0.0, 0.0)):
    def cost(v):
        x = v / units
        return f_unit * (x[0] * x[3] * x[:3].sum() + x[2])

    def limits(v):
        return c_units * jnp.array([jnp.prod(v / units), jnp.sum((v / units) ** 2)])

    return minimize(
        cost,
        units * jnp.array(start),
        bounds=(units, 5 * units),
        constraints=Constraint(
            limits, c_units * np.array([25, 40]), c_units * np.array([np.inf, 40])
        ),
        multipliers=jnp.array(multipliers),
        pairs="auto",
    )


def test_a_published_problem_in_any_units(dtype):
    rng = np.random.default_rng(0)
    for decades in (0, 3, 3, 8, 8):
        units, f_unit, c_units = (10 ** rng.uniform(-decades, decades, n) for n in (4, (), 2))
        units = np.full(4, units[0]) if decades > 3 else units
        result = hs71(units, float(f_unit), c_units)
        assert result.success
        assert_allclose(result.x / units, HS71, atol=2e-3 if dtype == np.float32 else 1e-5)
        assert_allclose(result.multipliers * c_units / f_unit, [0.5522937, -0.1614686], atol=5e-3)
        assert result.violation <= 1e-3 * c_units.max()


@SLOW
def test_a_warm_start_is_cheaper():
    units = np.ones(4), 1.0, np.ones(2)
    cold = hs71(*units)
    warm = hs71(*units, tuple(cold.x.tolist()), tuple(cold.multipliers.tolist()))
    assert warm.success
    assert warm.num_evaluations < cold.num_evaluations / 2


@jax.jit
@jax.vmap
def between(lower, upper, slope, shift):
    """Least (x − 1)² + slope·y, with lower ≤ (x + shift, x) ≤ upper and 0 ≤ y."""
    limit = Constraint(lambda v: jnp.array([v[0] + shift, v[0]]), lower, upper)
    bounds = (np.array([-np.inf, 0]), None)
    return minimize(
        lambda v: (v[0] - 1) ** 2 + slope * v[1],
        jnp.zeros(2),
        constraints=limit,
        bounds=bounds,
        pairs="auto",
    )


@SLOW
def test_each_lane_gets_its_own_verdict(dtype):
    inf, nan = np.inf, np.nan
    lanes = {
        "slack": ([-5, -5], [5, 5], 1, 0, Status.CONVERGED, 1),
        "twice the same": ([3, 3], [inf, inf], 1, 0, Status.CONVERGED, 3),
        "no limits": ([-inf, -inf], [inf, inf], 1, 0, Status.CONVERGED, 1),
        "far away": ([1e6, -inf], [1e6, inf], 1, 0, Status.CONVERGED, 1e6),
        "apart": ([4, -inf], [inf, 2], 1, 0, Status.INFEASIBLE, 3),
        "lower above upper": ([1, 0], [0, 0], 1, 0, Status.INFEASIBLE, 0),
        "NaN": ([0, 0], [5, 5], 1, nan, Status.NON_FINITE, 0),
        "unbounded": ([-5, -5], [5, 5], -1, 0, Status.UNBOUNDED, None),
    }
    *inputs, statuses, answers = zip(*lanes.values(), strict=True)
    result = between(*(np.array(column, dtype) for column in inputs))
    assert_array_equal(result.status, statuses)
    assert_allclose(result.x[:-1, 0], answers[:-1], rtol=1e-2, atol=1e-6)
    assert_allclose(result.multipliers[:3].sum(axis=1), [0, 4, 0], atol=1e-3)
    assert result.num_evaluations.max() < 300
    assert "check their signs and limits" in result.message


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rule": "bb1", "uphill": "raydan", "initial_stepsize": 1.0},
        {"pairs": "all"},
        {"projection": functools.partial(optax.projections.projection_l2_ball, scale=9.0)},
        {"preconditioner": lambda g: g / 2, "pairs": 2},
    ],
    ids=lambda options: "-".join(options),
)
def test_other_options_go_with_constraints(options):
    target, plane = np.array([3.0, -1.0, 0.5]), Constraint(jnp.sum, 1.0, 1.0)
    result = minimize(lambda x: jnp.sum((x - target) ** 2), target, constraints=plane, **options)
    assert result.success
    assert_allclose(result.x, target - 0.5, atol=1e-3)
    assert_allclose(result.multipliers, -1, atol=1e-2)


@SLOW
@pytest.mark.parametrize("pairs", [0, "auto"])
def test_a_penalty_a_history_and_a_bar(pairs, capsys):
    result = minimize(
        lambda x: jnp.sum((x - np.array([3.0, -2.0, 0.5])) ** 2) / 2,
        jnp.zeros(3),
        constraints=Constraint(jnp.sum, upper=0.0),
        penalty=penalties.l1(1.0),
        pairs=pairs,
        history=True,
        progress=True,
        max_steps=500,
    )
    assert_allclose(result.x, [1.5, -1.5, 0], atol=1e-3)
    values, steps = np.asarray(result.history.value), int(result.num_steps)
    assert_allclose(values[[0, steps]], [6.625, result.value])
    assert np.isfinite(values).sum() == steps + 1
    assert result.history.num_evaluations[steps] == result.num_evaluations
    jax.effects_barrier()
    assert f"{steps} steps" in capsys.readouterr().err


@SLOW
def test_pytrees_and_scipys_forms_and_only_points_within_the_bounds():
    seen = []

    def cost(p, target):
        jax.debug.callback(seen.append, p["b"])
        return jnp.sum((p["a"] - target) ** 2) + (p["b"] + 1) ** 2, p["b"]

    constraints = [
        Constraint(lambda p, _: {"first": p["a"][0], "b": p["b"]}, upper={"first": 1, "b": None}),
        {"type": "ineq", "fun": lambda p, most: most - p["a"][1], "args": (2.0,)},
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[0, 0, 1.0, 0, 0]]), ub=3),
        scipy.optimize.NonlinearConstraint(lambda p: p["a"][3] ** 2, 36, 36),
    ]
    x0, options = {"a": jnp.ones(4), "b": 1.0}, {"bounds": (0, None), "has_aux": True, "pairs": 5}
    result = minimize(cost, x0, (5.0,), constraints=constraints, **options)
    assert_allclose(result.x["a"], [1, 2, 3, 6], atol=1e-3)
    assert_allclose(result.multipliers[0]["first"], -8, atol=2e-2)
    assert_allclose(np.hstack(result.multipliers[1:]), [6, -4, 1 / 6], atol=2e-2)
    assert min(seen) == result.aux == 0


@SLOW
def test_complex_variables_and_a_constraint_with_only_a_reverse_rule():
    @jax.custom_vjp
    def square(v):
        return v * v

    square.defvjp(lambda v: (v * v, v), lambda v, w: (2 * v * w,))
    circle = Constraint(lambda z: square(z.real) + square(z.imag), upper=1.0)
    result = minimize(lambda z: abs(z - (3 + 4j)) ** 2, 0j, constraints=circle, pairs="auto")
    assert_allclose([result.x, result.multipliers], [0.6 + 0.8j, -4], atol=5e-3)


@SLOW
def test_many_constraints_take_a_few_dozen_vectors():
    def solve(target):
        rising = Constraint(jnp.diff, lower=0.0)
        return minimize(lambda x: jnp.sum((x - target) ** 2), target, constraints=rising)

    target = np.linspace(1, 2, n := 10**5) + np.tile([0.1, -0.1], n // 2)
    compiled = jax.jit(solve).lower(target).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 48 * 4 * n
    result = compiled(target)
    assert result.success
    assert_allclose(result.x, scipy.optimize.isotonic_regression(target).x, atol=1e-4)


@SLOW
def test_a_fall_without_end_along_an_equality_is_no_success(dtype):
    line = Constraint(lambda x: x[0] - x[1], 0.0, 0.0)
    result = minimize(jnp.sum, jnp.ones(2), constraints=line, pairs="auto")
    assert result.status == Status.UNBOUNDED
    assert result.num_evaluations < 500


@SLOW
def test_forces_of_thousands_from_a_start_at_zero():
    """Zero says nothing of their size, so an early round is far too stiff for float32."""
    problem = constrained.controller(256)
    limits = Constraint(problem.constraint, problem.lower, problem.upper)
    options = {"bounds": problem.bounds, "constraints": limits, "pairs": "auto"}
    runs = jax.vmap(lambda *args: minimize(problem.fun, problem.x0, args, **options))(*problem.args)
    assert runs.success.all()
    # The shortest trips stay below the speed limit, and so are least-norm problems.
    for lane in np.argsort(problem.args[1])[:4]:
        args = mass, distance = [values[lane] for values in problem.args]
        rows = np.array(jax.jacobian(problem.constraint)(problem.x0, *args), float)[-2:]
        metric = np.array(jax.hessian(problem.fun)(problem.x0, mass, distance), float)
        least = distance**2 / 2 * np.linalg.inv(rows @ np.linalg.solve(metric, rows.T))[1, 1]
        assert_allclose(runs.value[lane], least, rtol=1e-4)


@SLOW
@pytest.mark.parametrize("run", [lambda solve: solve, jax.jit], ids=["host", "fused"])
def test_every_evaluation_is_counted(run):
    calls = []

    def cost(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum((x - 2) ** 2) + x[0] * x[1]

    ball = Constraint(lambda x: x @ x, upper=1.0)
    result = run(lambda: minimize(cost, jnp.ones(3), pairs="auto", constraints=ball))()
    jax.effects_barrier()
    assert result.success
    assert result.num_evaluations == len(calls)
