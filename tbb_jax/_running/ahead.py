"""Compiling the pieces of a hosted run side by side, before the run asks for them one by one."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from tbb_jax._jax import threads
from tbb_jax._running.hosted import Hosted, Pieces

T = TypeVar("T")


def compile_ahead(
    solve: Callable[[Hosted], Any], method: Pieces, function: Pieces, may_pause: bool = False
) -> None:
    """If any pieces are new, compile those that `solve(runner)` calls. None of them runs."""
    if not (method.is_new or function.is_new) or getattr(jax.config, "jax_disable_jit", False):
        return
    # Code that is compiled for NumPy's zeros would not fit arrays on a device of the user's choice.
    if method.is_placed or function.is_placed or (cores := threads.cores()) == 1:
        return
    with ThreadPoolExecutor(cores) as pool:
        solve(_DryRun(_DryPieces(method, pool), _DryPieces(function, pool), may_pause))


class _DryPieces(Pieces):
    """Each call hands its piece to a thread to compile, and returns zeros."""

    def __init__(self, pieces: Pieces, pool: ThreadPoolExecutor) -> None:
        self._pieces, self._pool, self._seen = pieces, pool, set[Any]()

    def call(self, then: Any, donated: Any, *args: Any) -> Any:
        traced = self._pieces.trace(then, donated, *args)
        if self._pieces.is_new and then not in self._seen:
            self._seen.add(then)
            self._pool.submit(traced.lower().compile)
        return jax.tree.map(_zeros, traced.out_info)


def _zeros(kind: jax.ShapeDtypeStruct) -> Any:
    is_plain = isinstance(kind.dtype, np.dtype) and not kind.weak_type
    return np.zeros(kind.shape, kind.dtype) if is_plain else kind


class _DryRun(Hosted):
    """It passes once through each loop. What `may_hold` guards is left for when it is needed."""

    def __init__(self, method: Pieces, function: Pieces, may_pause: bool) -> None:
        super().__init__(method, function, observe=lambda _: False)
        self._may_pause = may_pause

    def iterate(
        self, iteration: Callable, state: Any, review: Any = None, until: None = None
    ) -> Any:
        state = iteration(state, self.active)
        return state if review is None or not self._may_pause else review(state)

    def while_loop(self, condition: Callable, step: Callable, carry: T) -> T:
        return step(carry)
