"""Curvature pairs, against the dense BFGS matrix, conjugate gradients and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Minimizer, Status, minimize, scale_by_nonmonotone_linesearch, tbb
from tbb_jax._descent.directions import bfgs, diagonal, ring
from tests.helpers import EVERY_RULE, AnyRule, random_spd, rosenbrock, train

SLOW = pytest.mark.slow


def smooth(x, A, b):
    return jax.nn.logsumexp(A @ x) + jnp.sum((x - b) ** 2) / 20


def data(seed, n=8):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(15, n)), 3 * rng.normal(size=n)


@jax.jit
def remember(memory, s, y):
    sample, _ = ring.examine(memory, s, y, (jnp.float64(2), jnp.float64(8)))
    memory, _, _ = diagonal.update(memory, sample, diagonal.Slopes(y, y), 1.0, True)
    return ring.store(memory, sample, True, False)


@pytest.mark.parametrize("count", [3, 12])
def test_the_direction_is_that_of_the_dense_bfgs_matrix(float64, count):
    rng, memory, diagonal, pairs = np.random.default_rng(0), ring.empty(np.zeros(7), count), 1.0, []
    A, correct, conjugated = random_spd(rng, 7), jax.jit(bfgs.correct), 0
    for k in range(15):
        s, g = rng.normal(size=(2, 7))
        y = (A if k < 5 else random_spd(rng, 7)) @ s
        memory = remember(memory, s, y)
        c = y @ (diagonal * y) / (s @ y)
        diagonal = 1 / (
            c / diagonal + y**2 / (s @ y) - c * (s / diagonal) ** 2 / (s @ (s / diagonal))
        )
        if pairs:
            p, q = pairs[-1]
            a, b = s @ q / (p @ q), p @ y / (p @ q)
            left = s @ y - a * b * p @ q
            if left > 0.01 * s @ y and (a - b) ** 2 * p @ q < 0.03**2 * left:
                s, y, conjugated = s - a * p, y - b * q, conjugated + 1
        pairs.append((s, y))

        H = np.diag(0.7 * diagonal)
        for p, q in pairs[-count:]:
            V = np.eye(7) - np.outer(q, p) / (p @ q)
            H = V.T @ H @ V + np.outer(p, p) / (p @ q)
        assert_allclose(correct(memory, g, np.float64(0.7)), H @ g, 1e-8, 1e-12)
    assert 3 < conjugated < 8


@SLOW
def test_with_a_fixed_metric_the_pairs_are_those_of_conjugate_gradients(float64):
    rng = np.random.default_rng(0)
    A, b, iterates = random_spd(rng, 12, 10), rng.normal(size=12), [np.zeros(12)]
    scipy.sparse.linalg.cg(A, b, rtol=1e-14, callback=lambda x: iterates.append(x.copy()))
    solver = Minimizer(lambda x: x @ A @ x / 2 - b @ x, pairs=1, preconditioner=lambda g: g)
    state = solver.init(np.zeros(12))
    for expected in iterates[1:7]:
        state = solver.step(state)
        p = state.descent.point.cache.memory.steps[0]
        assert_allclose(state.x - (state.grad @ p) / (p @ A @ p) * p, expected, atol=1e-8)


@SLOW
def test_every_rule_sets_the_scale():
    counts = set()
    for name in EVERY_RULE:
        result = minimize(rosenbrock, np.zeros(10), pairs=5, rule=AnyRule.named(name))
        assert result.success, name
        assert_allclose(result.x, 1, atol=1e-3)
        counts.add(int(result.num_evaluations))
    assert len(counts) > 5
    assert max(counts) < 400


@pytest.mark.slow
def test_boxes_match_lbfgsb_and_f_sees_only_feasible_points(float64):
    seen = []

    def watched(x, *args):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return smooth(x, *args)

    evaluate = jax.jit(jax.value_and_grad(smooth))
    for seed in range(20):
        rng, args = np.random.default_rng(seed), data(seed)
        box = scipy.optimize.Bounds(-rng.random(8), np.where(rng.random(8) < 0.3, np.inf, 0.4))
        seen.clear()
        result = minimize(watched, np.full(8, 5.0), args, bounds=box, tol=1e-9, pairs=4)
        expected = scipy.optimize.minimize(
            evaluate, np.zeros(8), args, jac=True, bounds=box, options={"ftol": 0, "gtol": 1e-10}
        )
        assert result.success
        assert_allclose(result.x, expected.x, atol=1e-6)
        jax.effects_barrier()
        # A callback may run on a thread where float64 is off.
        assert np.all(np.float32(box.lb) <= np.float32(seen))
        assert np.all(np.float32(seen) <= np.float32(box.ub))


@SLOW
def test_badly_conditioned_non_negative_least_squares(dtype):
    def squares(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2

    for seed in range(30):
        rng = np.random.default_rng(seed)
        A = (rng.normal(size=(40, 30)) + 3 * rng.normal(size=(40, 1))) * np.geomspace(1, 30, 30)
        b = A @ rng.normal(0.5, 1, 30)
        result = minimize(squares, np.zeros(30), (A, b), bounds=(0, None), pairs=5)
        assert result.success
        assert_allclose(result.value, scipy.optimize.nnls(A, b)[1] ** 2 / 2, rtol=1e-3)


@SLOW
def test_pytrees_and_complex_variables_take_the_steps_of_the_flat_vector(float64, strict):
    flat = minimize(rosenbrock, np.zeros(5), pairs=3, max_steps=20)
    nested = minimize(
        lambda p: rosenbrock(jnp.hstack([p["a"], p["z"].real[0], p["z"].imag[0]])),
        {"a": 0.0, "z": np.zeros((1, 2), complex)},
        pairs=3,
        max_steps=20,
    )
    z = nested.x["z"][0]
    assert_allclose(np.r_[nested.x["a"], z.real, z.imag], flat.x, rtol=1e-6)


@SLOW
@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float32])
def test_narrow_dtypes_are_kept(float64, strict, kind):
    result = minimize(
        lambda x: jnp.sum(jnp.arange(1, 4, dtype=kind) * (x - 3) ** 2), jnp.zeros(3, kind), pairs=2
    )
    assert result.success
    assert result.x.dtype == kind
    assert_allclose(result.x.astype(float), 3, rtol=1e-2)


@SLOW
@pytest.mark.slow
def test_scaling_f_changes_nothing(dtype):
    def loss(x, scale):
        return scale * rosenbrock(x)

    plain = minimize(loss, np.zeros(4), (1.0,), pairs=3)
    for scale in (2.0**-40, 2.0**40):
        scaled = minimize(loss, np.zeros(4), (scale,), pairs=3)
        assert (scaled.status, scaled.num_evaluations) == (0, plain.num_evaluations)
        assert_array_equal(scaled.x, plain.x)
    for scale in (1e-25, 1e25):
        assert_allclose(minimize(loss, np.zeros(4), (scale,), pairs=3).x, 1, rtol=1e-4)


@SLOW
def test_a_preconditioner_is_a_change_of_variables(float64):
    args, scales = data(0), np.geomspace(0.1, 10, 8)
    options = {"pairs": 3, "max_steps": 10, "initial_stepsize": 0.01, "rule": "bb1"}
    ours = minimize(smooth, np.zeros(8), args, preconditioner=lambda g: scales**2 * g, **options)
    changed = minimize(
        lambda u: smooth(scales * u, *args), np.zeros(8), preconditioner=lambda g: g, **options
    )
    assert_allclose(ours.x, scales * changed.x, rtol=1e-7)
    wrong = minimize(smooth, np.zeros(8), args, preconditioner=jnp.negative, pairs=3)
    assert wrong.status == Status.NOT_POSITIVE_DEFINITE


@SLOW
@pytest.mark.parametrize("bounds", [None, (-1.0, 0.5)])
def test_derivatives_are_those_without_pairs(float64, bounds):
    def jacobian(pairs):
        A, b = data(0)
        options = {"pairs": pairs, "bounds": bounds, "tol": 1e-11}
        return jax.jacrev(lambda b: minimize(smooth, np.zeros(8), (A, b), **options).x)(b)

    assert_allclose(jacobian(3), jacobian(0), atol=1e-8, equal_nan=False)


@SLOW
def test_the_optax_chain_takes_the_steps_of_minimize(float64):
    args = data(1)
    history = minimize(smooth, np.zeros(8), args, pairs=3, history=True, max_steps=12).history
    unshortened = np.sum(history.num_evaluations == np.arange(1, 14))
    optimizer = tbb(pairs=3, linesearch=scale_by_nonmonotone_linesearch())
    path, _ = train(optimizer, lambda x: smooth(x, *args), jnp.zeros(8), unshortened - 1)
    assert unshortened > 8
    assert_allclose([smooth(x, *args) for x in path], history.value[1:unshortened], rtol=1e-9)


@SLOW
def test_the_optax_chain_crosses_a_valley_and_stays(dtype):
    optimizer = tbb(pairs=5, linesearch=scale_by_nonmonotone_linesearch())
    path, _ = train(optimizer, lambda x: rosenbrock(x - 0.1), jnp.zeros(10), 3000)
    assert_allclose(path[150:], 1.1, atol=1e-4)


@SLOW
def test_memory_is_two_vectors_a_pair():
    def vectors(pairs):
        solve = jax.jit(lambda x, w: minimize(lambda x: w @ x**2, x, pairs=pairs).x)
        x = np.ones(100_000, np.float32)
        return solve.lower(x, x).compile().memory_analysis().temp_size_in_bytes / x.nbytes

    assert vectors(10) - vectors(5) < 10.5
    assert vectors(5) < 2 * 5 + 12


def test_what_pairs_cannot_do_is_refused():
    with pytest.raises(ValueError, match="pairs cannot be combined with a projection"):
        minimize(rosenbrock, np.zeros(2), pairs=1, projection=abs)
    with pytest.raises(ValueError, match="pairs must be an integer of at least 0"):
        minimize(rosenbrock, np.zeros(2), pairs=-1)
    with pytest.raises(ValueError, match="pairs need a line search"):
        tbb(pairs=3)
