"""One call of each solver, in the API that every release since the fifth has.

Each takes a row of noisy data, and returns the status, the count of evaluations and x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import tbb_jax

TIMES = np.linspace(0, 5, 81, dtype=np.float32)
FEATURES = (np.random.default_rng(0).normal(size=(81, 40)) * np.geomspace(1, 10, 40)).astype("f4")
ROWS, COLUMNS = np.indices((9, 9), np.float32).reshape(2, -1)
START = {"height": 2.0, "rate": 0.4, "floor": 0.1}
PAPER = {"initial_stepsize": 1.0, "uphill": "raydan"}


class Case(NamedTuple):
    solve: Callable[[Any], tuple]
    forms: tuple[str, ...] = ("eager", "jit", "vmap")
    is_float64: bool = False


def data(lanes: int) -> np.ndarray:
    noise = np.random.default_rng(1).normal(0, 0.05, (lanes, len(TIMES)))
    return (3 * np.exp(-0.9 * TIMES) + 0.5 + noise).astype(np.float32)


def decay(p: dict, y: jax.Array) -> jax.Array:
    return p["height"] * jnp.exp(-p["rate"] * TIMES) + p["floor"] - y


def heavy_tails(p: dict, y: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log1p((decay(p, y) / 0.2) ** 2))


def likelihood(p: dict, y: jax.Array) -> jax.Array:
    return -((decay(p, y) / 0.05) ** 2) / 2


def regression(w: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sqrt(1 + (FEATURES @ w - y) ** 2))


def stencil(u: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sqrt(0.1 + jnp.diff(u) ** 2)) + jnp.sum((u - jnp.resize(y, u.shape)) ** 2)


def spot(p: jax.Array, y: jax.Array) -> jax.Array:
    def image(p: Any) -> jax.Array:
        return p[0] * jnp.exp(-((ROWS - p[1]) ** 2 + (COLUMNS - p[2]) ** 2) / p[3] ** 2) + p[4]

    return image(p) - image([5.0, 4.3, 3.6, 2.0, 0.5]) - (y - 3 * np.exp(-0.9 * TIMES))


def _case(solver: str, fun: Callable, x0: Any, *forms: str, **options: Any) -> Case:
    def solve(y: jax.Array) -> tuple:
        result = getattr(tbb_jax, solver)(fun, x0, (y,), **options)
        return result.status, result.num_evaluations, result.x

    return Case(solve, forms or ("eager", "jit", "vmap"))


def _edited(solver: str, fun: Callable, **options: Any) -> Case:
    """Each call has a new function, so its time is the wait after an edit."""
    return Case(lambda y: _case(solver, lambda *a: fun(*a), START, **options).solve(y), ("eager",))


def _stepped(y: jax.Array) -> tuple:
    solver = tbb_jax.Minimizer(regression, pairs=5)
    state = solver.run(solver.init(np.zeros(40), (y,)), (y,))
    return solver.result(state, (y,)).status, state.num_evaluations, state.x


def _quadratic(y: jax.Array) -> tuple:
    result = tbb_jax.solve_quadratic(FEATURES.T @ FEATURES, FEATURES.T @ y)
    return result.status, result.num_evaluations, result.x


def _through_scipy(**options: Any) -> Case:
    def solve(y: jax.Array) -> tuple:
        start, rosen = np.asarray(y[:6], float), scipy.optimize.rosen
        result = scipy.optimize.minimize(
            rosen, start, jac=scipy.optimize.rosen_der, method=tbb_jax.scipy_method, **options
        )
        return result.status, result.nfev, result.x

    return Case(solve, ("eager",))


def _trained(y: jax.Array) -> tuple:
    def step(carry: tuple, _: None) -> tuple:
        w, state = carry
        updates, state = optimizer.update(jax.grad(regression)(w, y), state, w)
        return (optax.apply_updates(w, updates), state), None

    optimizer, w = tbb_jax.tbb(), jnp.zeros(40)
    return 0, 200, jax.lax.scan(step, (w, optimizer.init(w)), length=200)[0][0]


_W, _BALL = np.zeros(40), tbb_jax.Constraint(lambda w, _: w @ w, upper=0.01)
_TWO, _SIMPLEX = ("eager", "jit"), optax.projections.projection_simplex
_SUM = tbb_jax.Constraint(lambda p, _: p["height"] + p["floor"], upper=3.0)
CASES = {
    "plain": _case("minimize", regression, _W),
    "paper": _case("minimize", regression, [0.0] * 40, **PAPER)._replace(is_float64=True),
    "pairs": _case("minimize", heavy_tails, START, pairs="auto"),
    "bounds": _case("minimize", regression, _W, pairs="auto", bounds=(0, None)),
    "dense": _case("minimize", regression, _W, *_TWO, pairs="all"),
    "lasso": _case("minimize", regression, _W, *_TWO, penalty=tbb_jax.penalties.l1(5.0)),
    "projection": _case("minimize", regression, _W, *_TWO, projection=_SIMPLEX),
    "long": _case("minimize", stencil, np.zeros(2**17 + 1, np.float32), *_TWO),
    "constraints": _case("minimize", regression, _W, pairs="auto", constraints=_BALL),
    "edit": _edited("minimize", heavy_tails, pairs="auto"),
    "edit, paper": _edited("minimize", heavy_tails, **PAPER)._replace(is_float64=True),
    "edit, constraints": _edited("minimize", heavy_tails, pairs="auto", constraints=_SUM),
    "edit, fit": _edited("least_squares", decay),
    "Minimizer": Case(_stepped, ("eager",)),
    "fit": _case("least_squares", decay, START),
    "spot": _case("least_squares", spot, np.array([4.0, 4, 4, 1.5, 0]), "eager", "vmap"),
    "robust fit": _case("least_squares", decay, START, *_TWO, loss="huber", bounds=(0, 2.5)),
    "likelihood": _case("maximum_likelihood", likelihood, START),
    "edited likelihood": _edited("maximum_likelihood", likelihood),
    "quadratic": Case(_quadratic, ("jit",)),
    "SciPy": _through_scipy(),
    "SciPy with constraints": _through_scipy(
        constraints={"type": "ineq", "fun": lambda x: 3 - x @ x, "jac": lambda x: -2 * x}
    ),
    "tbb": Case(_trained, ("jit",)),
}
