"""`auto_adam` and `adam_tbb` on minibatches, against tuned Adam and rate-free optimisers."""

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
from benchmarks.problems import networks, training_tasks
from benchmarks.runners import disturbed, step_cost
from benchmarks.runners.minibatch import epochs
from benchmarks.solvers.optimisers import RATE_FREE, TUNED, best_rate, cosine

OURS = {
    "auto_adam": lambda *_: tbb_jax.auto_adam(),
    "adam_tbb": lambda *_: tbb_jax.adam_tbb(),
    "stochastic_tbb": lambda *_: tbb_jax.stochastic_tbb(),
}


def with_replacement(size: int, batch: int, steps: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(size, size=(steps, batch))


def trainer(task: Any, make: Callable, steps: int, draw: Callable = epochs) -> Callable:
    """(rate, seed) -> the training loss and the held-out loss."""
    inputs, targets = task.data()
    size = len(targets) * 4 // 5

    @jax.jit
    def train(rate: Any, params: Any, batches: jax.Array) -> jax.Array:
        optimizer = optax.with_extra_args_support(make(rate, steps))

        def step(carry: tuple, rows: jax.Array) -> tuple:
            def loss(params: Any) -> jax.Array:
                return task.loss(params, inputs[rows], targets[rows])

            params, state = carry
            value, grad = jax.value_and_grad(loss)(params)
            extra = {"value": value, "grad": grad, "value_fn": loss}
            updates, state = optimizer.update(grad, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        if isinstance(state, optax.contrib.ScheduleFreeState):
            return optax.contrib.schedule_free_eval_params(state, params)
        return params

    @functools.cache
    def run(rate: float, seed: int) -> np.ndarray:
        params = task.init(jax.random.key(seed), inputs, targets)
        params = train(rate, params, draw(size, task.batch, steps, seed))
        parts = (slice(size), slice(size, None))
        losses = [_compiled(task.loss)(params, inputs[part], targets[part]) for part in parts]
        return np.nan_to_num(jnp.stack(losses), nan=np.inf)

    return run


_compiled = functools.cache(jax.jit)


def tuned(run: Callable, seed: int, power: float) -> np.ndarray:
    """The losses at the rate that trains best with this seed."""
    return run(best_rate(lambda rate: run(rate, seed)[0], power), seed)


def compare(tasks: list, untuned: dict, steps: int, seeds: int, draw: Callable) -> dict:
    """Each optimiser's losses over tuned Adam's, in an array of tasks by (training, held-out)."""

    def mean(run: Callable[[int], np.ndarray]) -> np.ndarray:
        return np.exp(np.log([run(seed) for seed in range(seeds)]).mean(axis=0))

    losses: dict[str, list] = {name: [] for name in untuned | TUNED}
    constant_rates = []
    for task in tasks:
        for name, make in untuned.items():
            run = trainer(task, make, steps, draw)
            losses[name].append(mean(functools.partial(run, 0.0)))
        for name, (make, power) in TUNED.items():
            run = trainer(task, make, steps, draw)
            losses[name].append(mean(functools.partial(tuned, run, power=power)))
            constant_rates += [run] * (name == "Adam")
        jax.clear_caches()  # A process may hold only so many compiled programs.

    def at_one_rate(rate: float) -> np.ndarray:
        return np.array([mean(functools.partial(run, rate)) for run in constant_rates])

    rate = best_rate(lambda rate: np.log(at_one_rate(rate)[:, 0]).mean(), -2)
    losses[f"Adam at {rate:.1e} on all"] = at_one_rate(rate)
    return {name: np.array(each) / losses["Adam"] for name, each in losses.items()}


def table(tasks: list, ratios: dict[str, np.ndarray]) -> str:
    rows = []
    for name, each in ratios.items():
        training, held_out = (f"{report.geometric_mean(column):.3f}" for column in each.T)
        by_task = each[:, 0].tolist()
        rows.append([name, training, max(by_task), held_out, *by_task])
    header = ["Over tuned Adam's", "Training loss", "At worst", "Held-out loss"]
    return report.table(header + [task.name for task in tasks], rows)


def schedules(task: Any, steps: int, seeds: int) -> str:
    """The training loss, with a schedule that multiplies our steps."""
    factors = {
        "None": optax.constant_schedule(1.0),
        "A linear decay over the last fifth": optax.linear_schedule(
            1.0, 0.0, steps // 5, steps - steps // 5
        ),
        "A cosine": optax.cosine_decay_schedule(1.0, steps),
        "A warm-up over a tenth": optax.linear_schedule(0.0, 1.0, steps // 10),
        "That warm-up and a cosine": cosine(1.0, steps),
    }

    def loss(make: Callable, factor: optax.Schedule) -> str:
        chain = optax.chain(make(), optax.scale_by_schedule(factor))
        run = trainer(task, lambda *_: chain, steps)
        return f"{report.geometric_mean(run(0.0, seed)[0] for seed in range(seeds)):.3f}"

    rows = [[name, *(loss(make, f) for make in OURS.values())] for name, f in factors.items()]
    return report.table([task.name, *OURS], rows)


def disturbances(seeds: int) -> str:
    optimizers = [make() for make in OURS.values()]
    cases = disturbed.cases(seeds)
    rows = [[name, *disturbed.ratios(optimizers, *case)] for name, case in cases.items()]
    return report.table(["Loss over tuned Adam's", *OURS], rows)


def fine_tune(options: argparse.Namespace) -> None:
    from benchmarks.problems import minilm  # Only this needs the Hugging Face packages.
    from benchmarks.runners import fine_tuning

    task = minilm.DEVELOPMENT if options.development else minilm.HELD_OUT
    lora = options.fine_tuning == "lora"
    print(fine_tuning.table(task, lora, options.steps or 500, options.seeds or 5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, help="1,000 by default, and 500 in fine-tuning")
    parser.add_argument("--seeds", type=int, help="3 by default, and 5 in fine-tuning")
    parser.add_argument("--batch", type=int, help="in place of each task's own size")
    parser.add_argument("--replacement", action="store_true", help="in place of shuffled epochs")
    parser.add_argument("--development", action="store_true", help="the tasks that set constants")
    parser.add_argument("--ours", action="store_true", help="leave out the rate-free peers")
    parser.add_argument("--fine-tuning", choices=["full", "lora"], help="downloads 90 MB")
    parser.add_argument("--disturbed", action="store_true", help="freezing, boxes, drift, outliers")
    parser.add_argument("--schedules", action="store_true", help="a schedule after our optimisers")
    parser.add_argument("--cost", action="store_true", help="the time of a step, and to compile it")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    steps, seeds = options.steps or 1000, options.seeds or 3
    tasks = networks.HELD_OUT + training_tasks.HELD_OUT
    if options.development:
        tasks = networks.DEVELOPMENT + training_tasks.DEVELOPMENT
    if options.short:
        tasks, steps, seeds = tasks[-1:], 20, 1

    print(f"{report.setting()}\n")
    if options.fine_tuning:
        fine_tune(options)
    elif options.disturbed:
        print(disturbances(seeds))
    elif options.schedules:
        print(schedules(tasks[0], steps, seeds))
    elif options.cost:
        print(step_cost.table(rounds=20))
    else:
        tasks = [task._replace(batch=options.batch or task.batch) for task in tasks]
        untuned = OURS if options.ours else OURS | RATE_FREE
        draw = with_replacement if options.replacement else epochs
        print(table(tasks, compare(tasks, untuned, steps, seeds, draw)))


if __name__ == "__main__":
    main()
