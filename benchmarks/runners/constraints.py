"""General constraints, beside SciPy's SLSQP and trust-constr with compiled derivatives.

An answer is right if it breaks no constraint by more than 1e-5 of its scale, and SLSQP cannot
lower f from there by 1e-4 of itself. Float32 is allowed ten times as much. Among the classics,
whose minimum may be zero, f counts as at least 1e-3.
"""

import argparse
import functools
import importlib.util
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems import constrained, hock_schittkowski
from benchmarks.problems.constrained import Problem


def ours(problem: Problem, *args: Any) -> tbb_jax.ConstrainedResult:
    limits = tbb_jax.Constraint(problem.constraint, problem.lower, problem.upper)
    options = {"bounds": problem.bounds, "constraints": limits, "pairs": "auto"}
    return tbb_jax.minimize(problem.fun, problem.x0.copy(), args, **options)


@functools.cache
def _compiled(fun: Callable, constraint: Callable) -> Callable:
    def everything(*given: Any) -> tuple:
        return *jax.value_and_grad(fun)(*given), constraint(*given), jax.jacfwd(constraint)(*given)

    return jax.jit(everything)


def slsqp(problem: Problem, x0: Any, args: tuple = (), scaled: bool = False, **options: Any) -> Any:
    """One compiled call a point. If `scaled`, x, f and c are in units of their sizes at x0."""
    lower, upper, x0 = problem.lower, problem.upper, np.asarray(x0, float)
    everything, args = _compiled(problem.fun, problem.constraint), jax.device_put(args)
    unit, f_unit, c_unit = np.ones_like(x0), 1.0, 1.0
    if scaled:
        unit = np.full_like(x0, np.abs(x0).max() or 1)
        _, grad, _, jacobian = jax.device_get(everything(x0, *args))
        f_unit, c_unit = (_or_one(np.linalg.norm(d * unit, axis=-1)) for d in (grad, jacobian))

    @functools.lru_cache(maxsize=1)
    def at(key: bytes) -> tuple:
        f, grad, c, jacobian = map(np.asarray, everything(unit * np.frombuffer(key), *args))
        return f / f_unit, grad * unit / f_unit, c, jacobian * unit

    def rows(kind: str, chosen: np.ndarray, sign: float, limit: np.ndarray) -> dict:
        factor = sign / np.broadcast_to(c_unit, chosen.shape)[chosen]
        return {
            "type": kind,
            "fun": lambda v: factor * (at(v.tobytes())[2] - limit)[chosen],
            "jac": lambda v: factor[:, None] * at(v.tobytes())[3][chosen],
        }

    kinds = [("eq", lower == upper, 1, lower)]
    kinds += [
        ("ineq", (lower < upper) & np.isfinite(e), s, e) for s, e in ((1, lower), (-1, upper))
    ]
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            lambda v: at(v.tobytes())[:2],
            x0 / unit,
            jac=True,
            method="SLSQP",
            bounds=problem.bounds and scipy.optimize.Bounds(*(e / unit for e in problem.bounds)),
            constraints=[rows(*kind) for kind in kinds if kind[1].any()],
            options={"maxiter": 1000} | options,
        )
    result.x = unit * result.x
    return result


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)


def _examine(problem: Problem, x: Any, args: tuple, share: float) -> tuple[float, bool]:
    """f, and whether the constraints hold to within this share of their scales."""
    x = np.asarray(x, float)
    f, _, c, jacobian = jax.device_get(_compiled(problem.fun, problem.constraint)(x, *args))
    scales = _or_one(
        np.linalg.norm(np.nan_to_num(jacobian), axis=1) * np.abs([x, problem.x0]).max()
    )
    return f, np.all(np.abs(c - np.clip(c, problem.lower, problem.upper)) <= share * scales)


def _polished(problem: Problem, x: Any, args: tuple, scaled: bool = True) -> float:
    """The value that SLSQP reaches from x, or infinity if it leaves the constraints."""
    end = slsqp(problem, x, args, scaled, ftol=1e-12, maxiter=50).x
    value, holds = _examine(problem, end, args, 1e-9)
    return value if holds else np.inf


def classics(short: bool) -> str:
    found: dict[str, list] = {"tbb_jax": [], "SLSQP": []}
    for problem in [] if short else hock_schittkowski.problems():
        for name, run in zip(found, (ours(problem), slsqp(problem, problem.x0)), strict=True):
            value, holds = _examine(problem, run.x, (), 1e-5)
            least = min(_polished(problem, run.x, (), scaled) for scaled in (False, True))
            right = bool(run.success) and holds and value - least <= 1e-4 * max(abs(value), 1e-3)
            cost = int(run.nfev if name == "SLSQP" else run.num_evaluations)
            found[name].append((problem.name, bool(run.success), holds, right, cost))
        jax.clear_caches()
    rows = []
    for name, runs in found.items() if not short else ():
        names, success, feasible, right, costs = map(np.array, zip(*runs, strict=True))
        counts = (
            f"{right.sum()} of {len(runs)}",
            (success & ~feasible).sum(),
            (success & ~right).sum(),
        )
        rows.append([name, *counts, report.geometric_mean(costs[right]), " ".join(names[~right])])
    header = ["Right", "Infeasible successes", "All wrong successes", "Evaluations", "Missed"]
    return report.table(["Hock and Schittkowski", *header], rows)


def _slsqp_jax(problem: Problem, *args: Any) -> SimpleNamespace:
    import optimistix
    import slsqp_jax

    lower, upper, equal = problem.lower, problem.upper, problem.lower == problem.upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal

    def inequalities(x: jax.Array, args: tuple) -> jax.Array:
        c = problem.constraint(x, *args)
        return jax.numpy.r_[c[above] - lower[above], upper[below] - c[below]]

    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda x, args: problem.constraint(x, *args)[equal] - lower[equal],
        ineq_constraint_fn=inequalities,
        n_eq_constraints=int(equal.sum()),
        n_ineq_constraints=int(above.sum() + below.sum()),
        bounds=problem.bounds and np.tile(problem.bounds, (len(problem.x0), 1)),
    )
    found = optimistix.minimise(
        lambda x, args: (problem.fun(x, *args), None),
        solver,
        problem.x0,
        args,
        has_aux=True,
        max_steps=100,
        throw=False,
    )
    return SimpleNamespace(x=found.value, success=found.result == optimistix.RESULTS.successful)


def _in_one_call(solver: Callable, problem: Problem) -> tuple[float, float, Any]:
    """The seconds of a later call and of the first, and each lane's x and success."""

    def solve(*args: Any) -> tuple:
        run = solver(problem, *args)
        return run.x, run.success

    call = functools.partial(jax.jit(jax.vmap(solve)), *jax.device_put(problem.args))
    first, runs = jax.device_get(timing.timed(call))
    return timing.interleave({"": call}, 3)[""], first, list(zip(*runs, strict=True))


def _batch(build: Callable, count: int) -> list:
    problem = build(count)
    lanes = list(zip(*problem.args, strict=True))
    seconds, first, runs = _in_one_call(ours, problem)
    known = [_polished(problem, x, args) for (x, _), args in zip(runs, lanes, strict=True)]

    def is_right(run: tuple, args: tuple, least: float, slack: float) -> bool:
        value, holds = _examine(problem, run[0], args, 1e-5 * slack)
        enough = value - 1e-4 * slack * abs(value)
        return run[1] and holds and (enough <= least or enough <= _polished(problem, run[0], args))

    def cell(seconds: float, runs: list, slack: float = 1) -> str:
        right = sum(is_right(*lane, slack) for lane in zip(runs, lanes, known, strict=True))
        return f"{1e3 * seconds:.0f} ({count - right})"

    def loop(**options: Any) -> str:
        seconds, runs = timing.timed(
            lambda: [slsqp(problem, problem.x0, a, **options) for a in lanes]
        )
        return cell(seconds, [(run.x, run.success) for run in runs])

    with jax.enable_x64(False):
        single = _in_one_call(ours, build(count))
    cells = [cell(seconds, runs), cell(*single[::2], 10), loop(), loop(scaled=True, ftol=1e-9)]
    return [problem.name, len(problem.x0), len(problem.lower), *cells, first]


def batches(short: bool) -> str:
    rows = [
        _batch(build, 4 if short else 256) for build in constrained.BATCHES[: 1 if short else None]
    ]
    solvers = ["Ours", "In float32", "SLSQP", "SLSQP, scaled by hand"]
    return report.table(["Milliseconds (lanes missed)", "n", "m", *solvers, "First call, s"], rows)


def other_jax_solver(short: bool) -> str:
    """It takes so long that it gets eight lanes of two batches."""
    if short or importlib.util.find_spec("slsqp_jax") is None:
        return "slsqp-jax is left out.\n"
    rows = []
    for problem in (constrained.portfolio(8), constrained.path(8)):
        seconds, first, runs = _in_one_call(_slsqp_jax, problem)
        rows.append([problem.name, 1e3 * seconds / 8, first, sum(not ok for _, ok in runs)])
    return report.table(["slsqp-jax", "ms a lane", "First call, s", "Failed"], rows)


def trust_constr(problem: Problem, side: int) -> Any:
    """With exact products with the Hessians, and a sparse Jacobian from three coloured products."""
    fun, c = problem.fun, problem.constraint
    across, along = np.divmod(np.arange(side**2), side)
    colours = (across + 2 * along) % 3
    rows = np.r_[[(across + i) * (side + 1) + along + j for i, j in ((1, 1), (0, 1), (1, 0))]]
    columns, seeds = np.tile(np.arange(side**2), 3), np.eye(3)[:, colours]
    products = jax.jit(lambda x: jax.vmap(lambda s: jax.jvp(c, (x,), (s,))[1])(seeds))
    f_times = jax.jit(lambda x, p: jax.jvp(jax.grad(fun), (x,), (p,))[1])
    c_times = jax.jit(lambda x, w, p: jax.jvp(jax.grad(lambda x: w @ c(x)), (x,), (p,))[1])

    def jacobian(x: np.ndarray) -> scipy.sparse.csr_array:
        entries = np.asarray(products(x))[colours[columns], rows.ravel()]
        return scipy.sparse.csr_array(
            (entries, (rows.ravel(), columns)), (len(problem.lower), len(x))
        )

    def hessian(x: np.ndarray, w: np.ndarray) -> Any:
        times = lambda p: np.asarray(c_times(x, w, np.asarray(p, float)))  # noqa: E731
        return scipy.sparse.linalg.LinearOperator((len(x),) * 2, times, dtype=float)

    limits = problem.lower, problem.upper, jacobian, hessian
    return scipy.optimize.minimize(
        lambda x: jax.device_get(timing.compiled_gradient(fun)(x)),
        problem.x0,
        jac=True,
        hessp=lambda x, p: np.asarray(f_times(x, np.asarray(p, float))),
        method="trust-constr",
        constraints=scipy.optimize.NonlinearConstraint(jax.jit(c), *limits),
    )


def large(short: bool) -> str:
    rows, problem = [], constrained.membrane(side := 4 if short else 50)
    (solve := jax.jit(lambda: ours(problem)))()
    calls = {"tbb_jax": solve, "trust-constr": lambda: trust_constr(problem, side)}
    for name, call in calls.items():
        seconds, run = timing.timed(call)
        excess = max(float((problem.constraint(run.x) - problem.upper).max()), 0)
        rows.append(
            [name, bool(run.success), seconds, f"{problem.fun(run.x):.8f}", f"{excess:.0e}"]
        )
    title = f"{len(problem.x0)} variables, {len(problem.lower)} constraints"
    return report.table([title, "Success", "Seconds", "f", "Violation"], rows)


PARTS = {"classics": classics, "batches": batches, "large": large, "slsqp-jax": other_jax_solver}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    np.seterr(all="ignore")  # A run that fails may end anywhere.
    jax.config.update("jax_enable_x64", True)
    print(f"{report.setting()}.\n")
    for name in options.only:
        print(PARTS[name](options.short), flush=True)


if __name__ == "__main__":
    main()
