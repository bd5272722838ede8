"""Outside `jit`, problems of about one size share the solver's code, and none can tell."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tbb_jax import least_squares, maximum_likelihood, minimize
from tbb_jax._descent.directions.two_matrices import MOST_VARIABLES
from tbb_jax._descent.stopping.probes import MOST_VALLEY_VARIABLES
from tbb_jax._inputs import padding
from tbb_jax._jax import code_cache, threads
from tbb_jax._running.hosted import _Piece
from tests.running.test_host import assert_same_run

SLOW = pytest.mark.slow


def data(count):
    t = np.linspace(0, 5, count)
    return t, 3 * np.exp(-0.9 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, count)


def curve(t, height, rate, level=0.5, slope=0.0):
    return height * jnp.exp(-rate * t) + level + slope * t


def misfit(p, t, y):
    return curve(t, *jax.tree.leaves(p)) - y


def squares(p, t, y):
    return jnp.sum(misfit(p, t, y) ** 2)


def log_likelihood(p, t, y):
    return -200 * misfit(p, t, y) ** 2


SOLVERS = {
    "fit": (lambda x0, args: least_squares(misfit, x0, args, bounds=(-9, 9)), 2),
    "minimize": (lambda x0, args: minimize(squares, x0, args, pairs="auto", max_move=2), 1),
    "likelihood": (lambda x0, args: maximum_likelihood(log_likelihood, x0, args), 4),
}


@pytest.fixture
def traced():
    """A list of the names of the pieces that are traced, which a compilation needs."""
    names, call = [], _Piece.__call__

    def noting(piece, *args):
        names.append(getattr(piece.function, "__name__", ""))
        return call(piece, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_Piece, "__call__", noting)
        yield names


@pytest.mark.parametrize("name", ["fit", "minimize", pytest.param("likelihood", marks=SLOW)])
def test_new_names_variables_and_points_do_not_compile_the_solver(name, compilations, traced):
    solve, own = SOLVERS[name]
    solve({"a": 2.0, "b": 0.7, "c": 0.4}, data(50))
    edits = [({"x": 2.0, "y": 0.7, "z": 0.4}, 50), ({"a": 2.0, "b": 0.7, "c": 0.4}, 51)]
    if name != "likelihood":  # Its Hessian has the true size.
        edits += [((2.0, 0.7), 50), ((2.0, 0.7, 0.4, 0.0), 99)]
    for x0, count in edits:
        t, y = data(count)
        compilations.clear(), traced.clear()
        result = solve(x0, (t, y))
        assert len(compilations) <= own + 2  # Two more move arrays to the device.
        assert not {"proceed", "_finish", "_expand"} & set(traced)
        expected, _ = scipy.optimize.curve_fit(curve, t, y, jax.tree.leaves(x0), epsfcn=1e-6)
        assert result.success
        assert jax.tree.structure(result.x) == jax.tree.structure(x0)
        assert_allclose(jax.tree.leaves(result.x), expected, atol=2e-3)


@pytest.mark.parametrize("count", [5, 128, pytest.param(1025, marks=SLOW)])
def test_padding_counts_as_no_observation_and_no_variable(float64, count):
    t, y = data(count)
    fit = least_squares(misfit, (2.0, 0.7, 0.4), (t, y))
    x, covariance = scipy.optimize.curve_fit(curve, t, y, (2.0, 0.7, 0.4))
    assert fit.residuals.shape == (count,)
    assert len(fit.names) == 3
    assert_allclose(fit.x, x, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize("limit", [1, MOST_VALLEY_VARIABLES, MOST_VARIABLES])
def test_padding_never_passes_a_size_at_which_the_method_changes(limit):
    for size in range(1, 2 * limit + 1):
        assert size <= padding.num_variables(size)
        assert (padding.num_variables(size) <= limit) == (size <= limit)


def test_as_many_residuals_as_variables_leave_the_noise_unknown(float64):
    fit = least_squares(misfit, (2.0, 0.7, 0.4), data(3))
    assert fit.success
    assert np.isinf(fit.standard_errors).all()


@SLOW
@pytest.mark.parametrize("size", [2, 9, 13, 21])
def test_padded_runs_in_raw_units_take_the_steps_of_the_fused_loop(float64, size):
    """The mean of the learnt diagonal and the number of probes must not count the padding."""

    def loss(x, units, mixing):
        return jnp.sum(jnp.cosh(mixing @ (x / units - 1)))

    def solve(*args):
        return minimize(loss, np.zeros(size), args, pairs="auto", history=True, max_steps=300)

    rng, fused = np.random.default_rng(size), jax.jit(solve)
    for _ in range(8):
        units = 10 ** rng.uniform(-1.5, 1.5, size)
        mixing = np.eye(size) + rng.normal(size=(size, size)) / (4 * size**0.5)
        ours, theirs = solve(units, mixing), fused(units, mixing)
        assert ours.success
        assert ours.num_evaluations == theirs.num_evaluations
        assert_allclose(ours.history.value, theirs.history.value, rtol=1e-6)


@SLOW
def test_a_padded_fit_takes_the_steps_of_the_fused_loop(float64):
    def solve(*args):
        options = {"loss": "cauchy", "f_scale": 0.1, "history": True, "max_steps": 50}
        return least_squares(misfit, (9.0, 3.0), args, bounds=(0, 10), **options)

    hosted, fused = solve(*data(129)), jax.jit(solve)(*data(129))
    assert_same_run(hosted, fused)
    chex.assert_trees_all_close(hosted.covariance, fused.covariance, rtol=1e-8)


def test_the_code_that_has_gone_unused_for_longest_is_freed(monkeypatch, compilations):
    def fit(count):
        compilations.clear()
        assert least_squares(misfit, (2.0, 0.7), data(count)).success
        return len(compilations)

    def held():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(code_cache, "MOST_PROGRAMS", 20)
    for count in range(20, 24):
        fit(count), fit(19)
    before = held()
    for count in range(24, 30):
        assert fit(count) <= 3
        assert not fit(19)
    assert held() <= before + 6  # Each length leaves a program that only moves its data.
    assert fit(20)


@pytest.mark.parametrize("name", ["fit", pytest.param("minimize", marks=SLOW)])
def test_compiling_ahead_compiles_nothing_twice_and_calls_nothing(name, monkeypatch, compilations):
    def run(cores):
        def model(p, t, y):
            jax.debug.callback(lambda p: points.append(np.array(p)), p)
            return misfit(tuple(p), t, y) if name == "fit" else squares(tuple(p), t, y)

        monkeypatch.setattr(threads, "cores", lambda: cores)
        monkeypatch.setattr(code_cache, "_entries", {})
        points, solver = [], least_squares if name == "fit" else minimize
        compilations.clear()
        result = solver(model, np.array([2.0, 0.7]), data(50))
        jax.effects_barrier()
        return result, np.array(points), len(compilations)

    run(2)  # The programs that only move arrays are kept elsewhere, and compile once.
    chex.assert_trees_all_equal(run(2), run(1))
