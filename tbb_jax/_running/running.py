"""What goes around every loop: the batching rule, and no derivative through the steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from tbb_jax._jax import tracing
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import inexact_leaves, stop_gradient
from tbb_jax._result import History
from tbb_jax._running import batching
from tbb_jax._running.budget import Budget

T = TypeVar("T")


def run(loop: Callable[[], T], budget: Budget, scratch_bytes: int = 0) -> T:
    hoisted = tracing.hoist(loop)
    output = stop_gradient(
        batching.call_with_rule(stop_gradient(hoisted), budget.chunk_size, scratch_bytes)
    )

    def mark(node: Any) -> Any:  # A silent zero would pass for the derivative of a history.
        if not isinstance(node, History):
            return node
        return History._make([*without_derivative(node[:3], inexact_leaves(hoisted)), node[3]])

    return jax.tree.map(mark, output, is_leaf=lambda node: isinstance(node, History))
