"""`minimize` with its defaults beside other minimisers, all run to one gradient tolerance."""

import argparse
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import tbb_jax
from benchmarks import cases, chart, peers, report, timing
from benchmarks.timing import Case

COMPILED = {
    "tbb_jax": peers.ours,
    "optax L-BFGS": peers.optax_lbfgs,
    "optimistix L-BFGS": peers.optimistix_lbfgs,
    "optimistix CG": peers.optimistix_cg,
}
SCIPY = {"SciPy L-BFGS-B": peers.scipy_lbfgsb}
HEADER = ["Case", "Solver", "Failures", "ms", "Time", "Evaluations", "Compiling", "Vectors"]


def side_by_side(
    title: str, group: list[Case], solvers: Mapping[str, Callable], options: argparse.Namespace
) -> list[list]:
    """Time, evaluations and compiling are over ours, on the problems that both solvers solved."""
    results = [timing.measure(case, solvers, options.tol, options.rounds) for case in group]
    count = len(group[0].x0) if group[0].batched else len(group)
    rows = []
    for name in solvers:
        pairs = [(result[name], result["tbb_jax"]) for result in results]
        solved = [(a, b) for a, b in pairs if not math.isnan(a.seconds + b.seconds)] or pairs
        columns = np.transpose(
            [
                (
                    1e3 * theirs.seconds,
                    theirs.seconds / ours.seconds,
                    theirs.evaluations / ours.evaluations,
                    theirs.compile_seconds / ours.compile_seconds,
                    theirs.vectors,
                )
                for theirs, ours in solved
            ]
        )
        failures = f"{sum(theirs.failures for theirs, _ in pairs)} of {count}"
        rows.append([title, name, failures, *map(report.geometric_mean, columns)])
    return rows


def batches(options: argparse.Namespace) -> list[list]:
    lanes = 8 if options.short else 2048
    group = [cases.logistic(lanes), cases.rosenbrock(lanes), cases.rosenbrock(lanes, "generalized")]
    # One failing lane runs a whole batch to its limit, so that is lower here for all solvers.
    group = [case._replace(max_steps=10_000) for case in options.some(group)]
    return [row for case in group for row in side_by_side(case.name, [case], COMPILED, options)]


def gallery(options: argparse.Namespace) -> list[list]:
    rows = []
    for n in options.some([100, 10_000]):
        group = options.some(cases.gallery(n))
        rows += side_by_side(f"Gallery, n = {n:,}", group, COMPILED | SCIPY, options)
    return rows


def bounds(options: argparse.Namespace) -> list[list]:
    solvers = {"tbb_jax": peers.ours, **SCIPY, "JAXopt projected": peers.jaxopt_projected}
    return side_by_side("Bounds", options.some(cases.bounded()), solvers, options)


def _plain_steps(fun: Callable, x0: jax.Array, args: tuple, tol: float, max_steps: int) -> tuple:
    x = jax.lax.fori_loop(0, max_steps, lambda _, x: x - 1e-3 * jax.grad(fun)(x, *args), x0)
    return x, max_steps


def steps(options: argparse.Namespace) -> list[list]:
    """The cost of a step, from runs of a fixed length, and how it grows with the problem."""
    n, lanes = (100, 8) if options.short else (10**6, 2048)
    ours = {"tbb_jax": peers.ours}
    rows = []
    for case, solvers in [
        (cases.diagonal(n, 100), ours | {"optax L-BFGS": peers.optax_lbfgs, "plain": _plain_steps}),
        (cases.diagonal(10 * n, 100), ours | {"plain": _plain_steps}),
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
    """What it costs to leave out `jit`, and whether `lax.map` beats `vmap` on tiny problems."""
    tiny = functools.partial(tbb_jax.minimize, lambda x: jnp.sum((x - 1) ** 2))
    case, x0 = cases.rosenbrock(8 if options.short else 2048), jnp.zeros(3)
    solve = functools.partial(tbb_jax.minimize, case.fun)
    variants = {
        "Tiny problem, jitted": functools.partial(jax.jit(tiny), x0),
        "Tiny problem, not jitted": functools.partial(tiny, x0),
        f"{case.name}, vmap": functools.partial(jax.jit(jax.vmap(solve)), case.x0),
        f"{case.name}, lax.map": functools.partial(
            jax.jit(lambda x: jax.lax.map(solve, x)), case.x0
        ),
    }
    seconds = timing.interleave(variants, 3 * options.rounds)
    return [[name, f"{1e6 * value:,.0f}"] for name, value in seconds.items()]


PARTS = {
    "batches": (batches, HEADER),
    "gallery": (gallery, HEADER),
    "bounds": (bounds, HEADER),
    "steps": (steps, ["Case", "Solver", "ms a step", "Vectors", "MB"]),
    "calls": (calls, ["Call", "µs"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--float32", action="store_true", help="with a tolerance of 1e-4")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=report.OUTPUT, help="the folder for the plot")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    options.some = lambda items: items[:1] if options.short else items
    options.tol = 1e-4 if options.float32 else 1e-6
    jax.config.update("jax_enable_x64", not options.float32)

    print(f"{report.setting()}. Time, evaluations and compiling are over those of tbb_jax.\n")
    times = []
    for name in options.only:
        part, header = PARTS[name]
        rows = part(options)
        print(report.table(header, rows), flush=True)
        if header is HEADER:
            times += [(case, solver, ratio) for case, solver, _, _, ratio, *_ in rows]
    if times:
        options.out.mkdir(parents=True, exist_ok=True)
        chart.relative_times(times, report.setting()).savefig(options.out / "speed.png")


if __name__ == "__main__":
    main()
