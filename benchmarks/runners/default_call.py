"""The README's call in float32, on batches of small models and on pytrees of many leaves.

Ours has its default tests. optax's L-BFGS stops once the gradient has fallen 10⁴-fold.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import small_models
from benchmarks.runners.batches import mapped
from benchmarks.solvers import peers

SETTINGS = {"tol": 1e-4, "max_steps": 500}


def _measure(solvers: dict[Any, Callable], case: Case) -> tuple[dict, dict, dict]:
    """The seconds of the first call and of a later one, and the mean number of evaluations."""
    calls, first, counts = {}, {}, {}
    for name, solver in solvers.items():
        compile_seconds, compiled = timing.compile_afresh(solver, case.x0, case.args)
        calls[name] = functools.partial(compiled, case.x0, case.args)
        seconds, (_, evaluations, *_) = timing.timed(calls[name])
        first[name], counts[name] = compile_seconds + seconds, float(np.mean(evaluations))
    return first, timing.interleave(calls, 5), counts


def _batch(case: Case) -> list:
    peer = functools.partial(peers.optax_lbfgs, case.fun, **SETTINGS)
    solvers = {size: mapped(case, peer, size) for size in (1, 64, len(case.x0))}
    solvers["ours"] = case.vmap(functools.partial(peers.default_call, case.fun, **SETTINGS))
    first, later, counts = _measure(solvers, case)
    best = min(solvers.keys() - {"ours"}, key=later.__getitem__)
    times = 1e3 * later["ours"], later[best] / later["ours"], best
    return [case.name, *times, counts["ours"] / counts[best], first["ours"], first[best]]


def batches(short: bool) -> str:
    rows = list(map(_batch, small_models.batches(128)[:1] if short else small_models.batches(1024)))
    rows.append(["Geometric mean", "", report.geometric_mean(row[2] for row in rows), *[""] * 4])
    header = ["Ours, ms", "optax over ours", "By", "Evaluations over optax's", "First call, s"]
    return report.table(["Batch", *header, "optax's"], rows)


def _tree(case: Case) -> list:
    def flattened(x0: Any, args: tuple) -> tuple:
        vector, unravel = ravel_pytree(x0)
        return peers.default_call(lambda v, *a: case.fun(unravel(v), *a), vector, args, **SETTINGS)

    solvers = {
        "flat": flattened,
        "tree": functools.partial(peers.default_call, case.fun, **SETTINGS),
        "optax": functools.partial(peers.optax_lbfgs, case.fun, **SETTINGS),
    }
    first, later, counts = _measure(solvers, case)
    return [case.name, *first.values(), *(1e6 * later[name] / counts[name] for name in solvers)]


def trees(short: bool) -> str:
    header = ["First call, s: flattened", "Tree", "optax", "µs an evaluation: flattened", "Tree"]
    rows = map(_tree, small_models.trees()[: 1 if short else None])
    return report.table(["Pytree", *header, "optax"], rows)


PARTS = {"batches": batches, "trees": trees}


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
