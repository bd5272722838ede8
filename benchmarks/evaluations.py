"""Evaluations with 0 to 10 pairs over those of SciPy's L-BFGS-B, to one gradient tolerance."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np

import tbb_jax
from benchmarks import applied, cases, peers, report, timing
from benchmarks.timing import Case


def boxed(case: Case) -> Case:
    """Stop 30% of the variables halfway between their start and their free minimum."""
    x0 = np.asarray(case.x0, float)
    with jax.enable_x64(True):
        free = np.asarray(tbb_jax.minimize(case.fun, x0, case.args, pairs=5).x)
    chosen = np.random.default_rng(0).permutation(len(x0)) < max(1, round(0.3 * len(x0)))
    halfway = np.asarray(jnp.asarray((x0 + free) / 2), float)
    lower = np.where(chosen & (free < x0), halfway, -np.inf)
    return case._replace(bounds=(lower, np.where(chosen & (free > x0), halfway, np.inf)))


def evaluations(case: Case, pairs: int | None, tol: float) -> float:
    """Ours with so many pairs, or SciPy's with its 10 for None. NaN after a failure."""
    settings = {"tol": tol, "max_steps": case.max_steps, "bounds": case.bounds}
    if pairs is None:
        fun = timing.compiled_gradient(case.fun)
        x, count = peers.scipy_lbfgsb(fun, case.x0, case.args, **settings)
    else:
        x, count, _ = peers.ours(case.fun, case.x0, case.args, pairs=pairs, **settings)
    return math.nan if timing.failures_of(case, x, tol) else float(count)


def summary(title: str, group: list[Case], options: argparse.Namespace) -> list:
    counts = []
    for case in group:
        counts.append([evaluations(case, pairs, options.tol) for pairs in (None, *options.pairs)])
        if options.each:
            print(case.name, counts[-1], flush=True)
    theirs, *columns = np.transpose(counts)
    cells = []
    for ours in columns:
        ratios = (ours / theirs)[~np.isnan(ours + theirs)]
        unshared = np.sum(np.isnan(ours) & ~np.isnan(theirs))
        failures = (
            f"; {np.isnan(ours).sum()} failed, {unshared} alone" if np.isnan(ours).any() else ""
        )
        cells.append(f"{report.geometric_mean(ratios):.2f} ({ratios.max():.1f}){failures}")
    return [title, *cells, f"{np.isnan(theirs).sum()} of {len(group)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, nargs="+", default=[0, 1, 5, 10])
    parser.add_argument("--float32", action="store_true", help="with a tolerance of 1e-4")
    parser.add_argument("--each", action="store_true", help="print every problem's counts")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    options.tol, count = 1e-4 if options.float32 else 1e-6, 1 if options.short else None
    jax.config.update("jax_enable_x64", not options.float32)

    halves = {"development": applied.DEVELOPMENT[:count], "held out": applied.HELD_OUT[:count]}
    groups = {f"Applied, {name}": list(map(applied.case, half)) for name, half in halves.items()}
    groups |= {f"{title}, in boxes": list(map(boxed, group)) for title, group in groups.items()}
    gallery = cases.gallery(100)[:count]
    groups["Gallery"] = [case._replace(x0=k * case.x0) for case in gallery for k in (1, 5, 10)]
    print(f"{report.setting()}. Geometric means where both succeed, with the worst.\n")
    rows = [summary(title, group, options) for title, group in groups.items()]
    print(report.table(["Set", *(f"{m} pairs" for m in options.pairs), "SciPy failed"], rows))


if __name__ == "__main__":
    main()
