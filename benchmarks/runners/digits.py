"""How low `pairs="all"` takes the loss of small networks, beside L-BFGS and BFGS."""

import argparse
import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems import small_networks
from benchmarks.problems.small_networks import Fit
from benchmarks.solvers import peers

OURS = 'pairs="all"'


def ours(loss: Callable, pairs: str, evaluations: int) -> Callable:
    solver = tbb_jax.Minimizer(loss, pairs=pairs, tol=0, xtol=np.inf)

    def solve(x0: jax.Array) -> jax.Array:
        def go_on(state: Any) -> jax.Array:
            return ~state.done & (state.num_evaluations < evaluations)

        return solver.result(jax.lax.while_loop(go_on, solver.step, solver.init(x0))).x

    return jax.jit(solve)


def by_scipy(loss: Callable, method: str, evaluations: int) -> Callable:
    limits = {"ftol": 0, "maxfun": 10**6} if method == "L-BFGS-B" else {}

    def solve(x0: jax.Array) -> np.ndarray:
        seen = []

        def evaluate(x: np.ndarray) -> tuple:
            if len(seen) == evaluations:
                raise StopIteration
            value, grad = timing.compiled_gradient(loss)(x)
            seen.append((float(value), x.copy()))
            return float(value), np.asarray(grad, float)

        with contextlib.suppress(StopIteration):
            options = {"gtol": 0, "maxiter": 10**6, **limits}
            scipy.optimize.minimize(
                evaluate, np.array(x0), jac=True, method=method, options=options
            )
        return min(seen, key=lambda pair: pair[0])[1]

    return solve


def in_jax(peer: Callable, loss: Callable, steps: int) -> Callable:
    return jax.jit(lambda x0: peer(loss, x0, (), 0.0, steps)[0])


def _seconds(solve: Callable, x0: jax.Array) -> float:
    jax.block_until_ready(solve(x0))
    return timing.timed(functools.partial(solve, x0))[0]


def measure(fit: Fit, evaluations: int, seeds: int, alone: bool) -> dict[str, np.ndarray]:
    """The loss and the error of each solver, for each seed."""
    loss, x0 = functools.partial(fit.loss), fit.start(0)
    solvers = {
        OURS: ours(loss, "all", evaluations),
        'pairs="auto"': ours(loss, "auto", evaluations),
        "SciPy's L-BFGS-B": by_scipy(loss, "L-BFGS-B", evaluations),
    }
    if not alone:
        solvers["SciPy's BFGS"] = by_scipy(loss, "BFGS", evaluations)
        solvers["optimistix's BFGS"] = in_jax(peers.optimistix_bfgs, loss, evaluations)
        allowed = _seconds(solvers[OURS], x0)
        for name, peer in peers.LBFGS.items():
            pace = _seconds(in_jax(peer, loss, evaluations // 4), x0) / (evaluations // 4)
            solvers[f"{name}, equal time"] = in_jax(peer, loss, round(allowed / pace))
    judge = jax.jit(lambda x: jnp.stack([loss(x), fit.error(x)]))
    starts = [fit.start(seed) for seed in range(seeds)]
    found = {name: np.array([judge(solve(x)) for x in starts]) for name, solve in solvers.items()}
    for title, word in (("The better BFGS", "'s BFGS"), ("The better at equal time", "equal")):
        if group := [figures for name, figures in found.items() if word in name]:
            found[title] = np.fmin(*group)
    return found


def step_cost(n: int) -> str:
    """A step with the dense metric, against reading and writing its matrix once."""
    x0, weights = jnp.ones(n), jnp.geomspace(1, 1e6, n)
    solve = functools.partial(peers.ours, lambda x, w: w @ x**2, tol=0, max_steps=50, pairs="all")
    compiled = jax.jit(solve).lower(x0, (weights,)).compile()

    def rewrite(x: jax.Array) -> jax.Array:
        matrix = jax.lax.fori_loop(0, 50, lambda _, H: 0.5 * H + x, jnp.outer(x, x))
        return matrix.sum()

    step = _seconds(lambda x: compiled(x, (weights,)), x0) / int(compiled(x0, (weights,))[1])
    once, peak = _seconds(jax.jit(rewrite), x0) / 50, compiled.memory_analysis().temp_size_in_bytes
    return (
        f"n = {n}: {1e3 * step:.1f} ms a step, {step / once:.1f} times one rewriting of the "
        f"matrix, in {peak / x0.nbytes / n:.2f}·n² numbers."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="ours and L-BFGS-B alone")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    fits, evaluations, seeds = small_networks.DEVELOPMENT + small_networks.HELD_OUT, 2000, 3
    if options.short:
        fits, evaluations, seeds = fits[-1:], 20, 1

    found = collections.defaultdict(list)
    for fit in fits:
        for name, figures in measure(fit, evaluations, seeds, options.float32).items():
            found[name].append(np.exp(np.log(figures).mean(axis=0)))
    rows = []
    for name, figures in found.items():
        ratios = np.exp(np.log(np.divide(figures, found[OURS])).mean(axis=0))
        rows.append([name, *(f"{a:.0e} / {b:.0e}" for a, b in figures), *map(float, ratios)])
    print(f"{report.setting()}. {evaluations} evaluations, geometric means over the seeds.\n")
    print(report.table(["Loss / error", *(f.name for f in fits), "Loss over ours", "Error"], rows))
    print(step_cost(30 if options.short else 3000))


if __name__ == "__main__":
    main()
