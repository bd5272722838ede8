"""What `auto_adam` costs beside `adamw` on a transformer. `training --cost` runs it."""

import functools
from typing import Any

import jax
import optax

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems import networks

OPTIMIZERS = {"adamw": optax.adamw(1e-3, weight_decay=0.01), "auto_adam": tbb_jax.auto_adam(0.01)}


def table(rounds: int) -> str:
    network = networks.Network("", networks.Transformer(256, layers=6, width=144), None, 16)
    tokens = jax.random.randint(jax.random.key(0), (network.batch, 64), 0, 256)
    params = network.init(jax.random.key(0), tokens, tokens)

    def update(optimizer: Any, params: Any, state: Any, grads: Any) -> tuple:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def step(optimizer: Any, params: Any, state: Any, tokens: jax.Array) -> tuple:
        return update(optimizer, params, state, jax.grad(network.loss)(params, tokens, tokens))

    rows = []
    for title, function, given in (("A step", step, tokens), ("Its update", update, params)):
        calls, compiling = {}, {name: [] for name in OPTIMIZERS}
        for name, optimizer in 2 * [*OPTIMIZERS.items()]:
            start = params, optimizer.init(params), given
            seconds, compiled = timing.compile_afresh(
                functools.partial(function, optimizer), *start
            )
            compiling[name].append(seconds)
            calls[name] = functools.partial(compiled, *compiled(*start), given)
        theirs, ours = (1e3 * seconds for seconds in timing.interleave(calls, rounds).values())
        rows.append([f"{title}, ms", theirs, ours, ours / theirs])
        theirs, ours = map(min, compiling.values())
        rows.append(["Compiling that, s", theirs, ours, ours / theirs])
    leaves = jax.tree.leaves(params)
    title = f"{sum(leaf.size for leaf in leaves):,} weights in {len(leaves)} leaves"
    return report.table([title, *OPTIMIZERS, "Ratio"], rows)
