"""The problems that the speed benchmark times."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measuring.timing import Case
from benchmarks.problems.applied import damped_wave
from tbb_jax import problems

# Their cost or their number of steps grows with n.
NOT_AT_SCALE = {
    "full_hessian_fh1",
    "full_hessian_fh2",
    "generalized_rosenbrock",
    "generalized_white_holst",
}


def _logistic_loss(weights: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ weights))) + 0.005 * weights @ weights


def logistic(lanes: int) -> Case:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(lanes, 64, 16))
    scores = np.einsum("lij,lj->li", features, rng.normal(size=(lanes, 16)))
    signs = np.sign(scores + rng.logistic(size=scores.shape))
    args = (jnp.asarray(features), jnp.asarray(signs))
    name = f"{lanes} logistic regressions"
    return Case(name, _logistic_loss, jnp.zeros((lanes, 16)), args, batched=True)


def shared_logistic(lanes: int) -> Case:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 200))
    scores = rng.normal(size=(lanes, 200)) @ features.T / 5
    args = jnp.asarray(features), jnp.asarray(np.sign(scores + rng.logistic(size=scores.shape)))
    name = f"{lanes} logistic regressions, one matrix"
    return Case(name, _logistic_loss, jnp.zeros((lanes, 200)), args, batched=True, shared=1)


def curve_fits(lanes: int) -> Case:
    rng, times = np.random.default_rng(0), np.linspace(0, 6, 64)
    a, b, c, d, e = (np.array([2, 0.4, 3, 0.5, 0.3]) + 0.1 * rng.normal(size=(lanes, 5))).T[
        ..., None
    ]
    seen = a * np.exp(-b * times) * np.cos(c * times + d) + e + 0.05 * rng.normal(size=(lanes, 64))
    starts, args = jnp.tile(jnp.array([1.5, 0.3, 3, 0, 0]), (lanes, 1)), (times, seen)
    args = tuple(map(jnp.asarray, args))
    return Case(f"{lanes} curve fits", damped_wave, starts, args, batched=True, shared=1)


def batches(lanes: int) -> list[Case]:
    return [logistic(lanes), shared_logistic(lanes // 4), rosenbrock(lanes), curve_fits(lanes)]


def rosenbrock(lanes: int, kind: str = "extended") -> Case:
    starts = jnp.asarray(np.random.default_rng(0).normal(size=(lanes, 10)))
    fun = problems.get(f"{kind}_rosenbrock", 10).fun
    return Case(f"{lanes} starts, {kind} Rosenbrock", fun, starts, batched=True)


def gallery(n: int) -> list[Case]:
    names = [name for name in problems.NONLINEAR if n <= 100 or name not in NOT_AT_SCALE]
    return [Case(p.name, p.fun, p.x0) for p in (problems.get(name, n) for name in names)]


def _diagonal_loss(x: jax.Array, diagonal: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(diagonal * x**2)


def diagonal(n: int, steps: int) -> Case:
    args = (jnp.linspace(1, 1e3, n),)
    return Case(f"diagonal, n = {n:,}", _diagonal_loss, jnp.ones(n), args, max_steps=steps)


def _squared_error(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((A @ x - b) ** 2)


def bounded() -> list[Case]:
    """Non-negative least squares, and gallery functions with an active bound x ≥ 0.6."""
    rng = np.random.default_rng(0)
    cases = []
    for rows, n in ((60, 20), (300, 100), (600, 500), (3000, 1000)):
        args = (jnp.asarray(rng.normal(size=(rows, n))), jnp.asarray(rng.normal(size=rows)))
        cases.append(
            Case(f"nnls {rows} × {n}", _squared_error, jnp.zeros(n), args, bounds=(0.0, np.inf))
        )
    for name in ("diagonal_1", "diagonal_3", "hager", "extended_beale"):
        problem = problems.get(name, 1000)
        cases.append(Case(name, problem.fun, jnp.maximum(problem.x0, 0.6), bounds=(0.6, np.inf)))
    return cases
