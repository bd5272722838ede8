"""The host's two loops: with bounds alone, and with constraints. Each gives a result's fields."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tbb_jax._result import MESSAGES, RUNNING, ConstrainedResult, Status
from tbb_jax._scipy import constrained, stepper

_SUCCESS, _LIMIT, _FAILURE, _STOPPED = 0, 1, 2, 99
_BY_CALLBACK = _STOPPED, "`callback` raised `StopIteration`."
_BY_MAXFUN = _LIMIT, "The run used all its evaluations; raise maxfun."


class Iterate(NamedTuple):
    fun: float
    x: np.ndarray
    jac: np.ndarray


class Run(NamedTuple):
    function: Any  # A `function.Function`.
    keywords: dict[str, Any]  # Those of `minimize`.
    is_stopped_at: Callable[[Iterate], bool]  # Tells the callback of a step.
    maxfun: float

    def within_bounds(self, x0: np.ndarray, tolerances: tuple | None) -> dict[str, Any]:
        steps = stepper.steps(self.keywords, x0)
        (x, _), nit = next(steps), -1
        iterates: list[Iterate] = []
        while True:
            value, grad = self.function(x)
            next_x, report = steps.send((value, grad))
            if report is not None and report.num_steps > nit:
                at, nit, before = Iterate(report.value, x, grad), report.num_steps, iterates[-1:]
                best = min([*iterates[:1], at], key=lambda iterate: iterate.fun)
                iterates = [best, at]
                if nit and self.is_stopped_at(at):
                    return _fields(at, nit, *_BY_CALLBACK)
                if tolerances and (reason := _is_enough(report, at, before, *tolerances)):
                    return _fields(at, nit, _SUCCESS, reason)
            if report is not None and report.status > RUNNING:
                code, message = _ending(report.status, MESSAGES)
                return _fields(iterates[0 if code else 1], nit, code, message)
            if self.function.nfev >= self.maxfun:
                return _fields(iterates[0], nit, *_BY_MAXFUN)
            x = next_x

    def with_constraints(self, x0: np.ndarray, constraints: list[Callable]) -> dict[str, Any]:
        nit, cut_short = 0, _BY_MAXFUN

        @functools.lru_cache(maxsize=2)  # A round ends and begins at a point that was just told.
        def told(key: bytes) -> constrained.Told:
            x = np.frombuffer(key)
            rows = zip(*(constraint(x) for constraint in constraints), strict=True)
            return constrained.Told(x, *self.function(x), *map(np.concatenate, rows))

        def go_on(at: constrained.Told, num_steps: int) -> bool:
            nonlocal nit, cut_short
            if num_steps > nit and self.is_stopped_at(Iterate(at.value, at.x, at.grad)):
                cut_short = _BY_CALLBACK
                return False
            nit = num_steps
            return self.function.nfev < self.maxfun

        at, value, multipliers, nit, status = constrained.solve(
            self.keywords, x0, lambda x: told(np.asarray(x).tobytes()), go_on
        )
        ending = cut_short if status is None else _ending(status, ConstrainedResult._messages)
        violation = np.abs(at.c - np.clip(at.c, at.lower, at.upper)).max(initial=0)
        more = {"multipliers": multipliers, "maxcv": float(violation)}
        return _fields(Iterate(value, at.x, at.grad), nit, *ending) | more


def _fields(at: Iterate, nit: int, status: int, message: str) -> dict[str, Any]:
    ending = {"nit": nit, "status": status, "success": not status, "message": message}
    return at._asdict() | {"x": at.x.copy()} | ending


def _ending(status: int, messages: dict[Status, str]) -> tuple[int, str]:
    code = {Status.CONVERGED: _SUCCESS, Status.MAX_STEPS: _LIMIT}.get(Status(status), _FAILURE)
    return code, messages[Status(status)].replace("max_steps", "maxiter")


def _is_enough(
    report: stepper.Report, at: Iterate, before: list[Iterate], gtol: float, ftol: float
) -> str:
    if report.status == Status.NON_FINITE:
        return ""
    if report.largest_slope <= gtol:
        return "The projected gradient is within gtol."
    for last in before:
        if _fall_along(last, at) <= ftol * max(abs(last.fun), abs(at.fun), 1):
            return "The last step changed f by no more than ftol, nor would a better one."
    return ""


def _fall_along(last: Iterate, at: Iterate) -> float:
    """The change of f, or if greater the fall to the least of the parabola along the step.

    L-BFGS-B's search lengthens a short step before it applies `ftol`. Ours does not.
    """
    fall, moved = last.fun - at.fun, at.x != last.x
    curvature = (at.x - last.x)[moved] @ (at.jac[moved] - last.jac[moved])
    if curvature <= 0:
        return np.inf if fall > 0 else -fall
    return max(abs(fall), (fall + curvature / 2) ** 2 / (2 * curvature))
