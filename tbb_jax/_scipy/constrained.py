"""The rounds of `minimize(constraints=...)`, driven from the host.

At each point the solver is told f and c with their derivatives, and sees c as that linear function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._constraints import estimates, inner, rounds, scaling
from tbb_jax._constraints.inner import Round
from tbb_jax._constraints.lagrangian import Constraints
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings
from tbb_jax._result import RUNNING
from tbb_jax._scipy import compiled, stepper


class Told(NamedTuple):
    """All that is known at one point."""

    x: Any
    value: Any
    grad: Any
    c: Any
    jacobian: Any
    lower: Any
    upper: Any

    def problem(self, method: DescentSettings) -> tuple[DescentSettings, Constraints]:
        def values(x: jax.Array) -> jax.Array:
            return self.c + jnp.nan_to_num(self.jacobian) @ (x - self.x)

        told = method._replace(evaluate=lambda _: (jnp.asarray(self.value, float), self.grad))
        return told, Constraints(values, self.lower, self.upper)


class Answer(NamedTuple):
    at: Told
    value: float  # With the penalty.
    multipliers: np.ndarray
    num_steps: int
    status: int | None  # None if the run was cut short.


def solve(
    keywords: dict[str, Any], x0: np.ndarray, tell: Callable, go_on: Callable[[Told, int], bool]
) -> Answer:
    """`tell(x)` gives a `Told`. After each trial, `go_on` hears where the run stands."""
    call = compiled.caller(keywords | {"multipliers": None}, x0)
    at = tell(call(stepper.enter, None, x0))
    first = 0.0 if keywords["multipliers"] is None else keywords["multipliers"]
    if np.shape(first) not in ((), at.c.shape):
        raise ValueError(f"multipliers must be {len(at.c)} numbers, one for each constraint")
    nearer = tell(call(_towards_limits, None, x0, at))
    outer = call(_start, None, x0, at, nearer, first + np.zeros_like(at.c))

    def answer(status: int | None, run: descent.State) -> Answer:
        value, multipliers = float(call(_value, None, x0, at)), np.array(outer.term.multipliers)
        return Answer(at, value, multipliers, int(run.num_steps), status)

    while int(outer.status) == RUNNING:
        run, x = call(_begin, None, x0, outer, at := tell(outer.estimates.x))
        while (status := int(run.status)) <= RUNNING:
            if status == RUNNING:
                run, x = call(_proceed, None, x0, outer, run, trial := tell(x))
                at = trial if np.array_equal(run.point.x, trial.x) else at
                if not go_on(at, int(run.num_steps)):
                    return answer(None, run)
                continue
            found, x, is_open = call(_probe, None, x0, outer, run, None, at)
            while is_open:
                found, x, is_open = call(_probe, None, x0, outer, run, found, tell(x))
            run, x = call(_review, None, x0, run, found)
        outer = call(_update, None, x0, outer, run, at := tell(call(_last_point, None, x0, run)))
    return answer(int(outer.status), outer.descent)


def _round(method: DescentSettings, outer: rounds.State, at: Told) -> Round:
    return rounds.round_of(*at.problem(method), outer)


def _towards_limits(method: DescentSettings, _: None, x: jax.Array, at: Told) -> jax.Array:
    return scaling.towards_limits(*at.problem(method), estimates.at(*at.problem(method), at.x))


def _start(
    method: DescentSettings, _: None, x: jax.Array, at: Told, nearer: Told, first: Any
) -> Any:
    problem = at.problem(method)
    return rounds.start(*problem, estimates.at(*problem, at.x), (nearer.x, nearer.grad), first)


def _begin(method: DescentSettings, _: None, x: jax.Array, outer: rounds.State, at: Told) -> tuple:
    run = _round(method, outer, at).begin(outer.descent, outer.remember, jnp.array(True))
    return run, descent.trial_point(method, run)


def _proceed(
    method: DescentSettings, _: None, x: jax.Array, outer: Any, run: Any, at: Told
) -> tuple:
    run = _round(method, outer, at).proceed(run, at.x, jnp.array(True))
    return run, descent.trial_point(method, run)


def _probe(
    method: DescentSettings, _: None, x: Any, outer: Any, run: Any, found: Any, at: Told
) -> tuple:
    probe, grad = descent.question(method, run), _round(method, outer, at).evaluate(at.x)[1]
    found = probe.start() if found is None else probe.learn(found, at.x, grad)
    return found, probe.point(found), found.is_open


def _review(
    method: DescentSettings, _: None, x: jax.Array, run: descent.State, found: Any
) -> tuple:
    run = descent.review(method, run, descent.question(method, run), found)
    return run, descent.trial_point(method, run)


def _last_point(method: DescentSettings, _: None, x: jax.Array, run: descent.State) -> jax.Array:
    return inner.last_point(run)


def _update(method: DescentSettings, _: None, x: jax.Array, outer: Any, run: Any, at: Told) -> Any:
    return rounds.update(_round(method, outer, at), outer, run)


def _value(method: DescentSettings, _: None, x: jax.Array, at: Told) -> jax.Array:
    return method.geometry.penalised(at.value, at.x)
