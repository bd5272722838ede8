"""Points that share one unit, from random starts, beside optax's L-BFGS.

A run is torn if it has thrown a point out. A success is early if a strict restart lowers f by more
than a thousandth. After a steep start ‖g₀‖ says nothing, so optax stops at the ‖g‖ that our runs
with pairs typically end with.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tbb_jax
from benchmarks.measuring import report
from benchmarks.problems import atoms
from benchmarks.solvers import peers

OURS = {
    'pairs="auto"': {"pairs": "auto"},
    "No pairs": {},
}


def _ours(fun: Callable, starts: np.ndarray, **options: Any) -> tbb_jax.Result:
    solve = jax.vmap(lambda x0: tbb_jax.minimize(fun, x0, **options))
    return jax.device_get(jax.jit(solve)(starts))


def _optax(fun: Callable, starts: np.ndarray, norm: float) -> tuple:
    def solve(x0: jax.Array) -> tuple:
        x, count = peers.optax_lbfgs(fun, x0, (), norm / jnp.linalg.norm(jax.grad(fun)(x0)), 2000)
        return x, count, jnp.linalg.norm(jax.grad(fun)(x)) <= 1.01 * norm

    return jax.device_get(jax.jit(lambda starts: jax.lax.map(solve, starts))(starts))


def _rows(name: str, lanes: int) -> list[list]:
    fun, starts, is_torn = atoms.KINDS[name](lanes)
    ours = {title: _ours(fun, starts, **options) for title, options in OURS.items()}
    runs = {title: (run.x, run.num_evaluations, run.success) for title, run in ours.items()}
    runs["optax's L-BFGS"] = _optax(fun, starts, np.median(ours['pairs="auto"'].grad_norm))
    rows = []
    with jax.enable_x64(True):
        ends = np.concatenate([x for x, *_ in runs.values()], dtype=float)
        least = _ours(fun, ends, pairs=10, tol=0.0, atol=1e-7, memory=1, max_steps=500).value
        early = np.asarray(jax.vmap(fun)(ends)) - least > 1e-3 * abs(least)
    for (title, (x, counts, success)), is_early in zip(
        runs.items(), early.reshape(-1, lanes), strict=True
    ):
        outcomes = sum(map(is_torn, x)), np.sum(success & is_early), np.sum(~success)
        rows.append([name, title, *outcomes, report.geometric_mean(counts[success])])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=100)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    names, lanes = (["Embeddings"], 2) if options.short else (atoms.KINDS, options.lanes)
    rows = [row for name in names for row in _rows(name, lanes)]
    print(f"{report.setting()}. Of {lanes} starts each.\n")
    print(report.table(["Kind", "Solver", "Torn", "Early", "Failed", "Evaluations"], rows))


if __name__ == "__main__":
    main()
