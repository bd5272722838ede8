"""SciPy's functions under the host's driver. Each kind of run gives a result's fields."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._constraints import loops
from tbb_jax._constraints.lagrangian import Constraints, Problem
from tbb_jax._descent import descent, from_host
from tbb_jax._descent.state import DescentSettings, State
from tbb_jax._jax.packing import Packed
from tbb_jax._minimize import building, options
from tbb_jax._minimize.from_host import enter, penalised
from tbb_jax._result import MESSAGES, ConstrainedResult, Status
from tbb_jax._running.host import Pieces
from tbb_jax._sets import gradient_mapping

_SUCCESS, _LIMIT, _FAILURE, _STOPPED = 0, 1, 2, 99
_BY_CALLBACK = _STOPPED, "`callback` raised `StopIteration`."
_BY_MAXFUN = _LIMIT, "The run used all its evaluations; raise maxfun."


class Iterate(NamedTuple):
    fun: float
    x: np.ndarray
    jac: np.ndarray


class _Ended(Exception):
    """Ends a run from within. It holds a status and a message."""


class Run:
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
            yield Pieces(building.settings, (settings, box, x0), (functions._replace(fun=None),))

    def _evaluate(self, x: Any) -> tuple[np.float64, np.ndarray]:
        if self._function.nfev >= max(self._maxfun, 1):
            raise _Ended(*_BY_MAXFUN)
        with _x64(self._users_x64):
            value, grad = self._function(np.asarray(x))
        return np.float64(value), grad

    def _count_step(self, at: Iterate) -> None:
        self._nit += 1
        with _x64(self._users_x64):
            if self._is_stopped_at(at):
                raise _Ended(*_BY_CALLBACK)

    def within_bounds(self, x0: np.ndarray, tolerances: tuple | None) -> dict[str, Any]:
        iterates: list[Iterate] = []  # The best and the last.

        def observe(state: Packed) -> bool:
            if (before := iterates[-1:]) and state.read("num_steps") == self._nit:
                return True
            vectors = state.read("point", "x"), state.read("point", "grad")
            at = Iterate(state.read("recent_values")[-1].item(), *vectors)
            iterates[:] = min([*iterates[:1], at], key=lambda iterate: iterate.fun), at
            if before:
                self._count_step(at)
            if tolerances and state.read("status") != Status.NON_FINITE:
                slope = float(method(_largest_slope, state))
                if reason := _is_enough(slope, at, before, *tolerances):
                    raise _Ended(_SUCCESS, reason)
            return True

        with self._method(x0) as method:
            x = method(enter, x0)
            state = method.start(descent.start, x, *self._evaluate(x))
            try:
                observe(state)
                state = from_host.run(method, state, self._evaluate, observe)
                code, message = _ending(state.read("status"), MESSAGES)
            except _Ended as ended:
                code, message = ended.args
        return _fields(iterates[code in (_SUCCESS, _STOPPED)], self._nit, code, message)

    def with_constraints(
        self, x0: np.ndarray, parts: list[Callable], blur: float
    ) -> dict[str, Any]:
        @functools.lru_cache(maxsize=8)  # A round begins at a point that was seen just before.
        def sample(key: bytes) -> _Sample:
            x = np.frombuffer(key)
            with _x64(self._users_x64):
                rows = zip(*(part(x) for part in parts), strict=True)
            return _Sample(x, *self._evaluate(x), *map(np.concatenate, rows))

        def problem(piece: Callable, x: Any, *args: Any) -> Any:
            return _on_sample(piece, sample(np.asarray(x).tobytes()), *args)

        at: _Sample

        def observe(run: Packed) -> bool:
            nonlocal at
            if run.read("num_steps") > self._nit:
                at = sample(run.read("point", "x").tobytes())
                self._count_step(Iterate(at.value, at.x, at.grad))
            return True

        with self._method(x0) as method:
            at, given = (
                sample(np.asarray(method(enter, x0)).tobytes()),
                self._keywords["multipliers"],
            )
            if np.shape(given) not in ((), at.c.shape):
                raise ValueError(
                    f"multipliers must be {len(at.c)} numbers, one for each constraint"
                )
            guess = np.zeros_like(at.c) + (0 if given is None else given)
            limits, calls = (
                Constraints(None, at.lower, at.upper),
                loops.Hosted(method, problem, observe, blur),
            )
            try:
                state, _ = loops.solve(calls, limits, at.x, guess)
                last, ending = state.at, _ending(int(state.status), ConstrainedResult._messages)
            except _Ended as ended:
                state, last, ending = calls.state, at, ended.args
            value = float(method(penalised, last.value, last.x))
            more: dict = {"multipliers": np.array(guess if state is None else state.multipliers)}
            more["maxcv"] = np.float64(limits.violation(last.c))
        return (
            _fields(Iterate(value, np.array(last.x), np.array(last.grad)), self._nit, *ending)
            | more
        )


class _Sample(NamedTuple):
    x: Any
    value: Any
    grad: Any
    c: Any
    jacobian: Any
    lower: Any
    upper: Any


@functools.partial(jax.jit, static_argnums=0)
def _on_sample(piece: Callable, at: _Sample, *args: Any) -> Any:
    """A piece of the method that looks at one point alone sees c as a linear function there."""
    jacobian = jnp.nan_to_num(at.jacobian)
    linear = Constraints(lambda x: at.c + jacobian @ (x - at.x), at.lower, at.upper)
    return piece(Problem(lambda _: (at.value, at.grad), linear), at.x, *args)


def _x64(is_on: bool) -> Any:
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(is_on)


def _largest_slope(method: DescentSettings, state: State) -> jax.Array:
    """The greatest entry of the projected gradient."""
    (x, grad, *_), prox = state.point, method.geometry.prox
    return abs(grad if prox is None else gradient_mapping(prox, x, grad, jnp.ones(()))).max()


def _fields(at: Iterate, nit: int, status: int, message: str) -> dict[str, Any]:
    ending = {"nit": nit, "status": status, "success": not status, "message": message}
    return at._asdict() | {"x": at.x.copy()} | ending


def _ending(status: int, messages: dict[Status, str]) -> tuple[int, str]:
    code = {Status.CONVERGED: _SUCCESS, Status.MAX_STEPS: _LIMIT}.get(Status(status), _FAILURE)
    return code, messages[Status(status)].replace("max_steps", "maxiter")


def _is_enough(slope: float, at: Iterate, before: list[Iterate], gtol: float, ftol: float) -> str:
    if slope <= gtol:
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
