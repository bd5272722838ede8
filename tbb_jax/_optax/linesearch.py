"""The nonmonotone line search as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent import line_search
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tracing import is_traced
from tbb_jax._jax.tree import Tree
from tbb_jax._optax import arguments

_NAME = "scale_by_nonmonotone_linesearch"


class NonmonotoneLinesearchInfo(NamedTuple):
    """How the last search went.

    Attributes:
        num_linesearch_steps: The number of trial points.
        failed: Whether no trial was accepted, so that the update was zero.
    """

    num_linesearch_steps: jax.Array
    failed: jax.Array


class ScaleByNonmonotoneLinesearchState(NamedTuple):
    """The state of `scale_by_nonmonotone_linesearch`.

    Attributes:
        learning_rate: What the last update was multiplied by. It is 0 after a failed search.
        value: The loss after that update, or +∞ before the first.
        grad: The gradient there, as `jax.grad` gives it.
        info: A `NonmonotoneLinesearchInfo`.
        recent_values: The losses before the last `memory` updates.
    """

    learning_rate: jax.Array
    value: jax.Array
    grad: Tree
    info: NonmonotoneLinesearchInfo
    recent_values: jax.Array


class _Trial(NamedTuple):
    fraction: jax.Array
    value: jax.Array
    grad: Tree
    number: jax.Array
    accepted: jax.Array
    hopeless: jax.Array


def scale_by_nonmonotone_linesearch(
    memory: int = 10,
    slope_rtol: ArrayLike = 1e-4,
    decrease_factor: ArrayLike = 0.5,
    max_backtracking_steps: int = 100,
) -> optax.GradientTransformationExtraArgs:
    """Shorten a descent direction d until it passes the test of Grippo, Lampariello and Lucidi:

        f(x + t·d) ≤ max(last `memory` values) + slope_rtol·t·g·d,   t = 1, ½, ¼, …

    Put it last in a chain, and call `update(updates, state, params, value=, grad=, value_fn=)`.
    Further keyword arguments go to `value_fn` if it names them. The state holds the loss and
    gradient at the new point for `optax.value_and_grad_from_state`.

    The search fails if d points uphill or no trial passes. The update is then zero, and
    `optax.tree.get(state, "info").failed` is true.

    Args:
        memory: How many values the test looks back on. 1 gives Armijo's test.
        slope_rtol: The share of the predicted decrease that a step must reach.
        decrease_factor: What t is multiplied by after a rejected trial.
        max_backtracking_steps: The most times that t is shortened.

    >>> def loss(x):
    ...     return x**2
    >>> optimizer = optax.chain(optax.sgd(2.0), scale_by_nonmonotone_linesearch())
    >>> x = jnp.array(1.0)
    >>> state = optimizer.init(x)
    >>> value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
    >>> updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    >>> print(optax.tree.get(state, "learning_rate"), optax.apply_updates(x, updates))
    0.25 0.0
    """
    search = line_search.search(slope_rtol, decrease_factor)
    # `optax.inject_hyperparams` calls this again in every update, with the integers traced.
    if not is_traced(memory):
        checks.integer("memory", memory, least=1)
    if not is_traced(max_backtracking_steps):
        checks.integer("max_backtracking_steps", max_backtracking_steps, least=0)

    def init(params: Tree) -> ScaleByNonmonotoneLinesearchState:
        dtype = tree.scalar_dtype(params)
        window = checks.integer('memory (in inject_hyperparams, static_args="memory")', memory, 1)
        state = ScaleByNonmonotoneLinesearchState(
            learning_rate=jnp.ones((), dtype),
            value=jnp.full((), jnp.inf, dtype),
            grad=tree.zeros_like(params),
            info=NonmonotoneLinesearchInfo(jnp.zeros((), jnp.int32), jnp.zeros((), bool)),
            recent_values=jnp.full(window, -jnp.inf, dtype),
        )
        return tracing.vary_like(state, params)

    def update(
        updates: Tree,
        state: ScaleByNonmonotoneLinesearchState,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, ScaleByNonmonotoneLinesearchState]:
        arguments.require_params(_NAME, params)
        arguments.require(_NAME, value=value, grad=grad, value_fn=value_fn)
        # Under shard_map, a gradient by parameters that do not vary would be summed over devices.
        params = tracing.vary_like(params, value)
        evaluate = jax.value_and_grad(arguments.bind(_NAME, value_fn, extra_args, params))
        value, grad = tree.cast_like((value, grad), (state.value, state.grad))
        remembered = line_search.remember(state.recent_values, value)
        recent_values = jnp.where(jnp.isfinite(value), remembered, state.recent_values)
        slope = tree.dot(tree.conj(grad), updates).astype(value.dtype)

        def shortened(fraction: jax.Array) -> Tree:
            return tree.cast_like(tree.scale(fraction, updates), updates)

        def try_next(last: _Trial) -> _Trial:
            fraction = jnp.where(last.number == 0, last.fraction, search.shorten(last.fraction))
            x = optax.apply_updates(params, shortened(fraction))
            new_value, new_grad = tree.cast_like(evaluate(x), (value, grad))
            # Shortened until nothing moves, the trial would pass for a success.
            vanished = (last.number > 0) & (tree.max_abs(tree.sub(x, params)) == 0)
            accepted = search.accepts(new_value, recent_values.max(), fraction * slope)
            accepted &= tree.all_finite((x, new_grad)) & ~vanished
            hopeless = vanished | (last.number >= jnp.int32(max_backtracking_steps))
            return _Trial(fraction, new_value, new_grad, last.number + 1, accepted, hopeless)

        descends = (slope <= 0) & jnp.isfinite(value) & tree.all_finite(updates)
        start = _Trial(jnp.ones_like(value), value, grad, jnp.int32(0), jnp.array(False), ~descends)
        start = tracing.vary_like(start, start, updates, params, state)
        last = _while(lambda trial: ~(trial.accepted | trial.hopeless), try_next, start)
        fraction, value, grad, updates = tree.where(
            last.accepted,
            (last.fraction, last.value, last.grad, shortened(last.fraction)),
            (jnp.zeros_like(value), value, jax.tree.map(jnp.copy, grad), tree.zeros_like(updates)),
        )
        info = NonmonotoneLinesearchInfo(last.number, failed=~last.accepted)
        return updates, ScaleByNonmonotoneLinesearchState(
            fraction, value, grad, info, recent_values
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _while(
    unfinished: Callable[[_Trial], jax.Array], step: Callable[[_Trial], _Trial], trial: _Trial
) -> _Trial:
    """`lax.while_loop`, but in Python outside `jit`, where that would compile on every call."""
    while not is_traced(go_on := unfinished(trial)):
        if not go_on:
            return trial
        trial = step(trial)
    return lax.while_loop(unfinished, step, trial)
