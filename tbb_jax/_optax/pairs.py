"""The corrected direction of `minimize(pairs=m)`, as the first link of `tbb(pairs=m)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._method import bfgs
from tbb_jax._method.stepsize import StepControl
from tbb_jax._optax import arguments


class TbbPairsState(NamedTuple):
    """The first state in the chain of `tbb(pairs=m)`.

    Attributes:
        count: The number of updates.
        params: The parameters at the last update.
        updates: The gradient there.
        stepsize: The last β, which scales the diagonal.
        memory: The learnt diagonal and the pairs.
        rule_state: What the rule remembers.
    """

    count: jax.Array  # type: ignore[assignment]
    params: Tree
    updates: Tree
    stepsize: jax.Array
    memory: bfgs.Memory
    rule_state: Any


def scale_by_pairs(control: StepControl, pairs: int) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> TbbPairsState:
        dtype = tree.scalar_dtype(params)
        state = TbbPairsState(
            count=jnp.zeros((), jnp.int32),
            params=tree.zeros_like(params),
            updates=tree.zeros_like(params),
            stepsize=jnp.zeros((), dtype),
            memory=bfgs.empty(params, pairs),
            rule_state=jax.tree.map(jnp.array, control.rule.init(dtype)),
        )
        return tracing.vary_like(state, params)

    def update(
        updates: Tree, state: TbbPairsState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, TbbPairsState]:
        arguments.require_params("tbb", params)
        grad, params = tree.cast_like((updates, params), (state.updates, state.params))
        s, s_unit = tree.normalise(tree.sub(params, state.params))
        y, y_unit = tree.normalise(tree.sub(grad, state.updates))
        sample, (ss,) = bfgs.examine(state.memory, s, y, y, (s_unit, y_unit), (s, s))
        started = state.count > 0
        memory, pair, length = bfgs.rescale(state.memory, sample, grad, y_unit, started)
        memory = bfgs.store(memory, sample, started, forget=~sample.is_convex)

        # After a failed search nothing has moved, and the diagonal alone gets a try.
        moved = (ss > 0) & jnp.isfinite(length)
        uphill = bfgs.UPHILL_GROWTH * s_unit * jnp.sqrt(tree.unit_of(ss)) / tree.unit_of(length)
        previous = jnp.where(moved, uphill, state.stepsize)
        chosen = control.next(pair, state.count, length, previous, state.rule_state)
        finite = jax.tree.map(jnp.nan_to_num, grad)
        first = control.first(finite, tree.norm(finite)), state.rule_state
        stepsize, rule_state = tree.where(started, chosen, first)
        return tree.cast_like(bfgs.correct(memory, grad, stepsize), updates), TbbPairsState(
            count=optax.safe_increment(state.count),
            params=jax.tree.map(jnp.copy, params),
            updates=jax.tree.map(jnp.copy, grad),
            stepsize=stepsize,
            memory=memory,
            rule_state=rule_state,
        )

    return optax.GradientTransformationExtraArgs(init, update)
