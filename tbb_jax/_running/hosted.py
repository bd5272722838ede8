"""The runner outside `jit`, which compiles each piece alone and loops in Python."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp

from tbb_jax import _checks as checks
from tbb_jax._jax import staging, tracing
from tbb_jax._jax.packing import Packed, pack
from tbb_jax._result import RUNNING, Iterate, Status
from tbb_jax._running.progress_bar import BAR

T = TypeVar("T")


class Pieces(staging.Staged):
    """`pieces(piece, *args)` is `piece(build(user, *options), *args)`, compiled.

    A call costs time for each array, so states go between the pieces packed.
    """

    def __call__(self, piece: Callable, *args: Any) -> Any:
        return self.call(_Piece(piece, packs=False), None, *args)

    def shapes(self, piece: Callable, *args: Any) -> Any:
        return super().shapes(_Piece(piece, packs=False), *args)

    def start(self, piece: Callable, *args: Any) -> Any:
        return self.call(_Piece(piece, packs=True), None, *args)

    def advance(self, piece: Callable, state: Any, *args: Any) -> Any:
        """The new state takes over the memory of this one."""
        return self.call(_Piece(piece, packs=True), state, *args)


class _Piece(NamedTuple):
    function: Callable
    packs: bool

    def __call__(self, built: Any, state: Packed | None, *args: Any) -> Any:
        args = args if state is None else (state, *args)
        unpacked = (a.unpack() if isinstance(a, Packed | _Active) else a for a in args)
        output = self.function(built, *unpacked)
        return pack(output) if self.packs else output


class _Active(NamedTuple):
    """The `active` of a lone run: a True that is known while compiling."""

    def unpack(self) -> Any:
        return jnp.array(True)


class Hosted:
    """`observe` sees the state after each trial, and may end the run by returning True."""

    active = _Active()

    def __init__(self, method: Pieces, function: Any, observe: Callable[[Any], Any]) -> None:
        self.method, self.start, self.advance = method, method.start, method.advance
        self.function, self._observe, self._is_stopped = function, observe, False

    def is_running(self, state: Any) -> bool:
        return int(state.status) == RUNNING and not self._is_stopped

    def may_hold(self, condition: Any) -> bool:
        return bool(condition)

    def iterate(
        self, iteration: Callable, state: Any, review: Any = None, until: None = None
    ) -> Any:
        while (status := state.status) <= RUNNING and not self._is_stopped:
            state = iteration(state, self.active) if status == RUNNING else review(state)
            self._is_stopped = bool(self._observe(state))
        return state

    def while_loop(self, condition: Callable, step: Callable, carry: T) -> T:
        while condition(carry):
            carry = step(carry)
        return carry

    def fori_loop(self, count: Any, step: Callable, carry: T) -> T:
        for k in range(int(count)):
            carry = step(k, carry)
        return carry

    def close_bar(self, state: Any) -> None:
        """`observer` does that, even after an exception."""

    def with_status(self, result: Any, state: Any) -> Any:
        """The result, as `STOPPED` if `observe` cut the run short."""
        if not self._is_stopped or int(state.status) > RUNNING:
            return result
        stopped = jnp.full_like(result.status, Status.STOPPED.value)
        return dataclasses.replace(result, status=stopped)


@contextlib.contextmanager
def observer(
    progress: bool, callback: Callable | None, x_and_value: Callable
) -> Iterator[Callable]:
    """An `observe` that shows the bar, and tells the callback of each accepted step."""
    reported = 0

    def observe(state: Packed) -> bool:
        nonlocal reported
        if progress:
            BAR.show(max(state.num_steps, 0), state.point.grad_norm)
        if callback is not None and state.num_steps > reported:
            (x, value), reported = x_and_value(state), int(state.num_steps)
            norm, count = float(state.point.grad_norm), int(state.num_evaluations)
            try:
                callback(Iterate(x, float(value), norm, reported, count))
            except StopIteration:
                return True
        return False

    try:
        yield observe
    finally:
        if progress:
            BAR.clear()


_IS_OFF = contextvars.ContextVar("is_off", default=False)


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    """For many long runs on one function, which repay compiling the whole loop."""
    token = _IS_OFF.set(True)
    try:
        yield
    finally:
        _IS_OFF.reset(token)


def is_chosen(callback: Any) -> bool:
    """Whether Python runs the loop of this call, as it must if there is a callback."""
    if callback is None:
        return tracing.is_eager() and not _IS_OFF.get()
    checks.function("callback", callback, "callback(iterate)")
    if not tracing.is_eager():
        raise TypeError(
            "callback needs a call outside jit, vmap and grad, since Python cannot enter a "
            "compiled loop; there, use history=True, progress=True or a Minimizer"
        )
    return True
