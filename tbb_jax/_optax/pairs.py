"""The directions of `minimize(pairs=...)`, as the first link of `tbb(pairs=...)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from tbb_jax._descent.directions import bfgs, broyden, diagonal, ring
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stepsize import StepControl, Taken
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._optax import arguments
from tbb_jax.rules._base import Unknown


class TbbPairsState(NamedTuple):
    """The first state in the chain of `tbb(pairs=...)`.

    Attributes:
        count: The number of updates.
        params: The parameters at the last update.
        updates: The gradient there.
        stepsize: The last β, which scales the diagonal or the dense metric.
        memory: The learnt diagonal and the pairs, or the dense metric.
        rule_state: What the rule remembers.
    """

    count: jax.Array  # type: ignore[assignment]
    params: Tree
    updates: Tree
    stepsize: jax.Array
    memory: Any
    rule_state: Any


def scale_by_pairs(control: StepControl, pairs: int | str) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> TbbPairsState:
        dtype, zeros = tree.scalar_dtype(params), tree.zeros_like(params)
        count = pairs if isinstance(pairs, int) else bfgs.automatic_pairs(params)
        state = TbbPairsState(
            count=jnp.zeros((), jnp.int32),
            params=zeros,
            updates=tree.zeros_like(params),
            stepsize=jnp.zeros((), dtype),
            memory=broyden.fresh(zeros) if pairs == "all" else ring.empty(params, count),
            rule_state=jax.tree.map(jnp.array, control.rule.init(dtype)),
        )
        return tracing.vary_like(state, params)

    def update(
        updates: Tree, state: TbbPairsState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, TbbPairsState]:
        arguments.require_params("tbb", params)
        grad, params = tree.cast_like((updates, params), (state.updates, state.params))
        learn = _learn_metric if pairs == "all" else _learn_pair
        memory, pair, length, previous = learn(state, tree.sub(params, state.params), grad)
        unknown = Unknown("with pairs, tbb cannot tell what the search did; call minimize")
        value = extra_args.get("value", arguments.NO_VALUE)
        taken = control.sees_steps and Taken(value, tree.norm(grad), unknown, unknown, (grad, grad))
        chosen = control.next(pair, state.count, length, previous, state.rule_state, taken)[:2]
        finite = jax.tree.map(jnp.nan_to_num, grad)
        first = control.first(finite, tree.norm(finite)), state.rule_state
        stepsize, rule_state = tree.where(state.count > 0, chosen, first)
        if pairs == "all":
            direction = tree.shaped(memory.direction(tree.flat(grad), stepsize), grad)
        else:
            direction = bfgs.correct(memory, grad, stepsize)
        return tree.cast_like(direction, updates), TbbPairsState(
            count=optax.safe_increment(state.count),
            params=jax.tree.map(jnp.copy, params),
            updates=jax.tree.map(jnp.copy, grad),
            stepsize=stepsize,
            memory=memory,
            rule_state=rule_state,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _learn_pair(state: TbbPairsState, s: Tree, grad: Tree) -> tuple[Any, Pair, Any, jax.Array]:
    y = tree.sub(grad, state.updates)
    (_, s_unit), (_, y_unit) = tree.normalise(s), tree.normalise(y)
    slopes, started = diagonal.Slopes(grad, y), state.count > 0
    terms = diagonal.balance_terms(state.memory, slopes)
    scaled, balance = ring.examine(state.memory, s, y, (s_unit, y_unit), *terms)
    memory = ring.store(state.memory, scaled, started, forget=~scaled.is_convex)
    slopes = slopes._replace(is_quadratic=diagonal.pairs_fit_a_quadratic(scaled))
    memory, scaled = diagonal.learn_units(memory, scaled, slopes, balance, started)
    memory, pair, length = diagonal.update(memory, scaled, slopes, y_unit, started)

    # After a failed search nothing has moved, and the diagonal alone gets a try.
    ss = scaled.plain_squares[0]
    moved = (ss > 0) & jnp.isfinite(length)
    uphill = bfgs.UPHILL_GROWTH * s_unit * jnp.sqrt(tree.unit_of(ss)) / tree.unit_of(length)
    return memory, pair, length, jnp.where(moved, uphill, state.stepsize)


def _learn_metric(state: TbbPairsState, s: Tree, grad: Tree) -> tuple[Any, Pair, Any, jax.Array]:
    # With s = 0, as at the start and after a failed search, the metric starts afresh.
    step = jnp.where(state.count > 0, tree.flat(s), 0)
    gradients = tree.flat(state.updates), tree.flat(grad)
    metric, pair, uphill = broyden.update(
        state.memory, state.stepsize, step, gradients, None, jnp.array(True)
    )
    return metric, pair, tree.norm(grad), uphill
