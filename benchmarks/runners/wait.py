"""How long a notebook waits for an answer, compiling included, in float32.

Each solver has a process of its own. It gets one model, then edits of it.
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


def _estimate(curve: Callable) -> Callable:
    def log_likelihood(p: jax.Array, y: jax.Array) -> jax.Array:
        return -3 * _loss(curve)(p, y)

    return lambda y: tbb_jax.maximum_likelihood(log_likelihood, START, (y,)).standard_errors


SOLVERS: dict[str, Callable] = {
    "minimize": _minimize,
    "optax": lambda c: jax.jit(lambda y: peers.optax_lbfgs(_loss(c), START, (y,), 1e-4, 500)),
    "least_squares": _fit,
    "optimistix": lambda c: jax.jit(
        lambda y: by_optimistix(_residuals(c), jnp.array(START), (y,), 1e-3, 100)
    ),
    "SciPy": _scipy,
    "maximum_likelihood": _estimate,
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
    if name not in ("SciPy", "constraints", "maximum_likelihood"):
        batch = [timing.timed(lambda f=f: jax.jit(jax.vmap(f))(rows))[0] for f in calls]
    return [first, *map(report.geometric_mean, (edits, again.values(), batch))]


def _in_new_process(function: Callable, *args: object, rounds: int = 1) -> np.ndarray:
    runs, context = [], multiprocessing.get_context("spawn")
    for _ in range(rounds):
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            runs.append(pool.submit(function, *args).result())
    return np.min(runs, axis=0)


def models(short: bool) -> str:
    found = {
        name: _in_new_process(_seconds, name, 2 if short else len(CURVES), rounds=2 - short)
        for name in (("least_squares", "optimistix") if short else SOLVERS)
    }
    rows = [[name, *(seconds * [1, 1, 1e3, 1])] for name, seconds in found.items()]
    for ours, other in (
        ("minimize", "optax"),
        ("least_squares", "optimistix"),
        ("minimize", "SciPy"),
        ("minimize", "maximum_likelihood"),
    ):
        if other in found:
            rows.append([f"{other} over {ours}", *(found[other] / found[ours])])
    header = ["Solver", "First model, s", "An edit, s", "Again, ms", "First call of a batch, s"]
    return report.table(header, rows)


def _curve(count: int) -> tuple[np.ndarray, np.ndarray]:
    times = np.linspace(0, 5, count, dtype=np.float32)
    noise = np.random.default_rng(count).normal(0, 0.05, count).astype(np.float32)
    return times, 3 * np.exp(-0.9 * times) + 0.5 + noise


def _edit_seconds(name: str, rounds: int) -> list[float]:
    """The median waits after edits that keep all shapes, rename, or add a variable or a point."""

    def wait(rate: str, more: dict, count: int) -> float:
        def residuals(p: dict, t: jax.Array, y: jax.Array) -> jax.Array:
            return p["height"] * exp(-p[rate] * t) + p["level"] + p.get("slope", 0) * t - y

        def loss(*args: object) -> jax.Array:
            return jnp.sum(jnp.log1p((residuals(*args) / 0.2) ** 2))

        solver, function = {
            "minimize": (functools.partial(tbb_jax.minimize, pairs="auto"), loss),
            "least_squares": (tbb_jax.least_squares, residuals),
            "maximum_likelihood": (tbb_jax.maximum_likelihood, lambda *args: -3 * loss(*args)),
        }[name]
        x0, data = {"height": 2.0, rate: 0.7, "level": 0.4} | more, _curve(count)
        return timing.timed(lambda: solver(function, x0, data).x)[0]

    wait("rate", {}, 50)
    added = wait("rate", {"slope": 0.0}, 50)  # Only the first such edit is new.
    runs = [
        (wait("rate", {}, 50), wait(f"rate{k}", {}, 50), added, wait("rate", {}, 51 + k))
        for k in range(rounds)
    ]
    return list(np.median(runs, axis=0))


def edits(short: bool) -> str:
    rows = []
    for name in ("least_squares", "minimize", "maximum_likelihood")[: 1 if short else None]:
        same, *others = _in_new_process(_edit_seconds, name, 1 if short else 5, rounds=2 - short)
        rows.append([name, same, *np.divide(others, same)])
    header = ["Solver", "The same shapes, s", "Over that: a key renamed", "A variable", "A point"]
    return report.table(header, rows)


def _loop_seconds(name: str, curves: int) -> float:
    def residuals(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return p[0] * exp(-p[1] * t) + p[2] - y

    solve = {
        "least_squares": lambda *data: tbb_jax.least_squares(residuals, START, data).x,
        "optimistix": jax.jit(lambda *data: by_optimistix(residuals, START, data, 1e-3, 100)),
    }[name]
    return timing.timed(lambda: [solve(*_curve(100 + k)) for k in range(curves)])[0]


def lengths(short: bool) -> str:
    curves = 2 if short else 200
    ours, peer = (
        _in_new_process(_loop_seconds, n, curves) for n in ("least_squares", "optimistix")
    )
    header = ["Curves, each of its own length", "Ours, s", "optimistix, s", "Ours over optimistix"]
    return report.table(header, [[curves, float(ours), float(peer), float(ours / peer)]])


PARTS = {"models": models, "edits": edits, "lengths": lengths}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    print(f"{report.setting()}.\n")
    for name in options.only:
        print(PARTS[name](options.short), flush=True)


if __name__ == "__main__":
    main()
