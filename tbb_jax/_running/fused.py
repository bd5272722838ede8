"""The runner under `jit`, `vmap` and `grad`, which traces all pieces into one compiled loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import in_lanes, over_lanes
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._result import RUNNING, History
from tbb_jax._running import progress_bar, vmap_rule

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Fused:
    settings: Any
    functions: Any = None

    def method(self, piece: Callable, *args: Any) -> Any:
        return piece(self.settings, *args)

    start = advance = method

    def function(self, piece: Callable, *args: Any) -> Any:
        return piece(self.functions, *args)

    def is_running(self, state: Any) -> jax.Array:
        return state.status == RUNNING

    def may_hold(self, condition: jax.Array) -> bool:
        """For a piece that does nothing unless this holds. `Hosted` then need not compile it."""
        return True

    def iterate(
        self, iteration: Callable, state: Any, review: Callable | None = None, until: Any = None
    ) -> Any:
        """Repeat `iteration(state, active)` until every lane has ended, or has taken `until` steps.

        It must leave the lanes that are not active as they are. A lane whose status is below
        `RUNNING` has paused. Once no lane is active, `review(state)` ends or resumes those.
        """

        def is_active(state: Any) -> jax.Array:
            running = self.is_running(state)
            return running if until is None else running & (state.num_steps < until)

        def body(state: Any) -> Any:
            state = iteration(state, in_lanes(is_active(state)))
            if self.settings.budget.progress:
                progress_bar.report(state.num_steps, state.num_evaluations, state.point.grad_norm)
            return state

        def until_inactive(state: Any) -> Any:
            return packing.while_loop(lambda state: over_lanes(is_active(state)), body, state)

        def has_not_ended(state: Any) -> jax.Array:
            return over_lanes(is_active(state) | (state.status < RUNNING))

        state = tracing.vary_like(state, state)
        if review is None or not self.settings.may_pause:
            return until_inactive(state)
        return packing.while_loop(has_not_ended, lambda state: review(until_inactive(state)), state)

    def while_loop(self, condition: Callable, step: Callable, carry: T) -> T:
        def body(carry: T) -> T:
            return tree.where(in_lanes(condition(carry)), step(carry), carry)

        carry = tracing.vary_like(carry, carry)
        return packing.while_loop(lambda carry: over_lanes(condition(carry)), body, carry)

    def fori_loop(self, count: jax.Array, step: Callable, carry: T) -> T:
        def body(k: jax.Array, carry: T) -> T:
            return tree.where(k < count, step(k, carry), carry)

        return lax.fori_loop(jnp.int32(0), over_lanes(count), body, carry)

    def close_bar(self, state: Any, may_resume: bool = False) -> None:
        if self.settings.budget.progress:
            stays_open = self.is_running(state) & may_resume
            progress_bar.close(state.num_steps, state.point.grad_norm, stays_open)

    def run(self, solve: Callable[["Fused"], T], scratch_bytes: int = 0) -> T:
        """`solve(self)`, with the rule for `vmap` and with no derivative through its steps."""

        def mark(node: Any) -> Any:  # A silent zero would pass for the derivative of a history.
            if not isinstance(node, History):
                return node
            columns = without_derivative(node[:3], tree.inexact_leaves(loop))
            return History._make([*columns, node.num_evaluations])

        loop, chunk_size = tracing.hoist(lambda: solve(self)), self.settings.budget.chunk_size
        output = vmap_rule.call_with_rule(tree.stop_gradient(loop), chunk_size, scratch_bytes)
        return jax.tree.map(mark, tree.stop_gradient(output), is_leaf=lambda n: type(n) is History)
