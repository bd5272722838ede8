"""Hundreds of problems of each kind, whose answers are known: no verdict may be wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.problems import programmes
from tbb_jax import Constraint, Status, minimize

pytestmark = pytest.mark.slow
LANES = 50
SETTINGS = [*((start, LANES, 6, 0) for start in programmes.STARTS), ("zero", LANES, 0, 18)]


def solved(kind):
    """In units over six decades from each start, and with answers from 10⁻⁹ to 10⁹."""
    parts = [programmes.programmes(kind, *setting) for setting in SETTINGS]
    problems = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return problems, jax.device_get(programmes.solve(problems))


def test_solvable_programmes(dtype):
    shares = []
    for kind in programmes.KINDS:
        problems, result = solved(kind)
        right = programmes.is_right(problems, result.x, 3e-3 if dtype == np.float32 else 1e-4)
        assert right[result.success].all(), kind
        assert not np.isin(result.status, [Status.INFEASIBLE, Status.UNBOUNDED]).any(), kind
        shares.append(result.success.mean())
    assert np.mean(shares) >= 0.98


@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_programmes_with_no_answer(dtype, status):
    _, result = solved(status.name.lower())
    assert not result.success.any()
    assert np.mean(result.status == status) > 0.9
    assert status == Status.INFEASIBLE or not np.any(result.status == Status.INFEASIBLE)


@pytest.mark.parametrize("kind", ["production", "degenerate", "infeasible", "unbounded"])
def test_highs_agrees_with_the_answers_that_were_built_in(kind):
    for p in zip(*programmes.programmes(kind, "zero", 20, decades=0), strict=True):
        found = scipy.optimize.linprog((p := programmes.Programme(*p)).q, p.A, p.upper)
        assert found.status == {"infeasible": 2, "unbounded": 3}.get(kind, 0)
        assert found.status or found.fun == pytest.approx(p.least)


def circle(target, x0):
    on_circle = Constraint(lambda x: x @ x, 1.0, 1.0)
    result = minimize(lambda x: jnp.sum((x - target) ** 2), x0, constraints=on_circle, pairs="auto")
    return result, target / jnp.linalg.norm(target)


def box(unit, x0):
    area = Constraint(lambda x: x[0] * x[1] + 2 * x[2] * (x[0] + x[1]), upper=48 * unit**2)
    options = {"bounds": (0, None), "constraints": area, "pairs": "auto"}
    return minimize(lambda x: -x.prod(), unit * x0, **options), unit * jnp.array([4, 4, 2])


def can(unit, x0):
    volume = Constraint(lambda x: x[0] ** 2 * x[1], lower=2 * unit**3)
    options = {"bounds": (0, None), "constraints": volume, "pairs": "auto"}
    return minimize(lambda x: x[0] * x.sum(), unit * x0, **options), unit * jnp.array([1, 2])


@pytest.mark.parametrize(("solve", "size"), [(circle, 2), (box, 3), (can, 2)])
def test_nudged_starts_and_products_with_bounds_at_zero(dtype, solve, size):
    rng = np.random.default_rng(0)
    data, starts = 10 ** rng.uniform(-3, 3, 200), 10 ** rng.uniform(-1, 1, (200, size))
    starts[0] = 1
    if solve is circle:
        data, starts = rng.normal(size=(2, 200, 2)) / 2
        starts *= 10 ** rng.uniform(-8, 1, (200, 1))
    result, answer = jax.jit(jax.vmap(solve))(data, starts)
    right = abs(result.x - answer).max(1) < 0.01 * abs(answer).max(1)
    assert right[result.success].all()
    assert result.success[0]
    assert result.success.mean() >= (0.98 if dtype == np.float64 else 0.9)


def test_a_small_answer_has_its_multipliers(dtype):
    def solve(u):
        rows = Constraint(lambda x: jnp.array([x.sum(), x[0] - x[1]]), upper=jnp.array([u, 0]))
        target = u * jnp.array([3, 1, 2])
        return minimize(
            lambda x: jnp.sum((x - target) ** 2), jnp.zeros(3), constraints=rows, pairs="auto"
        )

    units = np.logspace(-9, 9, 37)
    result = jax.vmap(solve)(units)
    assert result.success.all()
    assert_allclose(result.multipliers / units[:, None], np.tile([-10 / 3, -2], (37, 1)), rtol=1e-2)
