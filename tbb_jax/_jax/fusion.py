"""Keeping XLA from computing one array again in every kernel that reads it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# Earlier versions drop a barrier before they fuse.
_KEEPS_BARRIERS = jax.__version_info__ >= (0, 12)
# From this version XLA compiles a small loop into one kernel.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)


def stored(tree: Any) -> Any:
    """The same values, which a CPU writes to memory once."""
    store = lax.optimization_barrier if _KEEPS_BARRIERS else lambda t: jax.tree.map(_over_one, t)
    return lax.platform_dependent(tree, cpu=store, default=lambda tree: tree)


def _over_one(leaf: jax.Array) -> jax.Array:
    # XLA never repeats a division, and cannot see that this one changes nothing.
    is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf / jnp.where(jnp.isnan(leaf), leaf, 1) if is_real else leaf
