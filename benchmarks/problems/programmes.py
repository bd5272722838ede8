"""Linear and quadratic programmes that are built around their answers, in any units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tbb_jax

KINDS = ("production", "linear", "degenerate", "quadratic", "signs as rows", "free")
STARTS = ("zero", "nudged", "far", "warm")
_N, _M = 5, 7


class Programme(NamedTuple):
    """Least ½x·Hx + q·x, with lower ≤ Ax ≤ upper and x ≥ floor. Each field has lanes."""

    H: Any
    q: Any
    A: Any
    lower: Any
    upper: Any
    floor: Any
    x0: Any
    multipliers: Any  # To start from.
    units: Any  # The true size of each variable,
    size: Any  # and that of f.
    least: Any


def _one(rng: np.random.Generator, kind: str) -> tuple:
    """H, q, A, limits, floor, and a point and multipliers that meet the optimality conditions."""
    x = rng.uniform(0.5, 2, _N) * (np.arange(_N) < rng.integers(2, _N + 1))
    A, floor = rng.normal(size=(_M, _N)), np.zeros(_N)
    if kind == "production":  # Zero is feasible.
        A = rng.uniform(0.1, 1, (_M, _N))
    curved, free = kind in ("quadratic", "signs as rows", "free"), np.count_nonzero(x)
    root = rng.normal(size=(_N, _N))
    H = curved * (root @ root.T / _N + 0.1 * np.eye(_N))
    active = np.arange(_M) < (rng.integers(0, free) if curved else free)
    multipliers, reduced = -1 * active * rng.uniform(0.5, 2, _M), (x == 0) * rng.uniform(0.5, 2, _N)
    upper, lower = A @ x + ~active * rng.uniform(0.5, 2, _M), np.full(_M, -np.inf)
    if kind == "degenerate":  # One more row is active with no multiplier, and one is repeated.
        upper[-2], A[-1], upper[-1] = A[-2] @ x, A[0], upper[0]
    if kind == "linear":
        lower[0] = upper[0]
    if kind in ("signs as rows", "free"):
        floor[:] = -np.inf
    if kind == "signs as rows":
        A[-3:], upper[-3:], multipliers[-3:] = -np.eye(_N)[-3:], 0, -reduced[-3:]
    q = A.T @ multipliers + np.isfinite(floor) * reduced - H @ x
    if kind == "infeasible":
        weights = rng.uniform(0.5, 2, _M - 1)
        A[-1], upper[-1] = -weights @ A[:-1], -weights @ upper[:-1] - rng.uniform(0.5, 2)
    if kind == "unbounded":
        ray = rng.uniform(0.5, 2, _N)
        A *= -np.sign(A @ ray)[:, None]
        A[0] -= A[0] @ ray / (ray @ ray) * ray * (rng.random() < 0.5)
        upper, q = A @ x + rng.uniform(0, 1, _M), q - (q @ ray + 3) / (ray @ ray) * ray
    return H, q, A, lower, upper, floor, x, multipliers


def programmes(
    kind: str, start: str, lanes: int, decades: float = 6, spread: float = 0
) -> Programme:
    """Rows and columns are in units over `decades`, and whole answers over `spread` more."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(lanes):
        H, q, A, lower, upper, floor, x, multipliers = _one(rng, kind)
        u, w, f = (10 ** (decades * rng.uniform(-0.5, 0.5, n)) for n in (_N, _M, ()))
        u *= 10 ** (spread * rng.uniform(-0.5, 0.5))
        x0 = {
            "zero": 0 * x,
            "nudged": np.full(_N, 10 ** rng.uniform(-8, -3)) * u.min(),
            "far": 100 * u * rng.uniform(0.1, 1, _N),
            "warm": u * x * (1 + 1e-3 * rng.normal(size=_N)),
        }[start]
        data = f * H / np.outer(u, u), f * q / u, w[:, None] * A / u, w * lower, w * upper
        first = (start == "warm") * f * multipliers / w
        rows.append((*data, floor, x0, first, u, f, f * (x @ H @ x / 2 + q @ x)))
    return Programme(*map(np.array, zip(*rows, strict=True)))


@jax.jit
@jax.vmap
def solve(p: Programme) -> tbb_jax.ConstrainedResult:
    return tbb_jax.minimize(
        lambda x: x @ (p.H @ x / 2 + p.q),
        p.x0,
        bounds=(p.floor, None),
        constraints=tbb_jax.Constraint(lambda x: jnp.dot(p.A, x), p.lower, p.upper),
        multipliers=p.multipliers,
        pairs="auto",
    )


def is_right(p: Programme, x: Any, share: float) -> np.ndarray:
    """Whether x is feasible and least, to this share of the true sizes."""
    x = np.asarray(x, float)
    c, scales = (np.einsum("lij,lj->li", *both) for both in ((p.A, x), (abs(p.A), p.units)))
    value = np.einsum("li,li->l", x, np.einsum("lij,lj->li", p.H, x) / 2 + p.q)
    holds = np.all(abs(c - np.clip(c, p.lower, p.upper)) <= share * scales, axis=1)
    return holds & (abs(value - p.least) <= share * (abs(p.least) + p.size))
