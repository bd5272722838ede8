"""`stochastic_tbb` with its defaults against SGD and Adam, each tuned on every task."""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tbb_jax
from benchmarks.measuring import report
from benchmarks.problems.training_tasks import DEVELOPMENT, HELD_OUT, Task

RATES = np.logspace(-4, 1, 11)


def epochs(size: int, batch: int, steps: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(size) for _ in range(steps * batch // size + 1)])
    return order[: steps * batch].reshape(steps, batch)


def trainer(task: Task, make: Callable[[jax.Array], optax.GradientTransformation]) -> Callable:
    """(rate, parameters, batches) -> the loss on all the data, halfway and at the end."""
    inputs, targets = task.data()

    @jax.jit
    def train(rate: jax.Array, params: list, batches: jax.Array) -> jax.Array:
        optimizer = optax.with_extra_args_support(make(rate))

        def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
            params, state = carry
            loss = functools.partial(task.loss, inputs=inputs[rows], targets=targets[rows])
            grad = jax.grad(loss)(params)
            updates, state = optimizer.update(grad, state, params, value_fn=loss, grad=grad)
            return (optax.apply_updates(params, updates), state), None

        def half(carry: tuple, batches: jax.Array) -> tuple[tuple, jax.Array]:
            carry, _ = jax.lax.scan(step, carry, batches)
            return carry, task.loss(carry[0], inputs, targets)

        halves = batches.reshape(2, -1, task.batch)
        return jax.lax.scan(half, (params, optimizer.init(params)), halves)[1]

    return train


def ratios(task: Task, steps: int, seeds: int) -> tuple[float, float, float]:
    """Final losses over the best tuned one: ours, ours after half the steps, and Adam at 1e-3."""
    ours = trainer(task, lambda _: tbb_jax.stochastic_tbb())
    peers = [trainer(task, optax.sgd), trainer(task, optax.adam)]
    inputs, targets = task.data()
    per_seed = []
    for seed in range(seeds):
        params = task.init(jax.random.key(seed), inputs, targets)
        batches = jnp.asarray(epochs(len(targets), task.batch, steps, seed))
        tuned = np.array([[peer(rate, params, batches)[1] for rate in RATES] for peer in peers])
        halfway, final = ours(0.0, params, batches)
        per_seed.append(np.array([final, halfway, tuned[1, 2]]) / np.nanmin(tuned))
    return tuple(map(report.geometric_mean, np.transpose(per_seed)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--penalty", type=float, default=1e-3, help="the weight of ½‖W‖²")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    steps, seeds, count = (20, 1, 2) if options.short else (options.steps, options.seeds, None)

    print(f"Final loss over the best of 22 tuned runs; {steps} steps; {report.setting()}\n")
    for title, tasks in (("Development", DEVELOPMENT), ("Held out", HELD_OUT)):
        rows = [
            (task.name, task.batch, *ratios(task._replace(penalty=options.penalty), steps, seeds))
            for task in tasks[:count]
        ]
        columns = np.transpose([row[2:] for row in rows])
        rows.append(("**Geometric mean**", "", *map(report.geometric_mean, columns)))
        rows.append(("**Worst**", "", *columns.max(axis=1)))
        header = [title, "Batch", "Same steps", "Same gradients", "Adam at 1e-3"]
        print(report.table(header, rows), flush=True)


if __name__ == "__main__":
    main()
