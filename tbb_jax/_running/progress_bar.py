"""The progress bar."""

import threading
from typing import Any

import jax
from jax import lax

from tbb_jax._jax.lanes import over_lanes


def report(num_steps: jax.Array, num_evaluations: jax.Array, grad_norm: jax.Array) -> None:
    """Update the bar, with the worst lane under `vmap`. Callbacks are slow, so soon thin out."""
    count = over_lanes(num_evaluations)
    shown = _worst(num_steps, grad_norm)
    lax.cond(
        (count < 100) | (count % 20 == 0),
        lambda: jax.debug.callback(BAR.show, *shown),
        lambda: None,
    )


def close(num_steps: jax.Array, grad_norm: jax.Array, running: jax.Array) -> None:
    """End the bar, unless some lane has only paused."""
    shown = _worst(num_steps, grad_norm)
    lax.cond(over_lanes(running), lambda: None, lambda: jax.debug.callback(BAR.close, *shown))


def _worst(num_steps: jax.Array, grad_norm: jax.Array) -> tuple[jax.Array, jax.Array]:
    return over_lanes(num_steps), over_lanes(lax.stop_gradient(grad_norm))


class _Bar:
    """One bar at a time. Compiled solvers are reused, so it cannot belong to a single call."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._tqdm: Any = None

    def show(self, num_steps: Any, grad_norm: Any) -> None:
        from tqdm import tqdm

        with self._lock:
            if self._tqdm is None:
                self._tqdm = tqdm(desc="tbb_jax", unit=" steps")
            self._tqdm.set_postfix_str(f"grad_norm={float(grad_norm):.2e}", refresh=False)
            self._tqdm.update(int(num_steps) - self._tqdm.n)

    def close(self, num_steps: jax.Array, grad_norm: jax.Array) -> None:
        with self._lock:
            self.show(num_steps, grad_norm)
            self.clear()

    def clear(self) -> None:
        with self._lock:
            if self._tqdm is not None:
                self._tqdm.close()
            self._tqdm = None


BAR = _Bar()
