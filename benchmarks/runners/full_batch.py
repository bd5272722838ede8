"""Where `tbb()` ends with no search: on the applied set, the gallery and raw covariates."""

import argparse
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import tbb_jax
from benchmarks.measuring import report
from benchmarks.measuring.timing import Case
from benchmarks.problems import applied, cases


def _poisson(w, X, y):
    return jnp.mean(jnp.exp(X @ w) - y * (X @ w))


def _logistic(w, X, y):
    return jnp.mean(jax.nn.softplus((1 - 2 * y) * (X @ w))) + 1e-3 * w @ w


def raw_covariates() -> Iterator[Case]:
    def case(fun, X, y):
        X = np.c_[X, np.ones(len(X))]
        return Case("raw", fun, jnp.zeros(X.shape[1]), (jnp.asarray(X), jnp.asarray(1.0 * y)))

    rng = np.random.default_rng(0)
    for oldest in (80, 160, 1000):
        age = rng.uniform(18, oldest, 500)
        yield case(_poisson, age, rng.poisson(np.exp(0.5 + 2 * age / oldest)))
    yield case(_poisson, *datasets.load_diabetes(return_X_y=True, scaled=False))
    yield case(_poisson, *datasets.load_wine(return_X_y=True))
    yield case(_logistic, *datasets.load_breast_cancer(return_X_y=True))


def outcomes(case: Case, factors: tuple[int, ...], steps: int) -> list[tuple]:
    """From each multiple of x0: whether it ends at NaN, ends above its start, and converges."""
    optimizer = tbb_jax.tbb()

    @jax.jit
    def run(x0: jax.Array, args: tuple) -> tuple:
        def step(carry: tuple, _: None) -> tuple:
            x, state = carry
            grad = jax.grad(case.fun)(x, *args)
            update, state = optimizer.update(grad, state, x)
            return (x + update, state), jnp.linalg.norm(grad)

        (x, _), norms = jax.lax.scan(step, (x0, optimizer.init(x0)), length=steps)
        last, first = case.fun(x, *args), case.fun(x0, *args)
        return jnp.isnan(last), last > first, jnp.nanmin(norms) <= 1e-4 * norms[0]

    return [run(factor * case.x0, case.args) for factor in factors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    count, rows = 1 if parser.parse_args().short else None, []
    for double in (False, True)[:count]:
        jax.config.update("jax_enable_x64", double)
        for name, group, factors in (
            ("Applied", map(applied.case, (applied.DEVELOPMENT + applied.HELD_OUT)[:count]), (1,)),
            ("Gallery", cases.gallery(100)[:count], (1, 5, 10)),
            ("Raw covariates", list(raw_covariates())[:count], (1,)),
        ):
            runs = [run for case in group for run in outcomes(case, factors, 2000)]
            rows.append([name, "float64" if double else "float32", len(runs), *np.sum(runs, 0)])
    print(report.table(["Set", "Precision", "Runs", "NaN", "Above the start", "Converged"], rows))


if __name__ == "__main__":
    main()
