"""Evaluations over those of SciPy's L-BFGS-B, to one gradient tolerance."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import applied, cases
from benchmarks.solvers import peers

SETS = ("applied", "boxes", "gallery")
SMALL = 250  # The dense metric is run on no more variables than this.


def boxed(case: Case) -> Case:
    """Stop 30% of the variables halfway between their start and their free minimum."""
    x0 = np.asarray(case.x0, float)
    with jax.enable_x64(True):
        free = np.asarray(tbb_jax.minimize(case.fun, x0, case.args, pairs=5).x)
    chosen = np.random.default_rng(0).permutation(len(x0)) < max(1, round(0.3 * len(x0)))
    halfway = np.asarray(jnp.asarray((x0 + free) / 2), float)
    lower = np.where(chosen & (free < x0), halfway, -np.inf)
    return case._replace(bounds=(lower, np.where(chosen & (free > x0), halfway, np.inf)))


def evaluations(case: Case, pairs: int | str, tol: float, by_scipy: bool = False) -> float:
    """NaN after a failure."""
    settings = {"tol": tol, "max_steps": case.max_steps, "bounds": case.bounds, "pairs": pairs}
    if by_scipy:
        fun = timing.compiled_gradient(case.fun)
        x, count = peers.scipy_lbfgsb(fun, case.x0, case.args, **settings)
    elif pairs == "all" and case.x0.size > SMALL:
        return math.inf
    else:
        x, count, _ = peers.ours(case.fun, case.x0, case.args, **settings)
    return math.nan if timing.failures_of(case, x, tol) else float(count)


def counts_of(case: Case, options: argparse.Namespace) -> list[float]:
    """SciPy's with its 10 pairs, its fewer of 10 and 32, and then ours."""
    usual, deep = (evaluations(case, pairs, options.tol, by_scipy=True) for pairs in (10, 32))
    counts = [
        usual,
        np.fmin(usual, deep),
        *(evaluations(case, m, options.tol) for m in options.pairs),
    ]
    if options.each:
        print(case.name, *counts, flush=True)
    return counts


def summary(title: str, theirs: np.ndarray, columns: list[np.ndarray]) -> list:
    cells = []
    for ours in columns:
        ratios = (ours / theirs)[np.isfinite(ours + theirs)]
        unshared = np.sum(np.isnan(ours) & ~np.isnan(theirs))
        failures = (
            f"; {np.isnan(ours).sum()} failed, {unshared} alone" if np.isnan(ours).any() else ""
        )
        cells.append(f"{report.geometric_mean(ratios):.2f} ({ratios.max():.1f}){failures}")
    return [title, *cells, f"{np.isnan(theirs).sum()} of {len(theirs)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--pairs",
        type=lambda m: int(m) if m.isdigit() else m,
        nargs="+",
        default=[0, 5, "auto", 64, "all"],
    )
    parser.add_argument("--only", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--float32", action="store_true", help="with a tolerance of 1e-4")
    parser.add_argument("--each", action="store_true", help="print every problem's counts")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    options.tol, count = 1e-4 if options.float32 else 1e-6, 1 if options.short else None
    jax.config.update("jax_enable_x64", not options.float32)

    print(f"{report.setting()}. Geometric means where both succeed, with the worst.\n")
    rows = []
    for name in options.only:
        if name == "gallery":
            group = [
                c._replace(x0=k * c.x0) for c in cases.gallery(100)[:count] for k in (1, 5, 10)
            ]
        else:
            group = list(map(applied.case, (applied.DEVELOPMENT + applied.HELD_OUT)[:count]))
            group = list(map(boxed, group)) if name == "boxes" else group
        usual, better, *ours = np.transpose([counts_of(case, options) for case in group])
        rows += [summary(name, usual, ours), summary("Against 10 or 32 pairs", better, ours)]
        if name == "applied" and not options.short:
            held = slice(len(applied.DEVELOPMENT), None)
            rows.append(summary("Held out alone", usual[held], [column[held] for column in ours]))
    print(report.table(["Set", *(f"{m} pairs" for m in options.pairs), "SciPy failed"], rows))


if __name__ == "__main__":
    main()
