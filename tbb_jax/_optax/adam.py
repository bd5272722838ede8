"""The harmonic step in Adam's metric. This goes beyond the paper, and has no convergence proof."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._method.pair import Pair
from tbb_jax._method.stepsize import step_control
from tbb_jax._optax import arguments, noisy_steps
from tbb_jax._optax.noisy_steps import Curvature, Trend
from tbb_jax.rules import Rule

# Momentum keeps a longer step stable than plain descent does.
_MOST = 4.0
# No entry is scaled as if its gradient were below this share of the mean, however rare it is.
_FLOOR = 1e-3
# Over a short step the kinks of a ReLU look like a great curvature, which would shorten the next
# step until training stops. So it is measured over at least this share of the longest step.
_LEAST_PROBE = 0.3
# Every one of the first steps measures the curvature.
_FIRST_STEPS = 10


class AdamTbbState(NamedTuple):
    """The state of `adam_tbb`.

    Attributes:
        count: The number of updates.
        stepsize: The last β. Read it with `optax.tree.get(state, "stepsize")`.
        rule_stepsize: The rule's step, which β is a multiple of.
        longest_step: The greatest β·‖D·m‖ so far.
        curvature: The averaged secant products.
        trend: Averages of the loss and of g·Dg.
        rule_state: What the rule remembers.
        momentum: The average gradient m, in at least float32.
        rms: Its root mean square r, likewise.
    """

    count: jax.Array  # type: ignore[assignment]
    stepsize: jax.Array
    rule_stepsize: jax.Array
    longest_step: jax.Array
    curvature: Curvature
    trend: Trend
    rule_state: Any
    momentum: Tree
    rms: Tree


def adam_tbb(
    rule: Rule | str = "bb2",
    *,
    b1: ArrayLike = 0.8,
    b2: ArrayLike = 0.99,
    decay: ArrayLike = 0.9,
    max_growth: ArrayLike = 2.0,
    interval: int = 8,
) -> optax.GradientTransformationExtraArgs:
    """Adam with no learning rate: x₊ = x − β·D·m, with D = 1/(r/mean r + 10⁻³).

    Here m and r are the bias-corrected mean and root mean square of the gradient. β is chosen as in
    `stochastic_tbb`, from s·D⁻¹s, s·y, y·Dy and g·Dg, and is at most 4 times the rule's step.

    Call `update(grads, state, params, value_fn=)`, where `value_fn` is the loss on the current
    batch. At every `interval`-th step its gradient is also taken one step back. Pass
    `value=` and `grad=` if you have them, or they are taken from `value_fn` again. Further keyword
    arguments go to `value_fn` if it names them.

    Args:
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own.
        b1: The weight of the past in m. Zero gives no momentum. From 0.9, a loss with no noise
            can oscillate.
        b2: The weight of the past in r².
        decay: The weight of the past in the averages of the secant products.
        max_growth: β·‖D·m‖ is at most this multiple of its greatest value so far.
        interval: How many steps share one measurement of the curvature.

    >>> def loss(mean, batch):
    ...     return jnp.mean((batch - mean) ** 2)
    >>> optimizer = adam_tbb()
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
    b1, b2 = checks.real("b1", b1, "[0, 1)"), checks.real("b2", b2, "[0, 1)")
    decay = checks.real("decay", decay, "[0, 1)")
    max_growth = checks.real("max_growth", max_growth, "[1, inf]")
    if not tracing.is_traced(interval):  # `optax.inject_hyperparams` traces it.
        checks.integer("interval", interval, least=1)

    def init(params: Tree) -> AdamTbbState:
        momentum = tree.widen(tree.zeros_like(params))
        rms = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), momentum)
        state = AdamTbbState(
            momentum=momentum, rms=rms, **noisy_steps.first_scalars(control, params)
        )
        return tracing.vary_like(state, params)

    def update(
        updates: Tree,
        state: AdamTbbState,
        params: Tree = None,
        *,
        value_fn: Any = None,
        grad: Tree = None,
        **extra_args: Any,
    ) -> tuple[Tree, AdamTbbState]:
        loss = arguments.loss("adam_tbb", value_fn, extra_args, params)
        value = extra_args.get("value")
        if value is None or grad is None:
            value, own_grad = jax.value_and_grad(loss)(params)
            grad = own_grad if grad is None else grad
        g = tree.cast_like(updates, state.momentum)
        state = _average(state, g, b1, b2)
        root = _root_of_metric(state.rms)
        direction = _over(_over(state.momentum, root), root)
        length = tree.norm(direction)

        def measure() -> Curvature:
            least = tree.divide(_LEAST_PROBE * state.longest_step, length)
            behind = tree.add_scaled(params, jnp.maximum(state.stepsize, least), direction)
            s, y, _ = noisy_steps.same_batch_pair(loss, behind, params, grad)
            pair = Pair.between(_times(s, root), _over(y, root))
            return state.curvature.add(pair, jnp.asarray(decay, state.stepsize.dtype))

        due = (state.count < _FIRST_STEPS) | (state.count % jnp.asarray(interval, jnp.int32) == 0)
        if tracing.is_traced(due):
            curvature = lax.cond(due, measure, lambda: state.curvature)
        else:  # Outside `jit`, a `cond` would compile on every call.
            curvature = measure() if due else state.curvature
        trend = state.trend.add(jnp.asarray(value, state.stepsize.dtype), tree.norm(_over(g, root)))
        state = state._replace(curvature=curvature, trend=trend)
        state = noisy_steps.choose_step(control, state, direction, length, _MOST, max_growth)
        return tree.cast_like(tree.scale(-state.stepsize, direction), updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _average(state: AdamTbbState, grad: Tree, b1: ArrayLike, b2: ArrayLike) -> AdamTbbState:
    """Update m and r. A gradient that is not finite is left out of both."""
    dtype = state.stepsize.dtype
    steps, b1, b2 = (jnp.asarray(v, dtype) for v in (state.trend.samples + 1, b1, b2))
    new1, new2 = ((1 - b) / (1 - b**steps) for b in (b1, b2))

    def root_mean_square(rms: jax.Array, g: jax.Array) -> jax.Array:
        size, share = jnp.abs(g), new2.astype(rms.dtype)
        # In a unit of their own, the squares of a tiny or a huge loss stay in range.
        unit = lax.stop_gradient(jnp.maximum(rms, size))
        mean = (1 - share) * tree.divide(rms, unit) ** 2 + share * tree.divide(size, unit) ** 2
        return unit * jnp.sqrt(tree.unit_of(mean)) * (mean > 0).astype(rms.dtype)

    momentum = tree.add_scaled(state.momentum, new1, tree.sub(grad, state.momentum))
    rms = jax.tree.map(root_mean_square, state.rms, grad)
    momentum, rms = tree.where(tree.all_finite(grad), (momentum, rms), (state.momentum, state.rms))
    return state._replace(momentum=momentum, rms=rms)


def _root_of_metric(rms: Tree) -> Tree:
    """√(1/D). With r over its mean, the averages of the curvature outlast a change in its size."""
    (total,) = tree.dots((rms, None))
    mean = total / jnp.asarray(tree.size(rms) * 1.0, total.dtype)
    return jax.tree.map(lambda r: jnp.sqrt(tree.divide(r, mean.astype(r.dtype), 1) + _FLOOR), rms)


def _times(vector: Tree, factors: Tree) -> Tree:
    return jax.tree.map(lambda v, f: v * f.astype(v.dtype), vector, factors)


def _over(vector: Tree, divisors: Tree) -> Tree:
    return jax.tree.map(lambda v, d: v / d.astype(v.dtype), vector, divisors)
