"""Timing solvers side by side: compiled apart, interleaved, and checked from the returned x."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.solvers import peers


class Case(NamedTuple):
    name: str
    fun: Callable
    x0: jax.Array
    args: tuple = ()
    batched: bool = False
    bounds: tuple | None = None
    max_steps: int = 50_000
    shared: int = 0  # How many of the first args all lanes share.

    def vmap(self, function: Callable) -> Callable:
        """`function(x0, args)` over the lanes, if there are any."""
        axes = tuple(None if k < self.shared else 0 for k in range(len(self.args)))
        return jax.vmap(function, (0, axes)) if self.batched else function


@dataclasses.dataclass
class Measurement:
    evaluations: float  # In a batch, the mean.
    failures: int
    compile_seconds: float
    vectors: float  # Temporary memory, in arrays like x0. XLA knows it, and SciPy does not.
    seconds: float = math.nan


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output


def interleave(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The least time of each call. In every round each is repeated for at least 20 ms."""
    least = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            spent = 0.0
            while spent < 0.02:
                seconds, _ = timed(call)
                least[name], spent = min(least[name], seconds), spent + seconds
    return least


def measure(
    case: Case, solvers: Mapping[str, Callable], tol: float, rounds: int
) -> dict[str, Measurement]:
    settings = {"tol": tol, "max_steps": case.max_steps}
    settings |= {} if case.bounds is None else {"bounds": case.bounds}
    calls, measurements = {}, {}
    for name, solver in solvers.items():
        if solver is peers.scipy_lbfgsb:
            seconds, compiled = compile_afresh(jax.value_and_grad(case.fun), case.x0, *case.args)
            calls[name] = functools.partial(solver, compiled, case.x0, case.args, **settings)
            vectors = math.nan
        else:
            solve = functools.partial(solver, case.fun, **settings)
            seconds, compiled = compile_afresh(case.vmap(solve), case.x0, case.args)
            calls[name] = functools.partial(compiled, case.x0, case.args)
            vectors = compiled.memory_analysis().temp_size_in_bytes / case.x0.nbytes
        x, evaluations, *_ = calls[name]()
        failures = failures_of(case, x, tol)
        measurements[name] = Measurement(float(np.mean(evaluations)), failures, seconds, vectors)
        if failures and not case.batched and tol > 0:
            del calls[name]
    for name, seconds in interleave(calls, rounds).items():
        measurements[name].seconds = seconds
    return measurements


def compile_afresh(function: Callable, *args: Any) -> tuple[float, Any]:
    """Tracing, lowering and compiling, with none of them cached from before."""
    jax.clear_caches()
    return timed(lambda: jax.jit(function).lower(*args).compile())


@functools.cache
def compiled_gradient(fun: Callable) -> Callable:
    return jax.jit(jax.value_and_grad(fun))


def failures_of(case: Case, x: Any, tol: float) -> int:
    def norm(x: jax.Array, args: tuple) -> jax.Array:
        return peers.stationarity(x, compiled_gradient(case.fun)(x, *args)[1], case.bounds)

    norms = case.vmap(norm)
    # The slack is for a gradient that is rounded differently in another compilation.
    return int(np.sum(~(norms(x, case.args) <= 1.05 * tol * norms(case.x0, case.args))))
