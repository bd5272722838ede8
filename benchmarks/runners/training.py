"""`adam_tbb` on Flax models, against tuned Adam and SGD and optimisers that need no rate."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tbb_jax
from benchmarks.measuring import report
from benchmarks.problems import networks
from benchmarks.runners import disturbed
from benchmarks.runners.minibatch import epochs

# Each takes a rate and the number of steps. The search for the rate starts at the power of ten.
TUNED = {
    "Adam": (lambda rate, _: optax.adam(rate), -2),
    "SGD": (lambda rate, _: optax.sgd(rate), 0),
    "Adam, cosine decay": (lambda rate, n: optax.adam(optax.cosine_decay_schedule(rate, n)), -2),
}
UNTUNED = {
    "prodigy": optax.contrib.prodigy,
    "dog": optax.contrib.dog,
    "schedule_free_adamw": optax.contrib.schedule_free_adamw,
}


def trainer(task: Any, make: Callable, steps: int) -> Callable:
    """(rate, seed, steps taken, scale of the loss) -> the training loss and the held-out loss."""
    inputs, targets = task.data()
    size = len(targets) * 4 // 5

    @jax.jit
    def train(rate: Any, params: Any, batches: jax.Array, taken: int, scale: float) -> jax.Array:
        optimizer = optax.with_extra_args_support(make(rate, steps))

        def step(k: jax.Array, carry: tuple) -> tuple:
            def loss(params: Any) -> jax.Array:
                return scale * task.loss(params, inputs[batches[k]], targets[batches[k]])

            params, state = carry
            value, grad = jax.value_and_grad(loss)(params)
            extra = {"value": value, "grad": grad, "value_fn": loss}
            updates, state = optimizer.update(grad, state, params, **extra)
            return optax.apply_updates(params, updates), state

        params, state = jax.lax.fori_loop(0, taken, step, (params, optimizer.init(params)))
        if isinstance(state, optax.contrib.ScheduleFreeState):
            return optax.contrib.schedule_free_eval_params(state, params)
        return params

    def run(rate: Any, seed: int, taken: int = steps, scale: float = 1.0) -> np.ndarray:
        params = task.init(jax.random.key(seed), inputs, targets)
        params = train(rate, params, epochs(size, task.batch, steps, seed), taken, scale)
        parts = (slice(size), slice(size, None))
        losses = [_compiled(task.loss)(params, inputs[part], targets[part]) for part in parts]
        return np.nan_to_num(jnp.stack(losses), nan=np.inf)

    return run


_compiled = functools.cache(jax.jit)


def tuned(run: Callable, seed: int, power: float) -> np.ndarray:
    """Walk along rates a third of a decade apart, until both neighbours train worse."""
    at = functools.cache(lambda place: run(10 ** (power + place / 3), seed))
    place = 0
    for _ in range(20):
        best = min((place, place - 1, place + 1), key=lambda place: at(place)[0])
        if best == place and at(place)[0] < 1e30:
            break
        place = best if best != place else place - 2
    return at(place)


def peers(task: Any, steps: int, seeds: int) -> dict[str, np.ndarray]:
    losses = {}
    for name, (make, power) in TUNED.items():
        run = trainer(task, make, steps)
        losses[name] = np.array([tuned(run, seed, power) for seed in range(seeds)])
    for name, make in UNTUNED.items():
        run = trainer(task, lambda *_, make=make: make(), steps)
        losses[name] = np.array([run(0.0, seed) for seed in range(seeds)])
    return losses


def ours(task: Any, steps: int, seeds: int) -> dict[str, np.ndarray]:
    run = trainer(task, lambda *_: tbb_jax.adam_tbb(), steps)
    plain = trainer(task, lambda *_: tbb_jax.stochastic_tbb(), steps)
    fewer = (steps - 10) * 8 // 9  # Its first ten steps take two gradients, and then every eighth.
    return {
        "adam_tbb": np.array([run(0.0, seed) for seed in range(seeds)]),
        "adam_tbb, equal gradients": np.array([run(0.0, seed, fewer) for seed in range(seeds)]),
        "stochastic_tbb": np.array([plain(0.0, seed) for seed in range(seeds)]),
    }


def ratios(losses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Over the losses of whichever of tuned Adam and SGD trained better, by the mean over seeds."""
    adam, sgd = losses["Adam"], losses["SGD"]
    best = np.where(adam[:, :1] <= sgd[:, :1], adam, sgd)
    return {name: np.exp(np.log(loss / best).mean(axis=0)) for name, loss in losses.items()}


def robustness(task: Any, steps: int) -> list:
    """The training loss over that of the start, after a quarter of the steps and after all."""
    cells = []
    for batch, scales in ((8, [1.0]), (512, [1.0]), (task.batch, [1.0, 1e-6, 1e6])):
        run = trainer(task._replace(batch=batch), lambda *_: tbb_jax.adam_tbb(), steps)
        for scale in scales:
            start, early, end = (run(0.0, 0, k, scale)[0] for k in (0, steps // 4, steps))
            cells.append(f"{early / start:.3f}, {end / start:.3f}")
    return [task.name, *cells]


def disturbances(seeds: int) -> str:
    rows = []
    for name, case in disturbed.cases(seeds).items():
        rows.append(
            [name, *disturbed.ratios([tbb_jax.adam_tbb(), tbb_jax.stochastic_tbb()], *case)]
        )
    return report.table(["Loss over tuned Adam's", "adam_tbb", "stochastic_tbb"], rows)


def _means(losses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.exp(np.log(loss).mean(axis=0)) for name, loss in losses.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--development", action="store_true", help="the tasks that set constants")
    parser.add_argument("--robustness", action="store_true", help="vary the batch and the scale")
    parser.add_argument("--disturbed", action="store_true", help="freezing, fine-tuning, outliers")
    parser.add_argument("--ours", action="store_true", help="only our own losses")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    tasks = networks.DEVELOPMENT if options.development else networks.HELD_OUT
    steps, seeds = options.steps, options.seeds
    if options.short:
        tasks, steps, seeds = tasks[-1:], 20, 1

    print(f"{steps} steps; {report.setting()}\n")
    if options.disturbed:
        print(disturbances(seeds))
        return
    if options.ours:
        print(table([t.name for t in tasks], [_means(ours(t, steps, seeds)) for t in tasks]))
        return
    if options.robustness:
        header = ["Task", "Batch 8", "Batch 512", "Usual", "Loss × 1e-6", "Loss × 1e6"]
        print(report.table(header, [robustness(task, steps) for task in tasks]))
        return
    found = [ratios(ours(task, steps, seeds) | peers(task, steps, seeds)) for task in tasks]
    print(table([task.name for task in tasks], found))


def table(names: list[str], found: list[dict[str, np.ndarray]]) -> str:
    rows = []
    for name in found[0]:
        pairs = [task[name] for task in found]
        pairs.append(np.exp(np.log(pairs).mean(axis=0)))
        rows.append([name, *(f"{train:.3f} / {held:.3f}" for train, held in pairs)])
    return report.table(["Training / held-out loss", *names, "Mean"], rows)


if __name__ == "__main__":
    main()
