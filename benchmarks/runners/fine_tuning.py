"""Fine-tuning a pretrained encoder, in full and with LoRA. `training --fine-tuning` runs it."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax

import tbb_jax
from benchmarks.measuring import report
from benchmarks.problems import minilm
from benchmarks.runners.minibatch import epochs
from benchmarks.solvers import optimisers

BATCH, HELD_OUT_ROWS = 16, 1024
_loss, _gradient = jax.jit(minilm.loss), jax.jit(jax.grad(minilm.loss))


def trainer(task: minilm.Task, lora: bool, make: Callable, steps: int) -> Callable:
    """(rate, seed) -> the held-out loss."""
    tokens, labels = task.load()
    size = len(labels) - HELD_OUT_ROWS

    @functools.partial(jax.jit, donate_argnums=(2, 3))
    def step(rate: float, grads: dict, params: dict, state: optax.OptState) -> tuple:
        updates, state = make(rate, steps).update(grads, state, params)
        return optax.apply_updates(params, updates), state

    @functools.cache
    def run(rate: float, seed: int) -> float:
        params, frozen = minilm.start(seed, labels.max() + 1, lora)
        params, state = jax.tree.map(jax.numpy.copy, (params, make(rate, steps).init(params)))
        for rows in epochs(size, BATCH, steps, seed):
            grads = _gradient(params, frozen, tokens[rows], labels[rows])
            params, state = jax.block_until_ready(step(rate, grads, params, state))
        parts = np.arange(size, len(labels)).reshape(-1, 128)
        return float(np.mean([_loss(params, frozen, tokens[p], labels[p]) for p in parts]))

    return run


def table(task: minilm.Task, lora: bool, steps: int, seeds: int) -> str:
    """Adam's rate is tuned on the held-out loss of the first seed, which favours it."""
    rows = []

    def add(name: str, run: Callable, rate: float, seeds: int) -> None:
        losses = [run(rate, seed) for seed in range(seeds)]
        each = " ".join(f"{loss:.3f}" for loss in losses)
        rows.append([name, f"{rate:.1e}" if rate else "", f"{np.mean(losses):.3f}", each])

    add("auto_adam", trainer(task, lora, lambda *_: tbb_jax.auto_adam(), steps), 0.0, seeds)
    for name, (make, _) in optimisers.TUNED.items():
        run = trainer(task, lora, make, steps)
        rate = optimisers.best_rate(lambda rate, run=run: run(rate, 0), -8 / 3 if lora else -4)
        add(name, run, rate, seeds if name == "Adam" else 1)
    for name in ("prodigy, cosine", "dadapt_adamw, cosine"):
        add(name, trainer(task, lora, optimisers.RATE_FREE[name], steps), 0.0, 1)
    title = f"{task.name}, {'LoRA' if lora else 'all weights'}"
    return report.table([title, "Rate", "Held-out loss", "By seed"], rows)
