"""Models of a few variables, to be solved by the thousand, and pytrees of many small leaves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measuring.timing import Case


def _weibull(logs: jax.Array, lifetimes: jax.Array) -> jax.Array:
    z = jnp.exp(logs[0]) * (jnp.log(lifetimes) - logs[1])
    return jnp.mean(jnp.exp(z) - z) - logs[0]


def _logistic(w: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + 5e-4 * w @ w


def _chained(x: jax.Array, shift: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (shift - x[:-1]) ** 2)


def batches(lanes: int) -> list[Case]:
    rng = np.random.default_rng(0)

    def logistic(n: int, rho: float) -> tuple:
        root = np.linalg.cholesky(rho ** np.abs(np.arange(n)[:, None] - np.arange(n)))
        features = rng.normal(size=(lanes, 100, n)) @ root.T
        scores = np.einsum("lij,lj->li", features, rng.normal(size=(lanes, n)) / n**0.5)
        signs = np.sign(scores + rng.logistic(size=scores.shape))
        return _logistic, np.zeros((lanes, n)), features, signs

    lifetimes = rng.uniform(1, 5, (lanes, 1)) * rng.weibull(1.5, (lanes, 50))
    starts, shifts = 0.5 * rng.normal(size=(lanes, 6)), rng.uniform(0.9, 1.1, lanes)
    parts = {
        "Weibull lifetimes, n = 2": (_weibull, np.zeros((lanes, 2)), lifetimes),
        "Logistic, n = 4": logistic(4, 0.0),
        "Correlated logistic, n = 16": logistic(16, 0.9),
        "Chained Rosenbrock, n = 6": (_chained, starts, shifts),
    }
    return [
        Case(name, fun, jnp.asarray(x0), tuple(map(jnp.asarray, args)), batched=True)
        for name, (fun, x0, *args) in parts.items()
    ]


def _network(layers: list[dict], inputs: jax.Array, targets: jax.Array) -> jax.Array:
    for layer in layers:
        inputs = inputs + jnp.tanh(inputs @ layer["w"] + layer["b"]) / 4
    decay = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(layers))
    return jnp.mean((inputs - targets) ** 2) + 1e-3 * decay


def _springs(beads: list[dict], rest: jax.Array) -> jax.Array:
    chain = [{"x": 0.0, "y": 0.0}, *beads, {"x": 20.0, "y": 0.0}]
    lengths = (jnp.hypot(a["x"] - b["x"], a["y"] - b["y"]) for a, b in itertools.pairwise(chain))
    return sum(10 * (length - rest) ** 2 for length in lengths) + sum(b["y"] for b in beads)


def trees() -> list[Case]:
    rng = np.random.default_rng(0)
    layers = [{"w": 0.3 * rng.normal(size=(6, 6)), "b": np.zeros(6)} for _ in range(12)]
    inputs = rng.normal(size=(64, 6))
    beads = [{"x": np.array(x), "y": np.array(-1.0)} for x in np.linspace(1, 19, 30)]
    parts = {
        "Twelve layers, 24 leaves": (_network, layers, (inputs, np.sin(inputs[:, ::-1]))),
        "Thirty beads, 60 scalars": (_springs, beads, (np.array(0.5),)),
    }
    return [
        Case(name, fun, *jax.tree.map(jnp.asarray, rest)) for name, (fun, *rest) in parts.items()
    ]
