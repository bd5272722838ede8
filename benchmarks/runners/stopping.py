"""Whether the recommended call's successes are minima, and what that costs, in both precisions.

A success is early if a strict restart lowers f by more than 1% of max(|f|, 0.1).
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import applied, cases, curves, raw_units


def _scipy(case: Case, x0: Any, **options: float) -> Any:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = timing.compiled_gradient(case.fun)(x, *case.args)
        return float(value), np.asarray(grad)

    start = np.asarray(x0, float)
    return scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)


def _evaluations(run: Any) -> int:
    return int(getattr(run, "nfev", None) or run.num_evaluations)


def is_early(case: Case, x: Any) -> bool:
    with jax.enable_x64(True):
        value = float(timing.compiled_gradient(case.fun)(np.asarray(x, float), *case.args)[0])
        least = _scipy(case, x, ftol=1e-14, gtol=0, maxiter=5000).fun
    return value - least > 0.01 * max(abs(value), 0.1)


def _ours(**options: Any) -> Callable[[Case, Any], Any]:
    return lambda case, x0: tbb_jax.minimize(case.fun, x0, case.args, **options)


SOLVERS = {
    "The gradient test alone": _ours(tol=1e-6, xtol=np.inf),
    "Default": _ours(),
    'Default, pairs="auto"': _ours(pairs="auto"),
    "SciPy's L-BFGS-B, its defaults": _scipy,
}

# The solvers that meet variables in random units, and over how many decades those are spread.
RAW = {
    "No pairs": (_ours(), [8]),
    "5 pairs": (_ours(pairs=5, max_steps=5000), [8]),
    "auto": (_ours(pairs="auto", max_steps=5000), [6, 8]),
    "SciPy's L-BFGS-B": (lambda case, x0: _scipy(case, x0, maxfun=2000), [8]),
}


def far_starts(count: int | None) -> str:
    rows, gallery = [], cases.gallery(100)[:count]
    for name, solve in SOLVERS.items():
        cells = []
        for factors in ((1, 5, 10), (100,)):
            runs = [(case, solve(case, k * case.x0)) for case in gallery for k in factors]
            successes = [(case, run.x) for case, run in runs if run.success]
            early = sum(is_early(*success) for success in successes)
            cells.append(f"{early} of {len(successes)}, in {len(runs)} runs")
        rows.append([name, *cells])
    return report.table(["Early successes", "From 1, 5 and 10·x0", "From 100·x0"], rows)


def _figures(builder: Callable, pairs: int | str) -> list[float]:
    def runs() -> tuple[Case, Any, Any]:
        case = applied.case(builder)
        cold = _ours(pairs=pairs)(case, case.x0)
        return case, *jax.device_get((cold, _ours(pairs=pairs)(case, cold.x)))

    with jax.enable_x64(False):
        _, single, single_warm = runs()
    case, double, warm = runs()
    bare = _ours(pairs=pairs, tol=1e-6, xtol=np.inf)(case, case.x0)
    return [
        double.num_evaluations / int(bare.num_evaluations),
        single.num_evaluations / double.num_evaluations,
        warm.num_evaluations / double.num_evaluations,
        single_warm.num_evaluations / single.num_evaluations,
        single.success and single.value - double.value <= 0.01 * abs(double.value),
        double.success and is_early(case, double.x),
    ]


def applied_set(count: int | None) -> str:
    rows = []
    for pairs in (0, "auto")[:count]:
        for name, half in (("Development", applied.DEVELOPMENT), ("Held out", applied.HELD_OUT)):
            *costs, good, early = np.transpose([_figures(b, pairs) for b in half[:count]])
            cells = (f"{report.geometric_mean(cost):.2f} ({cost.max():.1f})" for cost in costs)
            rows.append(
                [f"{name}, {pairs} pairs", *cells, f"{good.sum():.0f}", f"{early.sum():.0f}"]
            )
            jax.clear_caches()
    costs = ["Settling", "Float32 over float64", "Warm over cold", "The same in float32"]
    return report.table(["Evaluations", *costs, "Float32 successes within 1%", "Early"], rows)


def _outcomes(builder: Callable) -> dict[str, tuple]:
    """For each solver: whether it is right, early or failed, and its cost over units as given."""
    found, reference = {}, applied.case(builder)
    for double in (True, False):
        with jax.enable_x64(double):
            case = applied.case(builder)
            runs = {
                (name, d): raw_units.in_units(case, d) for name in RAW for d in (0, *RAW[name][1])
            }
            runs = {
                key: (RAW[key[0]][0](c, c.x0), units)
                for key, (c, units) in runs.items()
                if double or "SciPy" not in key[0]
            }
        for (name, decades), (run, units) in runs.items():
            costs = [_evaluations(r) for r in (run, runs[name, 0][0])]
            early = bool(run.success) and is_early(reference, units * np.asarray(run.x))
            title = f"{name}, {decades} decades, float{64 if double else 32}"
            found[title] = (
                bool(run.success) and not early,
                early,
                not run.success,
                costs[0],
                costs[0] / costs[1],
            )
    jax.clear_caches()
    return found


def random_units(count: int | None) -> str:
    found = [_outcomes(builder) for builder in (applied.DEVELOPMENT + applied.HELD_OUT)[:count]]
    rows = []
    for title in found[0]:
        *counts, costs, ratios = np.transpose([outcomes[title] for outcomes in found])
        means = map(report.geometric_mean, (costs, ratios))
        rows.append([title, *(int(column.sum()) for column in counts), *means])
    header = ["Random units", "Right", "Early", "Failed", "Evaluations", "Over units as given"]
    return report.table(header, rows)


def raw_lassos(count: int | None) -> str:
    rows = []
    for name, (X, y, weight) in list(raw_units.lassos().items())[:count]:
        weights, cells = np.r_[np.full(X.shape[1], weight), 0], []
        for pairs, double in itertools.product((0, "auto"), (True, False)):
            with jax.enable_x64(double):
                options = {"penalty": tbb_jax.penalties.l1(weights.copy()), "pairs": pairs}
                run = tbb_jax.minimize(
                    raw_units.squares, 0 * weights, (X.copy(), y.copy()), **options
                )
            excess, status = raw_units.excess(run.x, X, y, weight), tbb_jax.Status(int(run.status))
            cells.append(f"{status.name}, {run.num_evaluations}, {excess:.0e}")
        rows.append([name, *cells])
    header = ["Status, evaluations, excess", "No pairs", "In float32", "auto", "In float32"]
    return report.table(header, rows)


def curve_fits(count: int | None) -> str:
    """Each from six starts. Here a success is early if least squares lowers f by 2% of itself."""
    solvers = {
        "No pairs": (_ours(), True),
        "No pairs, float32": (_ours(), False),
        "auto": (_ours(pairs="auto"), True),
        "auto, float32": (_ours(pairs="auto"), False),
        "SciPy's L-BFGS-B": (_scipy, True),
    }
    found: dict[str, list] = {title: [] for title in solvers}
    for name in list(curves.MODELS)[:count]:
        fit = curves.Fit.of(name, seed=2)
        for (title, (solve, double)), x0 in itertools.product(solvers.items(), fit.starts):
            with jax.enable_x64(double):
                run = solve(Case(name, fit.loss, x0, fit.data()), x0.copy())
            early = bool(run.success) and fit.excess(run.x) > 0.02
            cost = _evaluations(run)
            found[title].append((run.success and not early, early, not run.success, cost))
        jax.clear_caches()
    rows = []
    for title, outcomes in found.items():
        *counts, costs = np.transpose(outcomes)
        rows.append([title, *(int(c.sum()) for c in counts), report.geometric_mean(costs)])
    return report.table(["Curve fits", "Right", "Early", "Failed", "Evaluations"], rows)


PARTS = {
    "starts": far_starts,
    "applied": applied_set,
    "units": random_units,
    "lassos": raw_lassos,
    "fits": curve_fits,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{report.setting()}. Geometric means, with the worst.\n")
    for name in options.only:
        print(PARTS[name](1 if options.short else None), flush=True)


if __name__ == "__main__":
    main()
