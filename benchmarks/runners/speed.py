"""`minimize` beside other minimisers in their best use, all run to one gradient tolerance."""

import argparse
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import tbb_jax
from benchmarks.measuring import chart, report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import applied, cases
from benchmarks.runners import batches
from benchmarks.solvers import peers
from benchmarks.solvers.peers import LBFGS

OURS = {"0 pairs": peers.ours, "auto": functools.partial(peers.ours, pairs="auto")}
SCIPY = {"SciPy L-BFGS-B": peers.scipy_lbfgsb}
DEFAULT = "the recommended call"
FASTER = "the faster L-BFGS in JAX"
HEADER = ["Case", "Solver", "Failures", "Time", "Least", "Evaluations", "First call", "Vectors"]


def side_by_side(
    title: str, group: list[Case], solvers: Mapping[str, Callable], options: argparse.Namespace
) -> list[list]:
    results = [timing.measure(case, solvers, options.tol, options.rounds) for case in group]
    for best, names in ((FASTER, LBFGS), ("the fastest, by 10 or 32", LBFGS | peers.DEEP_LBFGS)):
        for result in results if names.keys() <= solvers.keys() else ():
            runs = (result[name] for name in names)
            result[best] = min(runs, key=lambda run: np.nan_to_num(run.seconds, nan=math.inf))
    if FASTER in results[0]:
        options.out.mkdir(parents=True, exist_ok=True)
        times = {
            c.name: {k: run.seconds for k, run in r.items()}
            for c, r in zip(group, results, strict=True)
        }
        chart.relative_times(times, report.setting()).savefig(options.out / "speed.png", dpi=110)
    if options.each:
        for case, result in zip(group, results, strict=True):
            print(
                case.name,
                {k: f"{1e3 * r.seconds:.2f} ms, {r.evaluations:.0f}" for k, r in result.items()},
            )
    bases = list(solvers)[: 1 + (DEFAULT in solvers)]
    return [row for base in bases for row in _over(base, f"{title}, over {base}", results)]


def _over(base: str, title: str, results: list[dict]) -> list[list]:
    """Each solver's figures over those of this one, on the problems that both solved."""
    rows = []
    for name in results[0]:
        pairs = [(result[name], result[base]) for result in results]
        solved = [(a, b) for a, b in pairs if not math.isnan(a.seconds + b.seconds)] or pairs
        times = [theirs.seconds / ours.seconds for theirs, ours in solved]
        columns = np.transpose(
            [
                (
                    theirs.evaluations / ours.evaluations,
                    (theirs.compile_seconds + theirs.seconds)
                    / (ours.compile_seconds + ours.seconds),
                    theirs.vectors,
                )
                for theirs, ours in solved
            ]
        )
        failures = f"{sum(theirs.failures for theirs, _ in pairs)} of {len(results)}"
        means = map(report.geometric_mean, columns)
        rows.append([title, name, failures, report.geometric_mean(times), min(times), *means])
    return rows


def applied_set(options: argparse.Namespace) -> list[list]:
    group = map(applied.case, options.some(applied.DEVELOPMENT + applied.HELD_OUT))
    group = [case._replace(max_steps=10_000) for case in group]  # A failing peer runs to this.
    solvers = {DEFAULT: peers.default_call} | dict(reversed(OURS.items())) | LBFGS | SCIPY
    solvers |= peers.DEEP_LBFGS if options.deep else {}
    return side_by_side("Applied set", group, solvers, options)


def gallery(options: argparse.Namespace) -> list[list]:
    rows = []
    for n in options.some([100, 10_000]):
        group = [case._replace(max_steps=10_000) for case in options.some(cases.gallery(n))]
        other = {"auto": OURS["auto"]} if n > 100 else {"x alone": peers.ours_x_alone}
        solvers = {"0 pairs": peers.ours, **other, "optax L-BFGS": peers.optax_lbfgs}
        rows += side_by_side(f"Gallery, n = {n:,}", group, solvers, options)
    return rows


def bounds(options: argparse.Namespace) -> list[list]:
    solvers = {**OURS, **SCIPY, "JAXopt projected": peers.jaxopt_projected}
    return side_by_side("Bounds", options.some(cases.bounded()), solvers, options)


def steps(options: argparse.Namespace) -> list[list]:
    """The cost of a step, from runs of a fixed length, and how it grows with the problem."""
    n, lanes = (100, 8) if options.short else (10**6, 2048)
    ours = {"0 pairs": peers.ours}
    rows = []
    for case, solvers in [
        (
            cases.diagonal(n, 100),
            OURS | {"optax L-BFGS": peers.optax_lbfgs, "plain": peers.plain_steps},
        ),
        (cases.diagonal(n // 10, 100), OURS | {"optax L-BFGS": peers.optax_lbfgs}),
        (cases.logistic(lanes)._replace(max_steps=15), ours),
        (cases.logistic(10 * lanes)._replace(max_steps=15), ours),
    ]:
        for name, run in timing.measure(case, solvers, 0.0, options.rounds).items():
            megabytes = run.vectors * case.x0.nbytes / 1e6
            rows.append(
                [case.name, name, 1e3 * run.seconds / case.max_steps, run.vectors, megabytes]
            )
    return rows


def calls(options: argparse.Namespace) -> list[list]:
    """What it costs to leave out `jit`."""
    tiny, x0 = functools.partial(tbb_jax.minimize, lambda x: jnp.sum((x - 1) ** 2)), jnp.zeros(3)
    variants = {
        "Tiny problem, jitted": functools.partial(jax.jit(tiny), x0),
        "Tiny problem, not jitted": functools.partial(tiny, x0),
    }
    seconds = timing.interleave(variants, 3 * options.rounds)
    return [[name, f"{1e6 * value:,.0f}"] for name, value in seconds.items()]


PARTS = {
    "applied": (applied_set, HEADER),
    "batches": (batches.table, batches.HEADER),
    "gallery": (gallery, HEADER),
    "bounds": (bounds, HEADER),
    "steps": (steps, ["Case", "Solver", "ms a step", "Vectors", "MB"]),
    "calls": (calls, ["Call", "µs"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--float32", action="store_true", help="with a tolerance of 1e-4")
    parser.add_argument("--deep", action="store_true", help="give the peers 32 pairs too")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=report.OUTPUT, help="the folder for the plot")
    parser.add_argument("--each", action="store_true", help="print every problem's figures")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    options.some = lambda items: items[:1] if options.short else items
    options.tol = 1e-4 if options.float32 else 1e-6
    jax.config.update("jax_enable_x64", not options.float32)

    print(f"{report.setting()}.\n")
    for name in options.only:
        part, header = PARTS[name]
        print(report.table(header, part(options)), flush=True)


if __name__ == "__main__":
    main()
