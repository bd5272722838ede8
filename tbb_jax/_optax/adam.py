"""The harmonic step in Adam's metric. This goes beyond the paper, and has no convergence proof."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stepsize import step_control
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._optax import arguments, noisy_steps
from tbb_jax._optax.noisy_steps import Curvature, Trend
from tbb_jax.rules import Rule
from tbb_jax.rules._names import as_rule

# Momentum keeps a longer step stable than plain descent does.
_MOST = 4.0
# No entry is scaled as if its gradient were below this share of the mean, however rare it is.
_FLOOR = 1e-3
# Over a short step the kinks of a ReLU look like a great curvature, which would shorten the next
# step until training stops. So it is measured over at least this share of the longest step.
_LEAST_PROBE = 0.3
# Every one of the first steps measures the curvature.
_FIRST_STEPS = 10
# A gradient this many times as long as r comes from an outlier.
_OUTLIER = 10
# So does one this many times as long, if it is the first or its curvature is an outlier too.
_SUSPECT = 3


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
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam with no learning rate: x₊ = x − β·D·m, with D = 1/(r/mean r + 10⁻³).

    Here m and r are the bias-corrected mean and root mean square of the gradient. β is chosen as in
    `stochastic_tbb`, from s·D⁻¹s, s·y, y·Dy and g·Dg, and is at most 4 times the rule's step.

    Call `update(grads, state, params, value_fn=)`, where `value_fn` is the loss on the current
    batch. At every `interval`-th step its gradient is also taken one step back. Pass
    `value=` and `grad=` if you have them, or they are taken from `value_fn` again. Further keyword
    arguments go to `value_fn` if it names them.

    Entries whose gradient has always been zero count as frozen. A batch whose gradient is zero or
    not finite is skipped, and one that is ten times the usual is shortened to that.

    Args:
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own.
        b1: The weight of the past in m. Zero gives no momentum. From 0.9, a loss with no noise
            can oscillate.
        b2: The weight of the past in r².
        decay: The weight of the past in the averages of the secant products.
        max_growth: β·‖D·m‖ is at most this multiple of its greatest value so far.
        interval: How many steps share one measurement of the curvature.
        axis_name: The axis of `pmap` or `shard_map` over which you average the gradients. The loss
            and the gradients that are taken from `value_fn` are then averaged over it too.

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
    chosen = None if rule is None else as_rule(rule, without_propose="adam_tbb")
    control = step_control(chosen, "inverse_norm", "geometric", 0.0, math.inf)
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
        loss = arguments.loss("adam_tbb", value_fn, extra_args, params, axis_name)
        value, grad = loss.mean((extra_args.get("value"), grad))
        if value is None or grad is None:
            value, own_grad = loss.value_and_grad(params)
            grad = own_grad if grad is None else grad
        g, old = tree.cast_like(updates, state.momentum), state
        size = tree.norm(g)
        skip, dwarfs = ~((size > 0) & (size < jnp.inf)), tree.norm(state.rms) > _SUSPECT * size
        state = noisy_steps.without_a_first_outlier(state, init(params), dwarfs)
        excess = tree.divide(size, tree.norm(state.rms))
        outlier = excess > _OUTLIER
        g = tree.scale(_OUTLIER / jnp.where(outlier, excess, _OUTLIER), g)

        state = _average(state, tree.where(skip, state.momentum, g), b1, b2)
        root, frozen = _root_of_metric(state.rms), jax.tree.map(lambda r: r == 0, state.rms)
        direction = _over(_over(state.momentum, root), root)
        length = tree.norm(direction)

        def measure() -> Curvature:
            least = _LEAST_PROBE * state.longest_step
            least = jnp.where(least > 0, least, noisy_steps.first_probe(params, frozen))
            back = jnp.maximum(state.stepsize, tree.divide(least, length))
            behind = tree.add_scaled(params, back, direction)
            s, y, _ = noisy_steps.same_batch_pair(loss, behind, params, grad, frozen)
            pair = Pair.between(_times(s, root), _over(y, root))
            curvature = state.curvature.add(pair, jnp.asarray(decay, state.stepsize.dtype))
            spike = (excess > _SUSPECT) & (curvature.yy > _OUTLIER * state.curvature.yy)
            return tree.where(outlier | spike, state.curvature, curvature)

        due = state.count % jnp.asarray(interval, jnp.int32) == 0
        due = due | (state.trend.samples < _FIRST_STEPS)
        if tracing.is_traced(due):
            curvature = lax.cond(due, measure, lambda: state.curvature)
        else:  # Outside `jit`, a `cond` would compile on every call.
            curvature = measure() if due else state.curvature
        value = jnp.where(outlier, state.trend.newer_loss, jnp.asarray(value, size.dtype))
        state = state._replace(
            curvature=curvature, trend=state.trend.add(value, tree.norm(_over(g, root)))
        )
        first = control.first(direction, length)
        state = noisy_steps.choose_step(control, state, length, _MOST, max_growth, first)
        step, state = noisy_steps.unless_skipped(skip, old, state, direction)
        return tree.cast_like(step, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _average(state: AdamTbbState, grad: Tree, b1: ArrayLike, b2: ArrayLike) -> AdamTbbState:
    """Update m and r."""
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
    return state._replace(momentum=momentum, rms=rms)


def _root_of_metric(rms: Tree) -> Tree:
    """√(1/D). With r over its mean, the averages of the curvature outlast a change in its size."""
    total, trained = tree.dots((rms, None), (jax.tree.map(jnp.sign, rms), None))
    mean = tree.divide(total, trained)
    return jax.tree.map(lambda r: jnp.sqrt(tree.divide(r, mean.astype(r.dtype), 1) + _FLOOR), rms)


def _times(vector: Tree, factors: Tree) -> Tree:
    return jax.tree.map(lambda v, f: v * f.astype(v.dtype), vector, factors)


def _over(vector: Tree, divisors: Tree) -> Tree:
    return jax.tree.map(lambda v, d: v / d.astype(v.dtype), vector, divisors)
