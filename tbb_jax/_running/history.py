"""Recording the course of a run. A history of None stays None, and costs nothing."""

import jax
import jax.numpy as jnp

from tbb_jax._result import History


def start(first: History, length: int | None) -> History | None:
    def column(entry: jax.Array) -> jax.Array:
        padding = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jnp.full(length, padding, entry.dtype).at[0].set(entry)

    return None if length is None else jax.tree.map(column, first)


def record(
    history: History | None, k: jax.Array, entry: History, changed: jax.Array
) -> History | None:
    """Write entry k, in the lanes where it changed."""
    if history is None:
        return None
    index = jnp.where(changed, k, len(history.value))
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), history, entry)
