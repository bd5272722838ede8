"""No variable may be flung away, and one whose slope has vanished must come back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems import atoms
from tbb_jax import Minimizer, Status, minimize
from tests.helpers import for_release

SLOW = pytest.mark.slow
TIMES = np.linspace(0, 10, 120)
SCALES = {
    "sigmoid": lambda z: 30 * jax.nn.sigmoid(z),
    "tanh": lambda z: 16 + 15 * jnp.tanh(z),
}


@SLOW
@pytest.mark.parametrize("name", for_release(["Clusters", "Periodic boxes"], "Periodic boxes"))
def test_atoms_from_random_starts_stay_together(dtype, name):
    energy, starts, is_torn = atoms.KINDS[name](100)
    result = jax.device_get(jax.jit(jax.vmap(lambda x: minimize(energy, x, pairs="auto")))(starts))
    assert result.success.all()
    assert not any(map(is_torn, result.x))
    assert result.grad_norm.max() < 0.1


def decay(p, seen, scale):
    noise, curve = SCALES[scale](p[2]), p[0] * np.exp(-0.4 * TIMES) + p[1]
    return jnp.sum(((curve - seen) / noise) ** 2 / 2 + jnp.log(noise))


def decays(noise):
    """The data, and the deviations of their residuals by linear least squares."""
    columns = np.c_[np.exp(-0.4 * TIMES), np.ones(120)]
    seen = columns @ [900, 200] + np.random.default_rng(0).normal(size=(len(noise), 120)) * noise
    return seen, np.sqrt(np.linalg.lstsq(columns, seen.T)[1] / 120)


@SLOW
@pytest.mark.parametrize("pairs", for_release(["auto", 0, "all"], 0, "all"))
@pytest.mark.parametrize("scale", for_release(SCALES, "tanh"))
def test_a_scale_that_ran_up_a_sigmoid_comes_back(dtype, scale, pairs):
    seen, exact = decays(np.repeat([[5.0], [20.0], [40.0]], 70, axis=0))
    starts = np.random.default_rng(1).uniform(-2, 2, (len(seen), 3))
    solve = jax.vmap(lambda x0, y: minimize(lambda p: decay(p, y, scale), x0, pairs=pairs))
    result = jax.device_get(jax.jit(solve)(starts, seen))
    best = np.minimum(exact, SCALES[scale](np.inf))  # The greatest noise belongs on the plateau.
    assert result.success.mean() > (0.98 if pairs else 0.9)
    assert_allclose(SCALES[scale](result.x[result.success, 2]), best[result.success], rtol=0.02)


@SLOW
def test_the_step_back_is_a_step_like_any_other():
    (seen,), (exact,) = decays(np.array([[5.0]]))
    path, x0, args = [], np.ones(3), (seen, "sigmoid")
    result = minimize(decay, x0, args, pairs="auto", history=True, callback=path.append)
    z = np.array([at.x[2] for at in path])
    assert z.max() > 10
    assert_allclose(result.history.value[1 : len(path) + 1], [at.value for at in path])
    assert_allclose(SCALES["sigmoid"](result.x[2]), exact, rtol=1e-3)

    on_plateau = int(np.diff(z).argmin()) + 1
    short = minimize(decay, x0, args, pairs="auto", history=True, max_steps=on_plateau)
    assert (short.status, short.num_steps) == (Status.MAX_STEPS, on_plateau)


@SLOW
@pytest.mark.release
def test_a_minimizer_comes_back_too_but_no_further_than_max_move():
    (seen,), (exact,) = decays(np.array([[5.0]]))
    solver, args = Minimizer(decay, pairs="auto"), (seen, "sigmoid")
    state = solver.run(solver.init(np.ones(3), args), args)
    assert_allclose(SCALES["sigmoid"](state.x[2]), exact, rtol=1e-3)
    assert minimize(decay, np.ones(3), args, pairs="auto", max_move=1e6).status == Status.STALLED
    assert minimize(decay, np.ones(3), args, pairs="auto", max_move=[np.inf, np.inf, 0.3]).success
