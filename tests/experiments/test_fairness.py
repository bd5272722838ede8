"""What would make a table from `compare` unfair to some solver."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tbb_jax import compare, problems, rules

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
A, B = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((12, 5), (12,)))


def misfit(z):
    return jnp.sum(jnp.abs(A @ z - B) ** 2)


@pytest.mark.parametrize(
    "search", [optax.scale_by_zoom_linesearch(20), optax.scale_by_backtracking_linesearch(20)]
)
def test_complex_variables_cost_what_their_real_parts_do(float64, search):
    both = [
        problems.Problem("complex", misfit, np.zeros(5, complex)),
        problems.Problem("real", lambda x: misfit(x[0] + 1j * x[1]), np.zeros((2, 5))),
    ]
    costs = compare(both, optax.lbfgs(linesearch=search), progress=False).costs()
    assert costs[0] == costs[1] < 50


@pytest.mark.parametrize("inner", [optax.lbfgs(), optax.polyak_sgd()])
def test_accumulating_two_equal_gradients_takes_twice_the_steps(float64, inner):
    bowl = problems.Problem("bowl", lambda x: x @ (jnp.arange(1, 5) * x), jnp.ones(4))
    twice = optax.MultiSteps(inner, 2)
    solvers = [inner, twice, twice.gradient_transformation()]
    ((alone, *others),) = compare(bowl, solvers, tol=1e-3, progress=False).costs("steps")
    assert others == [2 * alone] * 2
    assert alone < 100


def test_comparisons_in_two_threads_count_their_own_bad_steps():
    """The sound rule's run waits until the broken rule's run has ended."""
    has_begun, has_ended = threading.Event(), threading.Event()

    class Waiting(problems.Problem):
        def solve(self, **options):
            has_begun.set()
            assert has_ended.wait(120)
            return super().solve(**options)

    def run(kind, name, target):
        problem = kind("bowl", lambda x: jnp.cosh(x) @ jnp.arange(1.0, 4), jnp.ones(3))
        compare(problem, {name: rules.harmonic(target)}, tol=1e-3, max_steps=50, progress=False)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        sound = pool.submit(run, Waiting, "sound", lambda secant: 0 * secant.ss)
        assert has_begun.wait(120)
        run(problems.Problem, "broken", lambda secant: jnp.nan * secant.ss)
        has_ended.set()
        sound.result()
    assert [str(w.message).split("'")[1] for w in caught if "steps" in str(w.message)] == ["broken"]
