"""Driving a method from Python, so that a new function of the user's compiles nothing else.

Outside `jit`, the method's steps are compiled as separate pieces. They are told what the function
gave and never call it, so they serve every function with these shapes and options.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp

from tbb_jax import _checks as checks
from tbb_jax._jax import staging, tracing
from tbb_jax._jax.packing import Packed, pack
from tbb_jax._result import RUNNING, Iterate, Status
from tbb_jax._running import progress_bar


class Pieces:
    """`pieces(piece, *args)` is `piece(build(*ours, *theirs), *args)`, compiled.

    A call costs time for each array, so states go between the pieces packed.
    """

    def __init__(self, build: Callable, ours: tuple, theirs: tuple) -> None:
        self._call = staging.bind(build, ours, theirs, to_device=True)

    def __call__(self, piece: Callable, *args: Any) -> Any:
        return self._call(_Piece(piece, False), None, *args)

    def start(self, piece: Callable, *args: Any) -> Packed:
        """For a piece that makes a state."""
        return self._call(_Piece(piece, True), None, *args)

    def advance(self, piece: Callable, state: Packed, *args: Any) -> Packed:
        """For a piece that makes the next state, in the memory of this one."""
        return self._call(_Piece(piece, True), state, *args)


class _Piece(NamedTuple):
    function: Callable
    packs: bool

    def __call__(self, built: Any, state: Packed | None, *args: Any) -> Any:
        given = args if state is None else (state, *args)
        output = self.function(built, *(a.unpack() if isinstance(a, Packed) else a for a in given))
        return pack(output) if self.packs else output


_FUSED = contextvars.ContextVar("fused", default=False)


@contextlib.contextmanager
def fused() -> Iterator[None]:
    """For many long runs on one function, which repay compiling the whole loop."""
    token = _FUSED.set(True)
    try:
        yield
    finally:
        _FUSED.reset(token)


def can_drive(callback: Any) -> bool:
    """Whether this call can run from the host, as it must if it has a callback."""
    if callback is None:
        return tracing.is_eager() and not _FUSED.get()
    checks.function("callback", callback, "callback(iterate)")
    if not tracing.is_eager():
        raise TypeError(
            "callback needs a call outside jit, vmap and grad, since Python cannot enter a "
            "compiled loop; there, use history=True, progress=True or a Minimizer"
        )
    return True


# Hears of the state after each trial, and says whether the run is to go on.
Observer = Callable[[Packed], bool]


@contextlib.contextmanager
def observer(
    progress: bool, callback: Callable[[Iterate], Any] | None, describe: Callable[[Packed], tuple]
) -> Iterator[Observer]:
    """Show the bar, and tell the callback of each step. `describe` gives x and its value."""
    last = 0

    def observe(state: Packed) -> bool:
        nonlocal last
        if progress:
            progress_bar.BAR.show(max(state.read("num_steps"), 0), state.read("point", "grad_norm"))
        if callback is not None and (k := state.read("num_steps")) > last:
            last, norm = k, state.read("point", "grad_norm")
            x, value = describe(state)
            try:
                callback(Iterate(x, value, norm, k, state.read("num_evaluations")))
            except StopIteration:
                return False
        return True

    try:
        yield observe
    finally:
        if progress:
            progress_bar.BAR.clear()


def ended(result: Any, status: int) -> Any:
    """The result, which says so if it was the observer that ended the run."""
    if status > RUNNING:
        return result
    return dataclasses.replace(result, status=jnp.full_like(result.status, Status.STOPPED.value))
