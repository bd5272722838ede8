"""Training as it really goes: with frozen or projected weights, bad batches or drift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

_rng = np.random.default_rng(0)
INPUTS = _rng.normal(size=(4096, 6)).astype(np.float32)
_CLEAN = np.sin(INPUTS[:, 0]) + INPUTS[:, 1] * INPUTS[:, 2] / 2 + np.abs(INPUTS[:, 3])
TARGETS = (_CLEAN + 0.1 * _rng.normal(size=4096)).astype(np.float32)
OTHER_TARGETS = TARGETS - _CLEAN + np.cos(INPUTS[:, 4]) + np.tanh(INPUTS[:, 0] * INPUTS[:, 5])
STEPS, BATCH = 600, 64


class Run(NamedTuple):
    """What disturbs a run. Each batch has a factor for its inputs and a weight for its loss."""

    factors: np.ndarray = np.ones(STEPS)
    weights: np.ndarray = np.ones(STEPS)
    stretch: float = 1.0  # Of the targets.
    drift: np.ndarray = np.zeros(STEPS)  # How far they have gone towards the other targets.


def drifting(drift: np.ndarray) -> Run:
    return Run(np.ones_like(drift), np.ones_like(drift), drift=drift)


def at_steps(steps: Any, value: float, length: int = STEPS) -> np.ndarray:
    return np.where(np.isin(np.arange(length), steps), value, 1.0)


def start(seed: int = 0) -> dict:
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(6, 32)) / 2.5, rng.normal(size=32) / 6
    return jax.tree.map(jnp.float32, {"w": first, "b": np.zeros(32), "v": second, "c": 0.0})


def loss(params: dict, inputs: Any, targets: Any, activation: Callable = jnp.tanh) -> jax.Array:
    outputs = activation(inputs @ params["w"] + params["b"]) @ params["v"] + params["c"]
    return jnp.mean((outputs - targets) ** 2)


def trainer(make: Callable[[Any], Any], activation: Callable = jnp.tanh) -> Callable:
    """(rate, parameters, run) -> the last parameters, and the loss on all data after each step."""

    @jax.jit
    def train(rate: Any, params: dict, run: Run) -> tuple[dict, jax.Array]:
        optimizer = optax.with_extra_args_support(make(rate))
        inputs, first = jnp.asarray(INPUTS), jnp.float32(run.stretch) * TARGETS
        batches = np.random.default_rng(1).integers(len(INPUTS), size=(len(run.drift), BATCH))

        def step(carry: tuple, batch: tuple) -> tuple:
            (params, state), (rows, factor, weight, drift) = carry, batch
            targets = first + drift * (jnp.float32(OTHER_TARGETS) - first)

            def value_fn(params: dict) -> jax.Array:
                return weight * loss(params, factor * inputs[rows], targets[rows], activation)

            updates, state = optimizer.update(
                jax.grad(value_fn)(params), state, params, value_fn=value_fn
            )
            params = optax.apply_updates(params, updates)
            return (params, state), loss(params, inputs[:1024], targets[:1024], activation)

        each = batches, *map(jnp.float32, (run.factors, run.weights, run.drift))
        (params, _), losses = jax.lax.scan(step, (params, optimizer.init(params)), each)
        return params, losses

    return train


def final(losses: jax.Array) -> float:
    return float(np.mean(losses[-20:]))


def mean_loss(train: Callable, rate: float, starts: list[dict], run: Run) -> float:
    return float(np.exp(np.mean([np.log(final(train(rate, p, run)[1])) for p in starts])))


def tuned_adam(wrap: Callable, starts: list[dict], run: Run, activation: Callable) -> float:
    train = trainer(lambda rate: wrap(optax.adam(rate)), activation)
    return min(mean_loss(train, rate, starts, run) for rate in np.geomspace(1e-4, 1, 13))


def trained(seeds: int) -> list[dict]:
    train = trainer(lambda rate: optax.adam(optax.cosine_decay_schedule(rate, STEPS)))
    return [train(0.01, train(0.05, start(s), Run())[0], Run())[0] for s in range(seeds)]


def _frozen(*names: str) -> Any:
    return optax.freeze({name: name in names for name in start()})


def _zeroed_rows() -> Any:
    return optax.stateless(lambda grads, _: grads | {"w": grads["w"].at[3:].set(0)})


def projected(projection: Callable, *args: Any) -> Any:
    """The link that keeps the parameters in a set."""

    def update(updates: dict, params: dict) -> dict:
        return optax.tree.sub(projection(optax.apply_updates(params, updates), *args), params)

    return optax.stateless(update)


def _box(width: float) -> Any:
    return projected(lambda params: optax.tree.clip(params, -width, width))


def cases(seeds: int) -> dict[str, tuple[Callable, list[dict], Run, Callable]]:
    """How the optimiser is wrapped, the starts, the disturbance and the activation."""

    def before(link: Any) -> Callable:
        return lambda optimizer: optax.chain(link, optimizer)

    def after(link: Any) -> Callable:
        return lambda optimizer: optax.chain(optimizer, link)

    starts = list(map(start, range(seeds)))
    ball, late = projected(optax.projections.projection_l2_ball, 3.0), np.arange(3000) >= 2500
    plain, tanh, relu = optax.chain, jnp.tanh, jax.nn.relu
    return {
        "undisturbed": (plain, starts, Run(), tanh),
        "a bias frozen before": (before(_frozen("c")), starts, Run(), tanh),
        "a layer frozen before": (before(_frozen("v", "c")), starts, Run(), tanh),
        "a bias frozen after": (after(_frozen("c")), starts, Run(), tanh),
        "a layer frozen after": (after(_frozen("v", "c")), starts, Run(), tanh),
        "rows zeroed by hand": (before(_zeroed_rows()), starts, Run(), tanh),
        "a box after": (after(_box(0.3)), starts, Run(), tanh),
        "a wider box after, with ReLUs": (after(_box(0.5)), starts, Run(), relu),
        "no negative weights": (after(optax.keep_params_nonnegative()), starts, Run(), tanh),
        "a ball after": (after(ball), starts, Run(), tanh),
        "clipping before": (before(optax.clip_by_global_norm(0.1)), starts, Run(), tanh),
        "clipping after": (after(optax.clip_by_global_norm(0.03)), starts, Run(), tanh),
        "targets that drift": (plain, starts, drifting(np.sin(np.arange(3000) / 400) ** 2), tanh),
        "new targets for the last sixth": (plain, starts, drifting(1.0 * late), tanh),
        "fine-tuning": (plain, trained(seeds), Run(stretch=1.02), tanh),
        "an outlier at step 0": (plain, starts, Run(at_steps(0, 255)), relu),
        "an outlier at step 16": (plain, starts, Run(at_steps(16, 255)), relu),
        "three empty batches": (plain, starts, Run(weights=at_steps([0, 1, 2], 0)), tanh),
    }


def ratios(
    optimizers: list, wrap: Callable, starts: list[dict], run: Run, activation: Callable
) -> list[float]:
    """The final losses, over that of Adam at its best constant rate."""
    trains = (trainer(lambda _, o=o: wrap(o), activation) for o in optimizers)
    adam = tuned_adam(wrap, starts, run, activation)
    return [mean_loss(train, 0.0, starts, run) / adam for train in trains]
