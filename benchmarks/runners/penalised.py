"""L1 problems, beside JAXopt, FISTA with restarts and scikit-learn's coordinate descent.

All stop once the least subgradient is 1e-6 of that at zero, which is checked from the returned x.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems.applied import correlated

TOL, MAX_STEPS = 1e-6, 50_000


def squares(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((X @ w - y) ** 2) / 2


def logistic(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jax.nn.softplus(-y * (X @ w)).mean()


class Lasso(NamedTuple):
    name: str
    fun: Callable
    X: jax.Array
    y: jax.Array
    weight: float

    def residual(self, w: jax.Array, grad: jax.Array) -> jax.Array:
        at_zero = jnp.maximum(jnp.abs(grad) - self.weight, 0)
        return jnp.linalg.norm(jnp.where(w == 0, at_zero, grad + self.weight * jnp.sign(w)))

    def residual_at(self, w: jax.Array) -> jax.Array:
        return self.residual(w, jax.grad(self.fun)(w, self.X, self.y))

    @property
    def start(self) -> jax.Array:
        return jnp.zeros(self.X.shape[1])


def problems() -> list[Lasso]:
    rng, found = np.random.default_rng(0), []

    def add(name: str, fun: Callable, X: np.ndarray, y: np.ndarray, share: float) -> None:
        greatest = np.abs(X.T @ y).max() / len(y) / (2 if fun is logistic else 1)
        found.append(Lasso(name, fun, jnp.asarray(X), jnp.asarray(y), share * greatest))

    for fun, rows, columns, rho, share in [
        (squares, 500, 100, 0.5, 0.01),
        (squares, 200, 1000, 0.0, 0.05),
        (squares, 1000, 300, 0.95, 0.01),
        (squares, 100, 500, 0.8, 0.02),
        (logistic, 1000, 100, 0.8, 0.02),
        (logistic, 150, 600, 0.3, 0.1),
    ]:
        X = correlated(rng, rows, columns, rho)
        y = X @ (rng.normal(size=columns) * (rng.random(columns) < 20 / columns)) + rng.normal(
            size=rows
        )
        add(
            f"{fun.__name__}, {rows} × {columns}",
            fun,
            X,
            y if fun is squares else np.sign(y),
            share,
        )
    add("diabetes", squares, *map(scale, datasets.load_diabetes(return_X_y=True)), 0.005)
    X, y = datasets.load_breast_cancer(return_X_y=True)
    add("breast cancer", logistic, scale(X), 2.0 * y - 1, 0.02)
    X, y = datasets.load_digits(return_X_y=True)
    add("digits, odd or even", logistic, scale(X), 2.0 * (y % 2) - 1, 0.02)
    return found


def ours(p: Lasso, goal: jax.Array) -> tuple:
    options = {"penalty": tbb_jax.penalties.l1(p.weight), "tol": TOL, "xtol": np.inf}
    result = tbb_jax.minimize(p.fun, p.start, (p.X, p.y), pairs="auto", **options)
    return result.x, result.num_evaluations


def jaxopt_proximal(p: Lasso, goal: jax.Array, steps: int | None = None) -> tuple:
    """One gradient a step. Given the steps that it needs, it pays nothing for our test."""
    with warnings.catch_warnings(action="ignore"):  # It warns that it is not maintained.
        import jaxopt

    solver = jaxopt.ProximalGradient(p.fun, jaxopt.prox.prox_lasso)

    def unfinished(carry: tuple) -> jax.Array:
        w, state = carry
        if steps is None:
            return (p.residual_at(w) > goal) & (state.iter_num < MAX_STEPS)
        return state.iter_num < steps

    first = p.start, solver.init_state(p.start, p.weight, p.X, p.y)
    step = lambda carry: tuple(solver.update(*carry, p.weight, p.X, p.y))  # noqa: E731
    w, state = jax.lax.while_loop(unfinished, step, first)
    return w, state.iter_num


def restarted_fista(p: Lasso, goal: jax.Array, steps: int | None = None) -> tuple:
    """With a backtracking step that may grow, and the restart of O'Donoghue and Candès."""

    def step(carry: tuple) -> tuple:
        w, ahead, t, size, count = carry
        value, grad = jax.value_and_grad(p.fun)(ahead, p.X, p.y)

        def trial(size: jax.Array) -> jax.Array:
            z = ahead - size * grad
            return z - jnp.clip(z, -size * p.weight, size * p.weight)

        def too_long(size: jax.Array) -> jax.Array:
            s = trial(size) - ahead
            return p.fun(ahead + s, p.X, p.y) > value * (1 + 1e-15) + grad @ s + s @ s / (2 * size)

        size = jax.lax.while_loop(too_long, lambda size: size / 2, 1.1 * size)
        new = trial(size)
        t = jnp.where((ahead - new) @ (new - w) > 0, 1.0, t)
        new_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return new, new + (t - 1) / new_t * (new - w), new_t, size, count + 1

    def unfinished(carry: tuple) -> jax.Array:
        if steps is None:
            return (p.residual_at(carry[0]) > goal) & (carry[-1] < MAX_STEPS)
        return carry[-1] < steps

    w, *_, count = jax.lax.while_loop(unfinished, step, (p.start, p.start, 1.0, 1.0, 0))
    return w, count


def coordinate_descent(p: Lasso, goal: float) -> Callable | None:
    """scikit-learn's `Lasso`, at the loosest of its own tolerances that reaches the goal."""
    X, y = np.asfortranarray(p.X), np.asarray(p.y)
    for tol in np.logspace(-4, -12, 17) if p.fun is squares else ():
        model = linear_model.Lasso(p.weight, fit_intercept=False, tol=tol, max_iter=10**6)
        model.set_params(precompute=len(X) > X.shape[1])
        if p.residual_at(model.fit(X, y).coef_) <= goal:
            return lambda: model.fit(X, y).coef_
    return None


def _compiled(solver: Callable, p: Lasso, goal: Any, **options: Any) -> Callable:
    solve = jax.jit(lambda X, y: solver(p._replace(X=X, y=y), goal, **options))
    return functools.partial(solve, p.X, p.y)


def row(p: Lasso, rounds: int) -> list:
    goal = TOL * p.residual_at(p.start)
    calls = {"ours": _compiled(ours, p, goal)}
    for name, solver in (("JAXopt", jaxopt_proximal), ("FISTA", restarted_fista)):
        calls[name] = _compiled(solver, p, goal, steps=int(_compiled(solver, p, goal)()[1]))
    counts = {}
    for name, call in calls.items():
        w, count = call()
        counts[name] = float(count) if p.residual_at(w) <= 1.05 * goal else math.nan
    if fit := coordinate_descent(p, goal):
        calls["sklearn"] = fit
    seconds = timing.interleave(calls, rounds)
    gradients = [counts[name] / counts["ours"] for name in ("JAXopt", "FISTA")]
    times = [
        seconds.get(name, math.nan) / seconds["ours"] for name in ("JAXopt", "FISTA", "sklearn")
    ]
    return [p.name, counts["ours"], 1e3 * seconds["ours"], *gradients, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    short = parser.parse_args().short
    jax.config.update("jax_enable_x64", True)
    rows = [row(p, 1 if short else 5) for p in problems()[: 1 if short else None]]
    columns = np.transpose([cells[1:] for cells in rows])
    rows.append(["**Mean**", *(report.geometric_mean(c[~np.isnan(c)]) for c in columns)])
    print(f"{report.setting()}. The peers' figures are over ours.\n")
    gradients, times = ["JAXopt gradients", "FISTA"], ["JAXopt time", "FISTA", "scikit-learn"]
    print(report.table(["Problem", "Our gradients", "Our ms", *gradients, *times], rows))


if __name__ == "__main__":
    main()
