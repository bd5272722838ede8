"""Watching a run: the history arrays and the progress bar. Neither costs anything when off."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax.lanes import over_lanes
from tbb_jax._result import History


def start_history(first: History, length: int) -> History:
    def column(entry: jax.Array) -> jax.Array:
        padding = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jnp.full(length, padding, entry.dtype).at[0].set(entry)

    return jax.tree.map(column, first)


def record(history: History, k: jax.Array, entry: History, changed: jax.Array) -> History:
    """Write entry k, in the lanes where it changed."""
    index = jnp.where(changed, k, len(history.value))
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), history, entry)


def report(num_steps: jax.Array, num_evaluations: jax.Array, grad_norm: jax.Array) -> None:
    """Update the bar, with the worst lane under `vmap`. Callbacks are slow, so soon thin out."""
    count = over_lanes(num_evaluations)
    shown = _worst(num_steps, grad_norm)
    lax.cond(
        (count < 100) | (count % 20 == 0),
        lambda: jax.debug.callback(_BAR.show, *shown),
        lambda: None,
    )


def close_report(num_steps: jax.Array, grad_norm: jax.Array) -> None:
    jax.debug.callback(_BAR.close, *_worst(num_steps, grad_norm))


def _worst(num_steps: jax.Array, grad_norm: jax.Array) -> tuple[jax.Array, jax.Array]:
    return over_lanes(num_steps), over_lanes(lax.stop_gradient(grad_norm))


class _Bar:
    """One bar at a time. Compiled solvers are reused, so it cannot belong to a single call."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._tqdm: Any = None

    def show(self, num_steps: jax.Array, grad_norm: jax.Array) -> None:
        from tqdm import tqdm

        with self._lock:
            if self._tqdm is None:
                self._tqdm = tqdm(desc="tbb_jax", unit=" steps")
            self._tqdm.set_postfix_str(f"grad_norm={float(grad_norm):.2e}", refresh=False)
            self._tqdm.update(int(num_steps) - self._tqdm.n)

    def close(self, num_steps: jax.Array, grad_norm: jax.Array) -> None:
        with self._lock:
            self.show(num_steps, grad_norm)
            self._tqdm.close()
            self._tqdm = None


_BAR = _Bar()
