"""Success must not depend on where the origin of each variable lies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from tbb_jax import Constraint, least_squares, maximum_likelihood, minimize
from tests.helpers import for_release

pytestmark = pytest.mark.slow
LANES = 200
TIMES = np.linspace(-1, 1, 21)


def bowl(z, p):
    """Convex and steep on one side, with its minimum at z = 0."""
    u = p["rows"] @ z
    return jnp.sum(jnp.exp(u) - u - 1) + p["floor"]


def by_minimize(**options):
    return lambda z_of, x0, p: minimize(lambda x: bowl(z_of(x), p), x0, **options)


def in_a_box(z_of, x0, p):
    """The first variable is pressed against its bound."""
    lower = p["origin"] - p["width"] * jnp.array([0, 9, 9])
    return minimize(lambda x: bowl(z_of(x), p) + z_of(x)[0], x0, bounds=(lower, None), pairs="auto")


def in_a_ball(z_of, x0, p):
    """The slope at z = 0 points to the centre of a ball, on whose edge that lies."""
    ball = Constraint(
        lambda x: jnp.sum((z_of(x) - p["centre"]) ** 2), upper=p["centre"] @ p["centre"]
    )
    return minimize(
        lambda x: bowl(z_of(x), p) + p["centre"] @ z_of(x), x0, constraints=ball, pairs="auto"
    )


def as_a_fit(z_of, x0, p):
    """The last residual cannot be removed, and stands for noise."""
    return least_squares(lambda x: jnp.append(jnp.sinh(p["rows"] @ z_of(x)), p["floor"]), x0)


def as_a_likelihood(z_of, x0, p):
    return maximum_likelihood(lambda x: -100 * bowl(z_of(x), p), x0)


SOLVERS = {
    "plain": by_minimize(),
    "auto": by_minimize(pairs="auto"),
    "all": by_minimize(pairs="all"),
    "tol": by_minimize(pairs="auto", tol=1e-3, xtol=1e-6),
    "bounds": in_a_box,
    "constraints": in_a_ball,
    "fit": as_a_fit,
    "likelihood": as_a_likelihood,
}


@pytest.mark.parametrize("name", for_release(SOLVERS, "all", "tol", "bounds", "likelihood"))
def test_moving_the_origin_keeps_the_answer_or_fails(dtype, name):
    rng, decades = np.random.default_rng(0), 4 if dtype == np.float32 else 10
    widths = 10 ** rng.uniform(-3, 3, (LANES, 1))
    distances = rng.choice([-1, 1], (LANES, 3)) * 10 ** rng.uniform(
        decades - 4, decades, (LANES, 3)
    )
    distances[: LANES // 2] *= rng.random((LANES // 2, 3)) < 0.6  # Some stay near the origin.
    problems = {
        "origin": (widths * distances).astype(dtype),
        "width": widths,
        "rows": np.eye(3) + 0.2 * rng.normal(size=(LANES, 3, 3)),
        "floor": rng.choice([0.0, 1.0], LANES),
        "centre": rng.normal(size=(LANES, 3)),
    }
    starts = problems["origin"] + widths * rng.normal(size=(LANES, 3)) * rng.choice(
        [1, 4], (LANES, 1)
    )

    def solve(x0, p):
        return SOLVERS[name](lambda x: (x - p["origin"]) / p["width"], x0, p)

    result = jax.device_get(jax.jit(jax.vmap(solve))(starts, problems))
    errors = abs((result.x - problems["origin"].astype(float)) / widths).max(1)
    spacing = np.finfo(dtype).eps * abs(distances).max(1)
    assert np.all((errors <= 3e-3 + 32 * spacing)[result.success])
    assert result.success.mean() > 0.9
    for lane in np.flatnonzero(~result.success):
        assert "centr" in jax.tree.map(lambda leaf, k=lane: leaf[k], result).message


def normal(p, data):
    return jnp.sum(((data - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1]))


def gumbel(p, data):
    z = (data - p[0]) / p[1]
    return jnp.sum(z + jnp.exp(-z) + jnp.log(p[1]))


@pytest.mark.parametrize("pairs", for_release(["auto", 0], 0))
@pytest.mark.parametrize("name", for_release(["gumbel", "normal"], "normal"))
def test_a_narrow_distribution(dtype, name, pairs):
    loss, law, centre = {
        "normal": (normal, scipy.stats.norm, 59541),
        "gumbel": (gumbel, scipy.stats.gumbel_r, 101325),
    }[name]
    rng = np.random.default_rng(0)
    scales = rng.uniform(1, 10, (LANES, 1))
    data = (centre + scales * law.rvs(size=(LANES, 300), random_state=rng)).astype(dtype)
    starts = [centre, 0] + scales * rng.uniform([-3, 0.3], [3, 3], (LANES, 2))
    solve = jax.vmap(lambda x0, y: minimize(loss, x0, (y,), bounds=(0.1, None), pairs=pairs))
    result = jax.device_get(jax.jit(solve)(starts, data))
    exact = np.array([law.fit(y - np.float64(centre)) for y in data])
    errors = abs(result.x - np.float64([centre, 0]) - exact) / scales
    assert result.success.mean() > 0.97
    assert errors[result.success].max() < (0.05 if dtype == np.float32 else 1e-3)


def test_a_disc_in_map_coordinates(dtype):
    def from_centre(x, origin):
        return jnp.sum((x - origin) ** 2)

    origin = 5e3 if dtype == np.float32 else 5e5
    result = minimize(
        lambda x, origin: from_centre(x - jnp.array([3, 4]), origin),
        jnp.full(2, origin),
        (origin,),
        constraints=Constraint(from_centre, upper=4.0),
        pairs="auto",
    )
    assert result.success
    assert_allclose(result.value, 9, rtol=1e-3)


def test_rising_fits_of_pressures():
    def solve(seen):
        rising = Constraint(jnp.diff, lower=0.0)
        return minimize(lambda x: jnp.sum((x - seen) ** 2), seen, constraints=rising, pairs="auto")

    seen = np.float32(101325 + np.random.default_rng(0).normal(size=(LANES, 3)))
    seen[0] = 101325 + np.array([0, 1, 0.5])
    result, spacing = jax.jit(jax.vmap(solve))(seen), np.spacing(seen[0, 0])
    assert result.success.all()
    assert result.violation.max() <= 4 * spacing
    exact = [scipy.optimize.isotonic_regression(y.astype(float)).x for y in seen]
    assert_allclose(result.x[0], exact[0], rtol=0, atol=4 * spacing)
    assert_allclose(result.x, exact, rtol=0, atol=24 * spacing)
