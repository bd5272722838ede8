"""How long a notebook waits for an answer, compiling included, in float32.

Each solver has a process of its own. It gets one model, then edits of it with as many variables.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.runners.fits import by_optimistix
from benchmarks.solvers import peers

TIMES = np.linspace(0, 5, 50, dtype=np.float32)
START = np.array([2, 0.7, 0.4], np.float32)


def _ode(p: jax.Array) -> jax.Array:
    """Saturating elimination, by the classical Runge–Kutta method."""

    def slope(y: jax.Array) -> jax.Array:
        return -p[1] * 5 * y / (4 + y) + p[2]

    def step(y: jax.Array, _: None) -> tuple:
        a = slope(y)
        b = slope(y + 0.05 * a)
        c = slope(y + 0.05 * b)
        return y + 0.1 / 6 * (a + 2 * b + 2 * c + slope(y + 0.1 * c)), y

    return jax.lax.scan(step, p[0], length=len(TIMES))[1]


CURVES = (
    lambda p: p[0] * exp(-p[1] * TIMES) + p[2],
    lambda p: p[0] / (1 + p[1] * TIMES) ** 2 + p[2],
    lambda p: p[0] * exp(-p[1] * TIMES) + p[2] * jnp.tanh(TIMES + 1),
    _ode,
)


def _residuals(curve: Callable) -> Callable:
    return lambda p, y: curve(p) - y


def _loss(curve: Callable) -> Callable:
    """A likelihood with heavy tails."""
    return lambda p, y: jnp.sum(jnp.log1p(((curve(p) - y) / 0.2) ** 2))


def _scipy(curve: Callable) -> Callable:
    both = jax.jit(jax.value_and_grad(_loss(curve)))

    def evaluate(x: np.ndarray, y: jax.Array) -> tuple:
        value, grad = both(x, y)
        return float(value), np.asarray(grad, float)

    return lambda y: scipy.optimize.minimize(evaluate, START, (y,), "L-BFGS-B", True).x


def _minimize(curve: Callable, **options: object) -> Callable:
    loss = _loss(curve)
    return lambda y: tbb_jax.minimize(loss, START, (y,), pairs="auto", **options).x


def _fit(curve: Callable) -> Callable:
    residuals = _residuals(curve)
    return lambda y: tbb_jax.least_squares(residuals, START, (y,)).standard_errors


SOLVERS: dict[str, Callable] = {
    "minimize": _minimize,
    "optax": lambda c: jax.jit(lambda y: peers.optax_lbfgs(_loss(c), START, (y,), 1e-4, 500)),
    "least_squares": _fit,
    "optimistix": lambda c: jax.jit(
        lambda y: by_optimistix(_residuals(c), jnp.array(START), (y,), 1e-3, 100)
    ),
    "SciPy": _scipy,
    "constraints": lambda c: _minimize(
        c, constraints=tbb_jax.Constraint(lambda p, _: p @ p, upper=9)
    ),
}


def _seconds(name: str, curves: int) -> list[float]:
    """The first model, an edit, the same call again, and the first call of a batch."""
    clean = 3 * np.exp(-0.9 * TIMES) + 0.5
    rows = jnp.asarray(clean + np.random.default_rng(0).normal(0, 0.05, (256, 50)), jnp.float32)
    y, calls = jax.block_until_ready(rows[0]), [SOLVERS[name](curve) for curve in CURVES[:curves]]
    first, *edits = (timing.timed(functools.partial(call, y))[0] for call in calls)
    again = timing.interleave({k: functools.partial(call, y) for k, call in enumerate(calls)}, 5)
    batch = [np.nan]
    if name not in ("SciPy", "constraints"):
        batch = [timing.timed(lambda f=f: jax.jit(jax.vmap(f))(rows))[0] for f in calls]
    return [first, *map(report.geometric_mean, (edits, again.values(), batch))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    short, found = parser.parse_args().short, {}
    context = multiprocessing.get_context("spawn")
    for name in ("least_squares", "optimistix") if short else SOLVERS:
        runs = []
        for _ in range(1 if short else 2):
            with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                runs.append(pool.submit(_seconds, name, 2 if short else len(CURVES)).result())
        found[name] = np.min(runs, axis=0)
    rows = [[name, *(seconds * [1, 1, 1e3, 1])] for name, seconds in found.items()]
    for ours, peer in (
        ("minimize", "optax"),
        ("least_squares", "optimistix"),
        ("minimize", "SciPy"),
    ):
        if peer in found:
            rows.append([f"{peer} over {ours}", *(found[peer] / found[ours])])
    header = ["Solver", "First model, s", "An edit, s", "Again, ms", "First call of a batch, s"]
    print(f"{report.setting()}.\n\n{report.table(header, rows)}")


if __name__ == "__main__":
    main()
