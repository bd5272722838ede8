"""`scipy_method` beside L-BFGS-B, both called through `scipy.optimize.minimize`."""

import argparse
import time
from typing import Any

import jax
import numpy as np
import scipy.optimize

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import applied


def run(case: Case, method: Any, **options: float) -> tuple[Any, float]:
    """The result, and the seconds that were spent outside the objective."""
    inside = [0.0]

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        seconds, (value, grad) = timing.timed(
            lambda: timing.compiled_gradient(case.fun)(x, *case.args)
        )
        inside[0] += seconds
        return float(value), np.asarray(grad)

    start = time.perf_counter()
    result = scipy.optimize.minimize(
        evaluate, np.asarray(case.x0), jac=True, method=method, options=options
    )
    return result, time.perf_counter() - start - inside[0]


def row(case: Case) -> list:
    gtol = 1e-6 * np.abs(timing.compiled_gradient(case.fun)(case.x0, *case.args)[1]).max()
    same = {"gtol": float(gtol), "ftol": 0.0}
    _, first = run(case, tbb_jax.scipy_method, **same)
    (ours, our_time), (theirs, their_time) = (
        run(case, m, **same) for m in (tbb_jax.scipy_method, "L-BFGS-B")
    )
    our_default, their_default = (run(case, m)[0] for m in (tbb_jax.scipy_method, "L-BFGS-B"))
    solved = max(np.abs(result.jac).max() for result in (ours, theirs)) <= gtol
    saved = (theirs.nfev - ours.nfev) or -1
    return [
        case.name,
        ours.nfev / theirs.nfev if solved else np.nan,
        our_default.nfev / their_default.nfev,
        first,
        1e3 * our_time / ours.nfev,
        1e3 * their_time / theirs.nfev,
        *(1e3 * max(t - their_time, 0) / saved if saved > 0 else np.inf for t in (first, our_time)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    count = 1 if parser.parse_args().short else None
    jax.config.update("jax_enable_x64", True)
    rows = [row(applied.case(b)) for b in (applied.DEVELOPMENT + applied.HELD_OUT)[:count]]
    *means, first, later = np.transpose([cells[1:] for cells in rows])
    means = (report.geometric_mean(column[~np.isnan(column)]) for column in means)
    rows.append(["**Means, and two medians**", *means, np.median(first), np.median(later)])
    header = ["Problem", "Evaluations, one gtol", "Each with its defaults", "First call, s"]
    header += ["Our ms a step", "Its", "We win above, ms: first call", "Later calls"]
    print(f"{report.setting()}\n\n{report.table(header, rows)}")


if __name__ == "__main__":
    main()
