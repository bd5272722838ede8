"""Choosing a step from noisy gradients. The states that use this have the same scalars."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stepsize import StepControl
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._optax.arguments import Loss
from tbb_jax._optax.growth import cap_growth


class Curvature(NamedTuple):
    """Running averages of s·s, s·y and y·y, each divided by s·s."""

    ss: jax.Array
    sy: jax.Array
    yy: jax.Array

    def add(self, pair: Pair, decay: jax.Array) -> "Curvature":
        known = (pair.ss > 0) & pair.is_finite
        ss, sy, yy, ratio = tree.where(known, pair[:4], (1, 1, 1, 1))
        sample = Curvature(jnp.ones_like(ss), sy / ss / ratio, yy / ss / ratio / ratio)
        average = jax.tree.map(lambda old, new: decay * old + (1 - decay) * new, self, sample)
        return tree.where(known & tree.all_finite(average), average, self)

    def pair(self) -> Pair:
        return Pair(*self, ratio=jnp.ones_like(self.ss), size=jnp.ones_like(self.ss))


class Trend(NamedTuple):
    """Averages over about the last quarter of the run (older) and the last eighth (the others)."""

    older_loss: jax.Array
    newer_loss: jax.Array
    squared_norm: jax.Array
    samples: jax.Array

    def add(self, loss: jax.Array, length: jax.Array) -> "Trend":
        def average(old: jax.Array, new: jax.Array, parts: int) -> jax.Array:
            return old + (new - old) * (parts / (self.samples + parts))

        trend = Trend(
            average(self.older_loss, loss, 4),
            average(self.newer_loss, loss, 8),
            average(self.squared_norm, length**2, 8),
            self.samples + 1,
        )
        return tree.where(tree.all_finite(trend), trend, self)

    def temper(self, stepsize: jax.Array, most: float) -> jax.Array:
        """Noise holds the loss about β·E‖g‖²/4 too high. Keep that to twice the recent progress."""
        known = (self.samples > 1) & (self.squared_norm > 0)
        progress = self.older_loss - self.newer_loss
        affordable = 8 * progress / jnp.where(known, self.squared_norm, 1)
        least = stepsize / jnp.sqrt(1 + self.samples / 10)
        return jnp.where(known, jnp.clip(affordable, least, most * stepsize), stepsize)


def first_scalars(control: StepControl, params: Tree) -> dict[str, Any]:
    dtype = tree.scalar_dtype(params)
    steps = ("stepsize", "rule_stepsize", "longest_step")
    return {name: jnp.zeros((), dtype) for name in steps} | {
        "count": jnp.zeros((), jnp.int32),
        "curvature": Curvature(*(jnp.zeros((), dtype) for _ in Curvature._fields)),
        "trend": Trend(*(jnp.zeros((), dtype) for _ in Trend._fields)),
        "rule_state": jax.tree.map(jnp.array, control.rule.init(dtype)),
    }


def same_batch_pair(
    loss: Loss, last_params: Tree, params: Tree, grad: Tree, frozen: Tree
) -> tuple[Tree, Tree, jax.Array]:
    """s and y, with both gradients from this batch, and its loss at the last parameters."""
    last_loss, last_grad = loss.value_and_grad(last_params)
    y = tree.conj(tree.sub(tree.cast_like(grad, params), last_grad))
    return tree.sub(params, last_params), tree.zero_where(frozen, y), last_loss


def first_probe(params: Tree, frozen: Tree) -> jax.Array:
    """The length over which the curvature is measured before the first step."""
    return 0.01 * jnp.maximum(tree.norm(tree.zero_where(frozen, params)), 1)


def without_a_first_outlier(state: Any, fresh: Any, dwarfs: jax.Array) -> Any:
    """Nothing showed that the first batch was an outlier. If it dwarfs the second, start again."""
    return tree.where((state.trend.samples == 1) & dwarfs, fresh._replace(count=state.count), state)


def unless_skipped(skip: jax.Array, old: Any, new: Any, direction: Tree) -> tuple[Tree, Any]:
    """The update and the state. A batch that is skipped changes nothing but the count."""
    step = tree.where(
        skip, tree.zeros_like(tree.widen(direction)), tree.scale(-new.stepsize, direction)
    )
    return step, tree.where(skip, old._replace(count=new.count), new)


def choose_step(
    control: StepControl,
    state: Any,
    length: jax.Array,
    most: float,
    max_growth: ArrayLike,
    first: jax.Array,
) -> Any:
    """The state after a step, given its new averages. The first stepsize is at most `first`."""
    started = state.longest_step > 0
    previous = jnp.where(started, state.rule_stepsize, first)
    rule_stepsize, rule_state, _ = control.next(
        state.curvature.pair(), state.count, length, previous, state.rule_state
    )
    rule_stepsize = jnp.where(started, rule_stepsize, jnp.minimum(rule_stepsize, first))
    stepsize, longest_step = cap_growth(
        state.trend.temper(rule_stepsize, most), length, state.longest_step, max_growth
    )
    return state._replace(
        count=optax.safe_increment(state.count),
        stepsize=stepsize,
        rule_stepsize=rule_stepsize,
        longest_step=longest_step,
        rule_state=rule_state,
    )
