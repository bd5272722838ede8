import csv
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tbb_jax import Secant, rules

ROOT = Path(__file__).parents[1]
PAPER_SETTINGS = {"initial_stepsize": 1.0, "uphill": "raydan"}
EVERY_RULE = {
    **rules.PAPER,
    "bbq": rules.bbq(),
    "convex": rules.convex(0.3),
    "cyclic": rules.cyclic("bb2", 3),
}


class AnyRule(NamedTuple):
    """The rule at this place in EVERY_RULE. Tests over all rules then compile once."""

    place: Any

    @classmethod
    def named(cls, name):
        return cls(list(EVERY_RULE).index(name))

    def init(self, dtype):
        return [rule.init(dtype) for rule in EVERY_RULE.values()]

    def update(self, secant, states):
        both = zip(EVERY_RULE.values(), states, strict=True)
        steps, states = zip(*(rule.update(secant, state) for rule, state in both), strict=True)
        return jnp.stack(steps)[self.place], list(states)


def reference(name):
    with open(ROOT / "tests" / "reference" / f"{name}.csv") as file:
        return list(csv.DictReader(file))


def output_of(*command, cwd=ROOT, env=None):
    """What a command prints. It must succeed."""
    process = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def random_spd(rng, n, condition=100.0, dtype=float):
    noise = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if dtype is complex else 0)
    basis = np.linalg.qr(noise)[0]
    A = basis * np.geomspace(1, condition, n) @ basis.conj().T
    return (A + A.conj().T) / 2


def secant_of(s, y, k=1):
    return Secant(s @ s, s @ y, y @ y, k)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def optax_step(optimizer, loss):
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        ascent = jax.tree.map(jnp.conj, grad)
        updates, state = optimizer.update(
            ascent, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    return step


def train(optimizer, loss, params, steps):
    """Every iterate after the start, and the last state."""
    step = optax_step(optimizer, loss)

    def body(carry, _):
        carry = step(*carry)
        return carry, carry[0]

    (_, state), path = jax.lax.scan(body, (params, optimizer.init(params)), length=steps)
    return path, state


def over_tuned_adam(optimizer, group):
    """The training loss over tuned Adam's, on the first four small tasks of a group."""
    pytest.importorskip("sklearn")
    from benchmarks.problems import training_tasks
    from benchmarks.runners import training

    make, power = training.TUNED["Adam"]
    ratios = []
    for task in getattr(training_tasks, group)[:4]:
        tuned = training.tuned(training.trainer(task, make, 1000), 0, power)
        ratios.append(training.trainer(task, lambda *_: optimizer, 1000)(0.0, 0)[0] / tuned[0])
    return ratios


def for_release(cases, *deferred):
    """The cases of a test, of which the deferred ones are left to `.ci/release`."""
    return [pytest.param(c, marks=pytest.mark.release) if c in deferred else c for c in cases]
