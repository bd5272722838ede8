"""SciPy's functions under the hosted runner. Each kind of run gives a result's fields."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._constraints import loop
from tbb_jax._constraints.lagrangian import ConstrainedProblem, ConstraintVector
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._minimize import building, options
from tbb_jax._minimize.hosting import first_point, penalised
from tbb_jax._result import MESSAGES, ConstrainedResult, Status
from tbb_jax._running import Hosted
from tbb_jax._running.hosted import Pieces
from tbb_jax._sets import gradient_mapping

_SUCCESS, _LIMIT, _FAILURE, _STOPPED = 0, 1, 2, 99
_BY_CALLBACK = _STOPPED, "`callback` raised `StopIteration`."
_BY_MAXFUN = _LIMIT, "The run used all its evaluations; raise maxfun."


class ScipyIterate(NamedTuple):
    fun: float
    x: np.ndarray
    jac: np.ndarray


class _Ended(Exception):
    """Ends a run from within. It holds a status and a message."""


class ScipyRun:
    def __init__(self, function: Any, keywords: dict, is_stopped_at: Callable, maxfun: float):
        """`keywords` are those of `minimize`, and `is_stopped_at` tells the callback of a step."""
        self._function, self._keywords, self._maxfun = function, keywords, maxfun
        self._is_stopped_at, self._users_x64 = is_stopped_at, jax.dtypes.result_type(float) == "f8"
        self._nit = 0

    @contextlib.contextmanager
    def _method(self, x0: np.ndarray) -> Iterator[Pieces]:
        """The solver's pieces, which work in float64."""
        with _x64(True):
            settings, functions = options.check(abs, self._keywords)
            box = options.check_problem(functions, self._keywords["bounds"], x0, ())
            yield Pieces(building.settings, functions.maps, options.Inputs(settings, box, x0))

    def _evaluate(self, x: Any) -> tuple[np.float64, np.ndarray]:
        if self._function.nfev >= max(self._maxfun, 1):
            raise _Ended(*_BY_MAXFUN)
        with _x64(self._users_x64):
            value, grad = self._function(np.asarray(x))
        return np.float64(value), grad

    def _count_step(self, at: ScipyIterate) -> None:
        self._nit += 1
        with _x64(self._users_x64):
            if self._is_stopped_at(at):
                raise _Ended(*_BY_CALLBACK)

    def within_bounds(self, x0: np.ndarray, tolerances: tuple | None) -> dict[str, Any]:
        iterates: list[ScipyIterate] = []  # The best and the last.

        def observe(state: DescentState) -> None:
            if (before := iterates[-1:]) and state.num_steps == self._nit:
                return
            x, grad = (np.asarray(vector).copy() for vector in state.point[:2])
            at = ScipyIterate(np.asarray(state.recent_values)[-1].item(), x, grad)
            iterates[:] = min([*iterates[:1], at], key=lambda iterate: iterate.fun), at
            if before:
                self._count_step(at)
            if tolerances and state.status != Status.NON_FINITE.value:
                slope = float(method(_largest_slope, state))
                if reason := _is_enough(slope, at, before, *tolerances):
                    raise _Ended(_SUCCESS, reason)

        with self._method(x0) as method:
            x, runner = method(first_point, x0), Hosted(method, None, observe)
            state = runner.start(descent.start, x, *self._evaluate(x))
            try:
                observe(state)
                code, message = _ending(descent.run(runner, state, self._evaluate).status, MESSAGES)
            except _Ended as ended:
                code, message = ended.args
        return _fields(iterates[code in (_SUCCESS, _STOPPED)], self._nit, code, message)

    def with_constraints(self, x0: np.ndarray, parts: list, least_size: float) -> dict[str, Any]:
        @functools.lru_cache(maxsize=8)  # A subproblem begins at a point that was seen just before.
        def cached(key: bytes) -> _Evaluation:
            x = np.frombuffer(key)
            with _x64(self._users_x64):
                rows = zip(*(part(x) for part in parts), strict=True)
            return _Evaluation(x, *self._evaluate(x), *map(np.concatenate, rows))

        def evaluate(x: Any) -> _Evaluation:
            return cached(np.asarray(x).tobytes())

        at: _Evaluation

        def observe(run: DescentState) -> None:
            nonlocal at
            if run.num_steps > self._nit:
                at = evaluate(run.point.x)
                self._count_step(ScipyIterate(at.value, at.x, at.grad))

        with self._method(x0) as method:
            at, given = evaluate(method(first_point, x0)), self._keywords["multipliers"]
            if np.shape(given) not in ((), at.c.shape):
                raise ValueError(
                    f"multipliers must be {len(at.c)} numbers, one for each constraint"
                )
            guess = np.zeros_like(at.c) + (0 if given is None else given)
            limits, states = ConstraintVector(None, at.lower, at.upper), list[Any]()
            runner = Hosted(method, lambda f, x, *a: _linearised(f, evaluate(x), *a), observe)
            try:
                states.append(loop.solve(runner, limits, at.x, guess, least_size, states.append)[0])
                last, status = states[-1].at, states[-1].status
                ending = _ending(status, ConstrainedResult._messages)
            except _Ended as ended:
                last, ending = at, ended.args
            value = float(method(penalised, last.value, last.x))
            more: dict = {"multipliers": np.array(states[-1].multipliers if states else guess)}
            more["maxcv"] = np.float64(limits.violation(last.c))
        end = ScipyIterate(value, np.array(last.x), np.array(last.grad))
        return _fields(end, self._nit, *ending) | more


class _Evaluation(NamedTuple):
    x: Any
    value: Any
    grad: Any
    c: Any
    jacobian: Any
    lower: Any
    upper: Any


@functools.partial(jax.jit, static_argnums=0)
def _linearised(piece: Callable, at: _Evaluation, *args: Any) -> Any:
    """A piece of the method that looks at one point alone sees c as a linear function there."""
    jacobian = jnp.nan_to_num(at.jacobian)
    linear = ConstraintVector(lambda x: at.c + jacobian @ (x - at.x), at.lower, at.upper)
    return piece(ConstrainedProblem(lambda _: (at.value, at.grad), linear), at.x, *args)


def _x64(is_on: bool) -> Any:
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(is_on)


def _largest_slope(method: DescentSettings, state: DescentState) -> jax.Array:
    """The greatest entry of the projected gradient."""
    (x, grad, *_), prox = state.point, method.geometry.prox
    return abs(grad if prox is None else gradient_mapping(prox, x, grad, jnp.ones(()))).max()


def _fields(at: ScipyIterate, nit: int, status: int, message: str) -> dict[str, Any]:
    ending = {"nit": nit, "status": status, "success": not status, "message": message}
    return at._asdict() | {"x": at.x.copy()} | ending


def _ending(number: Any, messages: dict[Status, str]) -> tuple[int, str]:
    status = Status(int(number))
    code = {Status.CONVERGED: _SUCCESS, Status.MAX_STEPS: _LIMIT}.get(status, _FAILURE)
    return code, messages[status].replace("max_steps", "maxiter")


def _is_enough(
    slope: float, at: ScipyIterate, before: list[ScipyIterate], gtol: float, ftol: float
) -> str:
    if slope <= gtol:
        return "The projected gradient is within gtol."
    for last in before:
        if _decrease_along(last, at) <= ftol * max(abs(last.fun), abs(at.fun), 1):
            return "The last step changed f by no more than ftol, nor would a better one."
    return ""


def _decrease_along(last: ScipyIterate, at: ScipyIterate) -> float:
    """The change of f, or if greater the decrease to the minimum of the parabola along the step.

    L-BFGS-B's search lengthens a short step before it applies `ftol`. Ours does not.
    """
    decrease, moved = last.fun - at.fun, at.x != last.x
    curvature = (at.x - last.x)[moved] @ (at.jac[moved] - last.jac[moved])
    if curvature <= 0:
        return np.inf if decrease > 0 else -decrease
    return max(abs(decrease), (decrease + curvature / 2) ** 2 / (2 * curvature))
