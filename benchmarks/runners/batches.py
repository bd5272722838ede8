"""Our plain `vmap`, against our own and each peer's best mapping."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import cases
from benchmarks.solvers import peers

PAIRS = (0, 0, 0, 5)  # For each of `cases.batches`.
HEADER = ["Case", "Pairs", "Our vmap, ms", "Our best", *peers.LBFGS, "The faster", "f alone"]


def table(options: argparse.Namespace) -> list[list]:
    """Times over that of our plain `vmap`. "f alone" is our evaluations, with no solver at all."""
    group = zip(cases.batches(8 if options.short else 2048), PAIRS, strict=True)
    rows = [_row(case, pairs, options) for case, pairs in options.some(list(group))]
    means = (report.geometric_mean([row[k] for row in rows]) for k in (-2, -1))
    return [*rows, ["Geometric mean", *[""] * (len(HEADER) - 3), *means]]


def _row(case: Case, pairs: int, options: argparse.Namespace) -> list:
    sizes = options.some([1, 64, 256, len(case.x0)])

    def compiled(batch: Callable) -> Callable:
        return functools.partial(jax.jit(batch), case.x0, case.args)

    ours = functools.partial(peers.ours, case.fun, tol=options.tol, max_steps=2000, pairs=pairs)
    calls: dict[Any, Callable] = {
        ("ours", size): compiled(case.vmap(functools.partial(ours, chunk_size=size)))
        for size in options.some([None, *sizes])
    }
    counts = np.asarray(calls["ours", None]()[1])
    # One lane that fails holds up all those beside it, so a peer gets no more steps than this.
    settings = {"tol": options.tol, "max_steps": 3 * int(counts.max())}
    for name, peer in peers.LBFGS.items():
        solve = functools.partial(peer, case.fun, **settings)
        calls |= {(name, size): compiled(mapped(case, solve, size)) for size in sizes}
    failures = {k: timing.failures_of(case, call()[0], options.tol) for k, call in calls.items()}

    alone = functools.partial(peers.plain_steps, case.fun, tol=0, max_steps=round(counts.mean()))
    calls |= {("f", size): compiled(mapped(case, alone, size)) for size in sizes}
    jax.block_until_ready([call() for key, call in calls.items() if key[0] == "f"])  # Compile.
    seconds = timing.interleave(_contenders(calls), 3 * options.rounds)

    if options.each:
        print(case.name, {k: f"{1e3 * t:.1f} ms" for k, t in seconds.items()}, failures)

    plain, ratios, cells = seconds["ours", None], {}, {}
    for name in ("ours", *peers.LBFGS, "f"):
        best = min((key for key in seconds if key[0] == name), key=seconds.__getitem__)
        failed = f", {failures[best]} failed" if failures.get(best) else ""
        ratios[name] = seconds[best] / plain
        cells[name] = f"{ratios[name]:.2f}, by {best[1] or 'our choice'}{failed}"
    solvers = (cells[name] for name in ("ours", *peers.LBFGS))
    return [case.name, pairs, 1e3 * plain, *solvers, min(map(ratios.get, peers.LBFGS)), ratios["f"]]


def _contenders(calls: dict[Any, Callable]) -> dict[Any, Callable]:
    """Our plain `vmap`, and the mappings that one round puts within twice their solver's best."""
    seconds = timing.interleave(calls, 1)
    best = {name: min(t for key, t in seconds.items() if key[0] == name) for name, _ in calls}
    return {k: call for k, call in calls.items() if k[1] is None or seconds[k] <= 2 * best[k[0]]}


def mapped(case: Case, solve: Callable, size: int) -> Callable:
    """A solver under `lax.map`, by so many lanes at a time."""

    def batch(x0: jax.Array, args: tuple) -> tuple:
        shared, own = args[: case.shared], args[case.shared :]
        return jax.lax.map(
            lambda lane: solve(lane[0], shared + lane[1]),
            (x0, own),
            batch_size=None if size == 1 else size,
        )

    return batch if size < len(case.x0) else case.vmap(solve)
