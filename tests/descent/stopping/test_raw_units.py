"""On data in the units in which it was recorded, a run is right or says that it failed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.problems.curves import Fit
from tbb_jax import Minimizer, Status, minimize, penalties

SLOW = pytest.mark.slow
PAIRS = pytest.mark.parametrize("pairs", [0, 5])


@pytest.fixture
def raw():
    return pytest.importorskip("benchmarks.problems.raw_units", reason="needs the dev extra")


def squares(x, A, b, scale=1.0):
    return scale * jnp.sum((A @ x - b) ** 2)


@SLOW
@pytest.mark.parametrize("pairs", [0, "auto"])
@pytest.mark.parametrize("penalised", [True, False], ids=["lasso", "plain"])
@pytest.mark.parametrize("name", ["houses", "a column times 1e6", "a column plus 2000"])
def test_regressions_on_raw_features(dtype, raw, name, penalised, pairs):
    X, y, weight = raw.lassos()[name]
    weights = np.r_[np.full(X.shape[1], weight), 0]
    penalty = penalties.l1(weights) if penalised else None
    result = minimize(raw.squares, 0 * weights, (X, y), penalty=penalty, pairs=pairs)
    if pairs or result.success:
        assert result.success
        assert raw.excess(result.x, X, y, weight * penalised) < (1e-3 if pairs else 1e-2)
    else:
        assert result.status == Status.BADLY_SCALED
        assert "differ in scale" in result.message
    assert result.num_evaluations < (1000 if pairs else 20_000)


@SLOW
@pytest.mark.parametrize("pairs", [0, "auto"])
def test_a_bundled_data_set_is_fitted_or_the_run_fails(dtype, raw, pairs):
    # Its curvatures differ by about 10⁴, so the plain method may or may not blame the units.
    X, y, _ = raw.lassos()["diabetes"]
    for weight in (0.0, 1.0):
        weights = np.r_[np.full(10, weight), 0]
        result = minimize(
            raw.squares, 0 * weights, (X, y), penalty=penalties.l1(weights), pairs=pairs
        )
        assert result.success or (not pairs and result.status == Status.BADLY_SCALED)
        assert raw.excess(result.x, X, y, weight) < (1e-3 if result.success else 0.1)


def circuit(p):
    def impedance(r0, r1, c):
        return r0 + r1 / (1 + 2j * np.pi * np.geomspace(1, 1e5, 40) * r1 * c)

    error = impedance(*p) / impedance(20, 300, 2e-6) - 1
    return jnp.sum(error.real**2 + error.imag**2)


@pytest.mark.slow
def test_a_circuit_in_ohms_and_farads(dtype):
    result = minimize(circuit, [40, 150, 6e-6], pairs=5)
    assert result.success
    assert_allclose(result.x, [20, 300, 2e-6], rtol=1e-3)


@SLOW
@pytest.mark.parametrize("name", ["spectral line", "population", "diode", "vapour pressure"])
def test_pairs_fit_a_curve_in_raw_units(dtype, name):
    fit = Fit.of(name, seed=1)
    results = [minimize(fit.loss, x0, fit.data(), pairs="auto") for x0 in fit.starts]
    assert sum(result.success for result in results) >= (6 if dtype == np.float64 else 5)
    assert all(fit.excess(result.x) < 0.02 for result in results if result.success)


@SLOW
@pytest.mark.parametrize("name", ["vapour pressure", "trend in years", "adsorption"])
def test_the_plain_method_does_not_stop_on_the_floor_of_a_valley(float64, name):
    fit = Fit.of(name, seed=1)
    for x0 in fit.starts:
        result = minimize(fit.loss, x0, fit.data())
        assert not result.success or fit.excess(result.x) < 0.02
        # The same start succeeds by another route, so the failures are the plain method's own.
        control = minimize(fit.loss, x0, fit.data(), pairs="auto")
        assert control.success
        assert fit.excess(control.x) < 0.02
        assert result.value < fit.loss(x0, *fit.data())


@SLOW
@pytest.mark.parametrize("pairs", [0, "auto"])
def test_a_valley_is_found_in_a_tree_with_a_complex_leaf(float64, pairs):
    def loss(p):
        wall, floor = p["a"] + 1e3 * p["z"].imag, p["a"] - 1e3 * p["z"].imag
        return 1 + 1e7 * (wall - 2) ** 2 + (floor - 1) ** 2 + (p["z"].real - 1) ** 2

    result = minimize(loss, {"a": 30.0, "z": 1 + 0.03j}, pairs=pairs)
    assert result.success or (not pairs and result.status == Status.BADLY_SCALED)
    assert not result.success or result.value < 1.01


def test_the_plain_method_gives_up_soon_and_says_why(dtype):
    weights = np.geomspace(1e-8, 1e8, 30)
    A = np.random.default_rng(0).normal(size=(90, 30))
    result = minimize(squares, np.zeros(30), (A * weights**0.5, A.sum(axis=1)))
    assert result.status == Status.BADLY_SCALED
    assert result.num_evaluations < 4000
    assert all(word in result.message for word in ("pairs", "preconditioner", "standardised"))


WAYS = {
    "plain": {},
    "tol": {"tol": 1e-5},
    "pairs": {"pairs": 5},
    "bounds": {"bounds": (-1e9, 1e9)},
    "projection": {"projection": optax.projections.projection_non_negative},
    "preconditioner": {"preconditioner": lambda g: g / 2},
    "groups": {"penalty": penalties.group_l1(1e-12, np.arange(200))},
}


@SLOW
@pytest.mark.parametrize("way", WAYS)
def test_one_variable_in_other_units_among_many_is_noticed(dtype, way):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 200)) / 25
    b, units = A @ rng.uniform(1, 2, 200) + 0.01 * rng.normal(size=600), np.r_[1e-8, np.ones(199)]
    least = np.linalg.lstsq(A, b)[1][0]
    solve = jax.jit(lambda A, b: minimize(squares, np.zeros(200), (A, b), **WAYS[way]))
    result = solve(A * units, b)
    assert not result.success or result.value < 1.001 * least
    assert result.success or way != "pairs"
    assert solve(A, b).success


@SLOW
def test_lanes_trees_and_complex_variables_are_judged_alone(dtype):
    def loss(p, unit):
        stiff = jnp.linspace(1, 9, 5) @ (p["a"] - 1) ** 2
        return 1 + stiff + jnp.abs(unit * p["z"] - (1 + 1j)) ** 2

    def solve(unit):
        x0 = {"a": jnp.zeros(5), "z": 0j, "unused": 3.0}
        return minimize(loss, x0, (unit,), max_steps=60)

    batch = jax.vmap(solve)(jnp.array([1.0, 1e-9]))
    assert batch.success[0]
    assert_allclose(batch.value[batch.success], 1, rtol=1e-4)
    assert np.all(batch.x["unused"] == 3)


@SLOW
@PAIRS
def test_invariant_objectives_succeed(dtype, pairs):
    A = np.diag(np.arange(1.0, 9))
    rayleigh = minimize(lambda x: x @ A @ x / (x @ x), np.ones(8), pairs=pairs)
    shifted = minimize(lambda x: jnp.sum((jnp.diff(x) - 1) ** 2) + 1, np.full(8, 5.0), pairs=pairs)
    for result in (rayleigh, shifted):
        assert result.success
        assert_allclose(result.value, 1, rtol=1e-5)


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, 1)},
        {"bounds": (0, 1), "pairs": 5},
        {"projection": lambda x: jnp.clip(x, 0, 1)},
    ],
    ids=["box", "pairs", "projection"],
)
def test_success_in_a_box_does_not_depend_on_the_scale_of_f(dtype, options):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = rng.uniform(0, 10, (2000, 6))
        b = A @ rng.uniform(-0.2, 1.2, 6) + rng.normal(size=2000)
        expected = scipy.optimize.lsq_linear(A, b, (0, 1), method="bvls").x
        for scale in (1e-6, 1.0, 1e6):
            result = minimize(squares, np.full(6, 0.5), (A, b, scale), **options)
            assert result.success, (seed, scale)
            assert_allclose(result.x, expected, atol=1e-4)


@SLOW
def test_success_on_a_ball_does_not_depend_on_the_scale_of_f(dtype):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 6)), 20 * rng.normal(size=50)

    def ridge(weight):
        return np.linalg.solve(A.T @ A + weight * np.eye(6), A.T @ b)

    expected = ridge(scipy.optimize.brentq(lambda w: np.linalg.norm(ridge(w)) - 1, 0, 1e6))
    ball = optax.projections.projection_l2_ball
    for scale in (1e-6, 1.0, 1e6):
        result = minimize(squares, np.full(6, 0.1), (A, b, scale), projection=ball)
        assert result.success, scale
        assert_allclose(result.x, expected, atol=1e-4)


@SLOW
@PAIRS
def test_a_pole_on_a_bound(dtype, pairs):
    k = np.array([1, 500, 999.0])
    result = minimize(
        lambda p: -jnp.sum(k * jnp.log(p) + (1000 - k) * jnp.log(1 - p)),
        np.full(3, 0.3),
        bounds=(0, 1),
        pairs=pairs,
    )
    assert result.success
    assert_allclose(result.x, k / 1000, rtol=2e-3)


@SLOW
@pytest.mark.parametrize("pairs", [5, "auto"])
def test_a_variable_that_plays_no_part_does_not_run_away(dtype, pairs):
    def evidence(logs, gaps, targets):
        kernel = jnp.exp(logs[-2] - gaps @ jnp.exp(-2 * logs[:-2]) / 2)
        root = jnp.linalg.cholesky(kernel + jnp.exp(logs[-1]) * jnp.eye(len(targets)))
        white = jax.scipy.linalg.solve_triangular(root, targets, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(root)).sum()

    costs, farthest, both = [], [], jax.jit(jax.value_and_grad(evidence))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        inputs = rng.uniform(-2, 2, (60, 4))
        targets = np.sin(2 * inputs[:, 0]) + inputs[:, 1] / 2 + 0.2 * rng.normal(size=60)
        args = (inputs[:, None] - inputs) ** 2, targets
        result = minimize(evidence, np.zeros(6), args, pairs=pairs, history=True, max_steps=999)
        with jax.enable_x64(True):
            expected = scipy.optimize.minimize(both, np.zeros(6), args, "L-BFGS-B", jac=True)
        assert result.value < expected.fun + 1e-2
        farthest.append(result.x.max())
        if dtype == np.float64:
            assert result.success
        costs.append(result.num_evaluations / expected.nfev)
    # In float32, noise in the last steps flings it further in about one run of ten.
    assert np.sort(farthest)[-1 if dtype == np.float64 else -2] < (25 if pairs == 5 else 60)
    assert np.median(costs) < 1.5 or dtype == np.float32


@SLOW
def test_probes_are_feasible_counted_and_the_same_in_single_steps(float64):
    seen = []

    def loss(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return 1 + jnp.array([1e7, 3e7, 1, 2]) @ (x - jnp.array([0.5, 0.7, 2, 0.2])) ** 2

    result = minimize(loss, np.zeros(4), bounds=(0, 1))
    jax.effects_barrier()
    assert result.success
    assert_allclose(result.x, [0.5, 0.7, 1, 0.2], atol=1e-3)
    assert len(seen) == result.num_evaluations
    assert 0 <= np.min(seen) <= np.max(seen) <= 1

    solver = Minimizer(loss, bounds=(0, 1))
    state = solver.init(np.zeros(4))
    while not state.done:
        state = solver.step(state)
    assert state.num_evaluations == result.num_evaluations
