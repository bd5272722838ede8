"""`least_squares`, beside SciPy's and optimistix's Levenberg–Marquardt."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import curves, everyday, fit_batches, nist
from benchmarks.runners.batches import mapped


def ours(residuals: Callable, x0: Any, args: tuple) -> tuple:
    fit = tbb_jax.least_squares(residuals, x0, args)
    return fit.x, fit.num_evaluations, fit.success


def by_optimistix(residuals: Callable, x0: Any, args: tuple, tol: float, steps: int) -> tuple:
    """In units of x0, since its damping and its tolerances depend on them."""
    solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
    found = optimistix.least_squares(
        lambda v, args: residuals(v * x0, *args),
        solver,
        x0 / x0,
        args,
        max_steps=steps,
        throw=False,
    )
    return found.value * x0, found.stats["num_steps"], found.result == optimistix.RESULTS.successful


@functools.cache
def _compiled(residuals: Callable) -> tuple[Callable, Callable]:
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def by_scipy(residuals: Callable, x0: Any, args: tuple, tol: float = 1e-8) -> tuple:
    values, slopes = _compiled(residuals)
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            lambda x: np.array(values(x, *args)),
            np.asarray(x0, float),
            lambda x: np.array(slopes(x, *args)),
            max_nfev=2000,
            **dict.fromkeys(("ftol", "xtol", "gtol"), tol),
        )
    return found.x, found.nfev, found.success


def reference(options: argparse.Namespace) -> str:
    if options.nist is None:
        return "NIST's problems need --nist, the folder of their .dat files.\n"
    rows, errors = {"tbb_jax": [], "SciPy": [], "optimistix": []}, {}
    for name in options.some(list(nist.MODELS)):
        data = nist.read(options.nist, name)
        peer = jax.jit(functools.partial(by_optimistix, data.residuals, tol=1e-12, steps=2000))
        for k, x0 in enumerate(data.starts):
            fit = tbb_jax.least_squares(data.residuals, x0, data.args)
            errors[f"{name} {k + 1}"] = nist.digits(fit.standard_errors, data.standard_errors)
            runs = (
                (fit.x, fit.num_evaluations, fit.success),
                by_scipy(data.residuals, x0, data.args, 1e-12),
                peer(x0, data.args),
            )
            for found, (x, count, success) in zip(rows.values(), runs, strict=True):
                found.append((nist.digits(x, data.certified), int(count), bool(success)))
        jax.clear_caches()
    table = []
    for name, found in rows.items():
        digits, counts, success = np.transpose(found)
        right = (digits >= 4) & (success > 0)
        table.append(
            [name, f"{right.sum()} of {len(right)}", digits.mean(), report.geometric_mean(counts)]
        )
    short = {name: round(digits, 1) for name, digits in errors.items() if digits < 3}
    table = report.table(["NIST", "To four digits", "Digits", "Trials"], table)
    return f"{table}Our standard errors with fewer than three digits: {short}\n"


def raw_curves(options: argparse.Namespace) -> str:
    """Each from six starts. A success is wrong if SciPy lowers the cost by 2% from it."""
    found: dict[bool, list] = {True: [], False: []}
    for name in options.some(list(curves.MODELS)):
        fit = curves.Fit.of(name, seed=2)
        for double, outcomes in found.items():
            with jax.enable_x64(double):
                runs = [
                    jax.device_get(ours(fit.errors, x0.copy(), fit.data())) for x0 in fit.starts
                ]
            for x, count, success in runs:
                wrong = success and fit.excess(x) > 0.02
                outcomes.append((success and not wrong, wrong, not success, count))
                if wrong or not success:
                    print(name, "float64" if double else "float32", "wrong" if wrong else "failed")
        jax.clear_caches()
    rows = []
    for double, outcomes in found.items():
        *counts, costs = np.transpose(outcomes)
        rows.append([64 if double else 32, *map(np.sum, counts), report.geometric_mean(costs)])
    return report.table(["Curves, in float", "Right", "Wrong", "Failed", "Trials"], rows)


def _everyday(name: str, lanes: int, lower: float) -> dict[str, np.ndarray]:
    """For each solver and lane: right, a success that SciPy can improve by 1%, and the trials."""
    residuals, starts, seen, truth = everyday.runs(name, lanes)
    values = jax.jit(residuals)

    def scipys(x0: np.ndarray, y: np.ndarray) -> Any:
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            return scipy.optimize.least_squares(
                lambda x: np.array(values(x, y)), x0, bounds=(lower, np.inf)
            )
        return scipy.optimize.OptimizeResult(x=x0, cost=np.inf, success=False, nfev=1)

    def judged(x: Any, success: bool, count: int, y: np.ndarray, least: float) -> tuple:
        cost = np.sum(np.square(values(x := np.asarray(x, float), y))) / 2
        right = success and cost <= 1.01 * least
        return right, success and not right and scipys(x, y).cost < 0.99 * cost, count

    theirs = [scipys(*both) for both in zip(starts, seen, strict=True)]
    found = {"SciPy": [(fit.x, fit.success, fit.nfev) for fit in theirs]}
    solve = functools.partial(tbb_jax.least_squares, bounds=None if lower < 0 else (lower, None))
    for double in (True, False):
        with jax.enable_x64(double):
            fit = jax.vmap(lambda x0, y: solve(residuals, x0, (y,)))(starts.copy(), seen.copy())
            columns = jax.device_get((fit.x, fit.success, fit.num_evaluations))
        found[f"Ours, float{64 if double else 32}"] = list(zip(*columns, strict=True))
    least = [scipys(truth, y).cost for y in seen]
    return {
        solver: np.array(
            [judged(*run, *data) for run, *data in zip(runs, seen, least, strict=True)]
        )
        for solver, runs in found.items()
    }


def rough_starts(options: argparse.Namespace) -> str:
    """SciPy has its defaults, and so differences. Its Jacobian from JAX would be NaN at t = 0."""
    rows = []
    for lower in (-np.inf, 0.0):
        found = []
        for name in options.some(list(everyday.MODELS)):
            found.append(_everyday(name, 8 if options.short else 32, lower))
            print(name, lower, *(runs[:, :2].sum(0) for runs in found[-1].values()), flush=True)
            jax.clear_caches()
        for solver in found[0]:
            right, wrong, counts = np.concatenate([each[solver] for each in found]).T
            cells = f"{right.sum()} of {len(right)}", wrong.sum(), report.geometric_mean(counts)
            rows.append([solver, lower, *cells])
    return report.table(["Solver", "Lower bound", "Right", "Wrong successes", "Trials"], rows)


def _case(name: str, lanes: int, denser: int = 1) -> Case:
    batch = fit_batches.batch(name, lanes, denser)
    x0, *args = jax.device_put((np.tile(batch.x0, (lanes, 1)), batch.places, batch.seen))
    return Case(name, batch.residuals, x0, tuple(args), batched=True, shared=1)


def _batch(name: str, lanes: int) -> list:
    with jax.enable_x64(False):
        case = _case(name, lanes)
        peer = functools.partial(by_optimistix, case.fun, tol=1e-3, steps=50)
        solvers: dict = {size: mapped(case, peer, size) for size in (1, 64, lanes)}
        solvers["ours"] = case.vmap(functools.partial(ours, case.fun))
        calls = {k: functools.partial(jax.jit(v), case.x0, case.args) for k, v in solvers.items()}
        runs = {key: timing.timed(call) for key, call in calls.items()}
        seconds = timing.interleave(calls, 5)
    (places, seen), x0 = (np.asarray(a, float) for a in case.args), np.asarray(case.x0[0], float)
    by_scipy(case.fun, x0, (places, seen[0]))
    loop, theirs = timing.timed(lambda: [by_scipy(case.fun, x0, (places, y))[0] for y in seen])

    def costs(x: Any) -> np.ndarray:
        residuals = jax.vmap(case.fun, (0, None, 0))(np.asarray(x, float), places, seen)
        return np.sum(np.square(residuals), axis=1)

    best, least = min(solvers.keys() - {"ours"}, key=seconds.__getitem__), costs(theirs)
    first, (x, _, success) = runs["ours"]
    wrong = np.sum(~(costs(x) <= 1.001 * least) | ~np.asarray(success))
    peers_wrong = np.sum(~(costs(runs[best][1][0]) <= 1.001 * least))
    ratios = seconds[best] / seconds["ours"], best, peers_wrong, loop / seconds["ours"]
    return [name, len(x0), 1e3 * seconds["ours"], wrong, *ratios, first]


def batches(options: argparse.Namespace) -> str:
    """A lane is wrong if its cost is 0.1% above that of SciPy's fit in float64."""
    rows = [
        _batch(name, 128 if options.short else 2048)
        for name in options.some(list(fit_batches.MODELS))
    ]
    header = ["Ours, ms", "Wrong", "optimistix over ours", "By", "Wrong", "SciPy over ours"]
    return report.table(["Batch, float32", "n", *header, "First call, s"], rows)


def growth(options: argparse.Namespace) -> str:
    rows = []
    for lanes, denser in options.some([(2048, 1), (20480, 1), (2048, 10)]):
        with jax.enable_x64(False):
            case = _case("decay", lanes, denser)
            solve = case.vmap(functools.partial(ours, case.fun))
            _, compiled = timing.compile_afresh(solve, case.x0, case.args)
            call = functools.partial(compiled, case.x0, case.args)
            seconds = timing.interleave({"": call}, 5)[""]
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        rows.append([lanes, len(case.args[0]), 1e3 * seconds, megabytes])
    return report.table(["Lanes", "Residuals", "ms", "Temporary MB"], rows)


PARTS = {
    "nist": reference,
    "curves": raw_curves,
    "everyday": rough_starts,
    "batches": batches,
    "growth": growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    options.some = lambda items: items[:1] if options.short else items
    jax.config.update("jax_enable_x64", True)
    print(f"{report.setting()}.\n")
    for name in options.only:
        print(PARTS[name](options), flush=True)


if __name__ == "__main__":
    main()
