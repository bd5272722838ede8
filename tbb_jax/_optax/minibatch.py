"""Harmonic stepsizes for minibatches. This goes beyond the paper, and has no convergence proof."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._method.pair import Pair
from tbb_jax._method.stepsize import step_control
from tbb_jax._optax import arguments, noisy_steps
from tbb_jax._optax.noisy_steps import Curvature, Trend  # Stored pickles look for these here.
from tbb_jax.rules import Rule

# Gradient descent is stable below twice the inverse curvature, and learns fastest near that edge.
_MOST = 1.8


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
    rule: Rule | str = "bb2", *, decay: ArrayLike = 0.9, max_growth: ArrayLike = 2.0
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

    Args:
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own.
        decay: The weight of the past in the averages of the secant products.
        max_growth: β·‖g‖ is at most this multiple of its greatest value so far.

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
    control = step_control(rule, "inverse_norm", "geometric", 0.0, math.inf)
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
        loss = arguments.loss("stochastic_tbb", value_fn, extra_args, params)
        dtype = state.stepsize.dtype
        direction, params = tree.cast_like((updates, params), (state.params, state.params))
        grad = jax.grad(loss)(params) if grad is None else grad
        last_params = tree.where(state.longest_step > 0, state.params, params)
        s, y, last_loss = noisy_steps.same_batch_pair(loss, last_params, params, grad)
        length = tree.norm(direction)
        state = state._replace(
            params=jax.tree.map(jnp.copy, params),
            curvature=state.curvature.add(Pair.between(s, y), jnp.asarray(decay, dtype)),
            trend=state.trend.add(last_loss.astype(dtype), length),
        )
        state = noisy_steps.choose_step(control, state, direction, length, _MOST, max_growth)
        return tree.cast_like(tree.scale(-state.stepsize, direction), updates), state

    return optax.GradientTransformationExtraArgs(init, update)
