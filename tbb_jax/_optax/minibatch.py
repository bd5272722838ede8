"""Harmonic stepsizes for minibatches. This goes beyond the paper, and has no convergence proof."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stepsize import step_control
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._optax import arguments, noisy_steps
from tbb_jax._optax.noisy_steps import Curvature, Trend  # Stored pickles look for these here.
from tbb_jax.rules import Rule
from tbb_jax.rules._names import as_rule

# Gradient descent is stable below twice the inverse curvature, and learns fastest near that edge.
_MOST = 1.8
# The first step has length 1, unless the curvature asks for less than this.
_GENTLE = 0.05
# A gradient this many times as long as the recent ones comes from an outlier.
_OUTLIER = 100


class StochasticTbbState(NamedTuple):
    """The state of `stochastic_tbb`.

    Attributes:
        count: The number of updates.
        params: The parameters at the last update.
        stepsize: The last β. Read it with `optax.tree.get(state, "stepsize")`.
        rule_stepsize: The rule's step, which β is a multiple of.
        longest_step: The greatest β·‖g‖ so far.
        curvature: The averaged secant products.
        trend: Averages of the loss and the gradient norm.
        rule_state: What the rule remembers.
    """

    count: jax.Array  # type: ignore[assignment]
    params: Tree
    stepsize: jax.Array
    rule_stepsize: jax.Array
    longest_step: jax.Array
    curvature: Curvature
    trend: Trend
    rule_state: Any


def stochastic_tbb(
    rule: Rule | str = "bb2",
    *,
    decay: ArrayLike = 0.9,
    max_growth: ArrayLike = 2.0,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient descent x₊ = x − β·g with no learning rate, for two gradients a step.

    Call `update(grads, state, params, value_fn=)`, where `value_fn` is the loss on the current
    batch. It is evaluated at the last parameters too, so that y compares gradients of one batch.
    The rule turns running averages of s·y/s·s and y·y/s·s into a step b, and at step k

        β = 8·(recent fall of the loss) / (recent mean of ‖g‖²),   within [b/√(1 + k/10), 1.8·b].

    So the step is long while the loss falls, and shrinks once noise dominates.

    An earlier link of a chain may have changed `grads`, so the gradient at `params` is taken from
    `value_fn` again. `jit` merges that with yours; pass `grad=` to be sure of it. Further keyword
    arguments go to `value_fn` if it names them.

    Frozen weights play no part in the step. A batch is skipped if its gradient is zero, not finite
    or a hundred times the usual.

    Args:
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own.
        decay: The weight of the past in the averages of the secant products.
        max_growth: β·‖g‖ is at most this multiple of its greatest value so far.
        axis_name: The axis of `pmap` or `shard_map` over which you average the gradients. The loss
            and the gradients that are taken from `value_fn` are then averaged over it too.

    >>> def loss(mean, batch):
    ...     return jnp.mean((batch - mean) ** 2)
    >>> optimizer = stochastic_tbb()
    >>> def step(carry, batch):
    ...     mean, state = carry
    ...     grad = jax.grad(loss)(mean, batch)
    ...     update, state = optimizer.update(grad, state, mean, value_fn=loss, batch=batch)
    ...     return (optax.apply_updates(mean, update), state), None
    >>> batches, mean = 3 + jax.random.normal(jax.random.key(0), (1000, 32)), jnp.zeros(())
    >>> (mean, _), _ = jax.lax.scan(step, (mean, optimizer.init(mean)), batches)
    >>> print(mean.round())
    3.0
    """
    chosen = None if rule is None else as_rule(rule, without_propose="stochastic_tbb")
    control = step_control(chosen, "inverse_norm", "geometric", 0.0, math.inf)
    decay = checks.real("decay", decay, "[0, 1)")
    max_growth = checks.real("max_growth", max_growth, "[1, inf]")

    def init(params: Tree) -> StochasticTbbState:
        state = StochasticTbbState(
            params=tree.zeros_like(params), **noisy_steps.first_scalars(control, params)
        )
        return tracing.vary_like(state, params)

    def update(
        updates: Tree,
        state: StochasticTbbState,
        params: Tree = None,
        *,
        value_fn: Any = None,
        grad: Tree = None,
        **extra_args: Any,
    ) -> tuple[Tree, StochasticTbbState]:
        loss = arguments.loss("stochastic_tbb", value_fn, extra_args, params, axis_name)
        dtype, old = state.stepsize.dtype, state
        direction, params = tree.cast_like((updates, params), (state.params, state.params))
        given = extra_args.get("value"), grad
        value, grad = loss.value_and_grad(params) if grad is None else loss.mean(given)
        frozen = _frozen(state, params, direction)
        length, usual = tree.norm(tree.zero_where(frozen, direction)), state.trend.squared_norm
        dwarfs = usual > (_OUTLIER * length) ** 2
        state = noisy_steps.without_a_first_outlier(state, init(params), dwarfs)

        # Before the first step there is no last point, so one nearby stands in.
        started, reach = state.longest_step > 0, noisy_steps.first_probe(params, frozen)
        nearby = tree.add_scaled(params, tree.divide(reach, length), direction)
        last_params = tree.where(started, state.params, nearby)
        s, y, last_loss = noisy_steps.same_batch_pair(loss, last_params, params, grad, frozen)
        pair, first = Pair.between(s, y), control.first(direction, length)
        gentle = jnp.where(pair.is_finite & ~pair.is_zero, pair.inverse_curvature, first)
        first = jnp.where(gentle < _GENTLE * first, gentle, first)
        if value is None:  # The trapezoid rule carries the loss from there to here.
            value = last_loss.astype(dtype) + tree.dot(tree.conj(grad), s) - tree.dot(y, s) / 2
        value = jnp.where(started, last_loss.astype(dtype), jnp.asarray(value, dtype))

        curvature = state.curvature.add(pair, jnp.asarray(decay, dtype))
        state = state._replace(
            params=jax.tree.map(jnp.copy, params),
            curvature=tree.where(started, curvature, state.curvature),
            trend=state.trend.add(value, length),
        )
        state = noisy_steps.choose_step(control, state, length, _MOST, max_growth, first)

        outlier = (usual > 0) & (length**2 > _OUTLIER**2 * usual)
        # If such gradients keep coming, they soon count as usual.
        old = old._replace(
            trend=old.trend._replace(squared_norm=jnp.where(outlier, 4 * usual, usual))
        )
        skip = outlier | ~((length > 0) & (length < jnp.inf))
        step, state = noisy_steps.unless_skipped(skip, old, state, direction)
        return tree.cast_like(step, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _frozen(state: StochasticTbbState, params: Tree, direction: Tree) -> Tree:
    """Entries that an earlier link of the chain holds, and whole leaves that a later one does."""
    started, s = state.longest_step > 0, tree.sub(params, state.params)
    moved = started & (tree.max_abs(s) > 0)

    def leaf(s: jax.Array, d: jax.Array) -> jax.Array:
        return (d == 0) & ((s == 0) | ~started) | moved & jnp.all(s == 0)

    return jax.tree.map(leaf, s, direction)
