"""The steps of `Minimizer`, driven from the host: it names a point, and is told f and ∇f there.

So the objective runs in the caller's thread and under its settings, and raises its own errors.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings
from tbb_jax._result import RUNNING
from tbb_jax._scipy import compiled
from tbb_jax._sets import gradient_mapping


class Report(NamedTuple):
    """Where the run stands. The value includes the penalty."""

    status: int
    num_steps: int
    value: float
    largest_slope: float  # The greatest entry of the projected gradient.


def steps(
    keywords: dict[str, Any], x0: np.ndarray
) -> Generator[tuple[np.ndarray, Report | None], tuple[float, np.ndarray], None]:
    """Yields each point to evaluate, with a report if the run has moved or ended since the last."""
    call = compiled.caller(keywords, x0)
    x = call(enter, None, x0)
    state, x, scalars = call(_start, None, x, *(yield np.asarray(x), None))
    while True:
        status, num_steps, value, slope = np.asarray(scalars).tolist()
        report: Report | None = Report(int(status), int(num_steps), value, slope)
        if status >= RUNNING:
            state, x, scalars = call(_proceed, state, x, *(yield np.asarray(x), report))
            continue
        found, x, is_open = call(_probe, None, x, state, None, None)
        while is_open:
            _, grad = yield np.asarray(x), report
            (found, x, is_open), report = call(_probe, None, x, state, found, grad), None
        state, x, scalars = call(_review, state, x, found)


def enter(method: DescentSettings, _: None, x: jax.Array) -> jax.Array:
    return method.geometry.enter(x)


def _start(method: DescentSettings, _: None, x: jax.Array, value: Any, grad: jax.Array) -> tuple:
    told = method._replace(evaluate=lambda _: (jnp.asarray(value, x.dtype), grad))
    return _ahead(method, descent.start(told, x))


def _proceed(
    method: DescentSettings, state: descent.State, x: jax.Array, value: Any, grad: Any
) -> tuple:
    value = jnp.asarray(value, x.dtype)
    return _ahead(method, descent.proceed(method, state, x, value, grad, jnp.array(True)))


def _probe(
    method: DescentSettings, _: None, x: jax.Array, state: Any, found: Any, grad: Any
) -> tuple:
    probe = descent.question(method, state)
    found = probe.start() if found is None else probe.learn(found, x, grad)
    return found, probe.point(found), found.is_open


def _review(method: DescentSettings, state: descent.State, _: jax.Array, found: Any) -> tuple:
    return _ahead(method, descent.review(method, state, descent.question(method, state), found))


def _ahead(method: DescentSettings, state: descent.State) -> tuple:
    """The state, its next trial point, and the numbers of a `Report` in one array."""
    x, grad, *_ = state.point
    prox, one = method.geometry.prox, jnp.ones((), x.dtype)
    if prox is not None:
        grad = gradient_mapping(prox, x, grad, one)
    scalars = state.status, state.num_steps, state.recent_values[-1], jnp.abs(grad).max()
    return state, descent.trial_point(method, state), jnp.array(scalars, x.dtype)
