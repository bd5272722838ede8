"""What goes around every loop: the batching rule, and no derivative through the steps."""

from collections.abc import Callable
from typing import TypeVar

from tbb_jax._jax import tracing
from tbb_jax._jax.tree import stop_gradient
from tbb_jax._running import batching
from tbb_jax._running.budget import Budget

T = TypeVar("T")


def run(loop: Callable[[], T], budget: Budget, scratch_bytes: int = 0) -> T:
    hoisted = stop_gradient(tracing.hoist(loop))
    return stop_gradient(batching.call_with_rule(hoisted, budget.chunk_size, scratch_bytes))
