"""`solve_quadratic` beside conjugate gradients on the 59 SuiteSparse matrices, with b = A·1."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import tbb_jax
from benchmarks.measuring import report, timing
from tbb_jax import problems

TOL, MAX_STEPS = 1e-6, 50_000


class Run(NamedTuple):
    products: int
    seconds: float
    solved: bool


def scipy_cg(problem: problems.Quadratic, jacobi: bool, callback: Any = None) -> np.ndarray:
    A, b, x0 = problem.A, problem.b, problem.x0
    M = scipy.sparse.diags_array(1 / A.diagonal()) if jacobi else None
    atol = TOL * np.linalg.norm(A @ x0 - b)
    settings = {"rtol": 0, "atol": atol, "maxiter": MAX_STEPS, "M": M, "callback": callback}
    return scipy.sparse.linalg.cg(A, b, x0, **settings)[0]


def cg_products(problem: problems.Quadratic, jacobi: bool) -> int:
    iterates: list[None] = []
    scipy_cg(problem, jacobi, lambda _: iterates.append(None))
    return len(iterates) + 1


@jax.jit
def jax_cg(A: BCOO, b: jax.Array, x0: jax.Array) -> jax.Array:
    atol = TOL * jnp.linalg.norm(A @ x0 - b)
    return jax.scipy.sparse.linalg.cg(lambda x: A @ x, b, x0, tol=0, atol=atol, maxiter=MAX_STEPS)[
        0
    ]


def run_all(problem: problems.Quadratic, rounds: int) -> dict[str, Run]:
    """Ours is called as users call it: not jitted, so each call checks and lays out the matrix."""
    A, b, x0 = problem.A, problem.b, problem.x0
    ours = functools.partial(tbb_jax.solve_quadratic, A, b, x0)
    calls: dict[str, Callable[[], Any]] = {
        "tbb_jax": ours,
        "tbb_jax, Jacobi": functools.partial(ours, preconditioner="jacobi"),
        "SciPy CG": functools.partial(scipy_cg, problem, False),
        "SciPy CG, Jacobi": functools.partial(scipy_cg, problem, True),
        "JAX CG": functools.partial(jax_cg, BCOO.from_scipy_sparse(A), *map(jnp.array, (b, x0))),
    }
    outputs = {name: call() for name, call in calls.items()}
    # Compiled whole, with the matrix as a constant, a solve is nothing but its steps.
    steps_only = jax.jit(functools.partial(tbb_jax.solve_quadratic, A))
    calls["tbb_jax, jitted"] = functools.partial(steps_only, *map(jnp.array, (b, x0)))
    outputs["tbb_jax, jitted"] = calls["tbb_jax, jitted"]()
    seconds, runs = timing.interleave(calls, rounds), {}
    for name, output in outputs.items():
        if isinstance(output, tbb_jax.Result):
            x, products = output.x, int(output.num_evaluations)
        else:  # JAX does not count, but it runs the same recurrence.
            x, products = output, cg_products(problem, "Jacobi" in name)
        solved = np.linalg.norm(A @ np.asarray(x) - b) <= 1.05 * TOL * np.linalg.norm(A @ x0 - b)
        runs[name] = Run(products, seconds[name], bool(solved))
    return runs


def summarise(matrices: list[problems.Quadratic], rounds: int) -> str:
    results = []
    for problem in matrices:
        results.append(run_all(problem, rounds))
        jax.clear_caches()
    rows = []
    for name in sorted(results[0], key=lambda name: not name.startswith("tbb_jax")):
        pairs = [(runs[name], runs["SciPy CG"]) for runs in results]
        products = np.array([run.products / cg.products for run, cg in pairs])
        times = np.array([run.seconds / cg.seconds for run, cg in pairs])
        means = map(report.geometric_mean, (products, times, times / products))
        rows.append((name, sum(run.solved for run, _ in pairs), *means, max(times / products)))
    header = [f"Over SciPy's CG, {len(matrices)} matrices", "Solved", "Products", "Time"]
    return report.table([*header, "Time per product", "Worst"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where the matrices are; without it they are downloaded")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.short:
        matrices = [problems.from_matrix(problems.qp("qp1", n=50).A)]
    else:
        matrices = [problems.suitesparse(name, options.folder) for name in problems.SUITESPARSE]
    print(f"{report.setting()}\n\n{summarise(matrices, rounds=2)}")


if __name__ == "__main__":
    main()
