"""Keeping XLA from working out one array again in every kernel that reads it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tracing import Hoisted

# Earlier versions drop a barrier before they fuse.
_KEEPS_BARRIERS = jax.__version_info__ >= (0, 12)


@pytree
class _Evaluate:
    evaluate: Hoisted

    def __call__(self, x: Any) -> tuple[jax.Array, Any]:
        value, grad = self.evaluate(x)
        return value, stored(grad)


def without_repeats(evaluate: Hoisted) -> Callable[[Any], tuple[jax.Array, Any]]:
    """x -> (f, ∇f) as before, but compiled so that nothing dear is worked out twice.

    XLA copies a stencil's gradient into its readers, whose sums then take ten times as long. It
    also takes a sine for cheap, and repeats it for each parameter of a fitted wave.
    """
    if jax.default_backend() != "cpu":
        return evaluate
    return _Evaluate(evaluate.after_shared({"sin", "cos", "tan"}, stored))


def stored(tree: Any) -> Any:
    """The same values, which a CPU writes to memory once."""
    return lax.optimization_barrier(tree) if _KEEPS_BARRIERS else jax.tree.map(_over_one, tree)


def _over_one(leaf: jax.Array) -> jax.Array:
    # XLA never repeats a division, and cannot see that this one changes nothing.
    return leaf if jnp.iscomplexobj(leaf) else leaf / jnp.where(jnp.isnan(leaf), leaf, 1)
