"""Harmonic stepsizes as optax transformations, for an objective that stays the same."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stepsize import StepControl, step_control
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._optax import arguments
from tbb_jax._optax.growth import RETREAT, cap_growth, is_rounding, relax_record, went_too_far
from tbb_jax._optax.pairs import scale_by_pairs
from tbb_jax.rules import Rule


class ScaleByTbbState(NamedTuple):
    """The state of `scale_by_tbb`.

    Attributes:
        count: The number of updates.
        params: The parameters at the last update, or before a step that `tbb` is taking back.
        updates: The gradient there.
        updates_norm: Its norm.
        stepsize: The last β. Read it with `optax.tree.get(state, "stepsize")`.
        longest_step: The greatest β·‖g‖ so far, lowered where it proved too long.
        rule_state: What the rule remembers.
    """

    count: jax.Array  # type: ignore[assignment]
    params: Tree
    updates: Tree
    updates_norm: jax.Array
    stepsize: jax.Array
    longest_step: jax.Array
    rule_state: Any


def scale_by_tbb(
    rule: Rule | str | None = None,
    *,
    initial_stepsize: ArrayLike | str = "inverse_norm",
    uphill: str = "geometric",
    min_stepsize: ArrayLike = 1e-30,
    max_stepsize: ArrayLike = 1e30,
    max_growth: ArrayLike = 2.0,
) -> optax.GradientTransformationExtraArgs:
    """Multiply the gradient by the harmonic stepsize, keeping its sign.

    With s and y the changes of the parameters and the gradient since the last update, it returns

        β·g,   β = (s·y − τ s·s) / (y·y − τ s·y),

    for the rule's target τ. Both gradients must come from one objective; for minibatches see
    `auto_adam`. For complex parameters, pass the conjugate of `jax.grad`.

    Args:
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own. The default is
            "abb_min", which below float64 takes the long step at every eighth step too.
        initial_stepsize: A number, "inverse_norm" (1/‖g₀‖₂) or "inverse_max" (1/‖g₀‖∞).
        uphill: The step where s·y ≤ 0, as in `minimize`. Where s or y is zero the step is kept.
        min_stepsize: The least β.
        max_stepsize: The greatest β.
        max_growth: β·‖g‖ is at most this multiple of its greatest value so far.

    >>> scaler = scale_by_tbb(initial_stepsize=0.25)
    >>> x = jnp.array(1.0)  # f = x², so the second step is the exact 1/2.
    >>> step, state = scaler.update(2 * x, scaler.init(x), x)
    >>> step, state = scaler.update(2 * (x - step), state, x - step)
    >>> print(state.stepsize)
    0.5
    """
    control = step_control(rule, initial_stepsize, uphill, min_stepsize, max_stepsize)
    return _scaler(control, max_growth, alone=False)


def _scaler(
    control: StepControl, max_growth: ArrayLike, alone: bool
) -> optax.GradientTransformationExtraArgs:
    """If it is `alone`, no search follows, and its output is subtracted from the parameters."""
    max_growth = checks.real("max_growth", max_growth, "[1, inf]")

    def init(params: Tree) -> ScaleByTbbState:
        dtype = tree.scalar_dtype(params)
        state = ScaleByTbbState(
            count=jnp.zeros((), jnp.int32),
            params=tree.zeros_like(params),
            updates=tree.zeros_like(params),
            updates_norm=jnp.zeros((), dtype),
            stepsize=jnp.zeros((), dtype),
            longest_step=jnp.zeros((), dtype),
            rule_state=jax.tree.map(jnp.array, control.for_precision(params).init(params)),
        )
        return tracing.vary_like(state, params)

    def update(
        updates: Tree, state: ScaleByTbbState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, ScaleByTbbState]:
        if params is None and alone:
            s = tree.scale(-state.stepsize, state.updates)
            params = tree.add(tree.widen(state.params), s)
        else:
            arguments.require_params("scale_by_tbb", params)
            s = tree.sub(tree.cast_like(params, state.params), state.params)
        grad, params = tree.cast_like((updates, params), (state.updates, state.params))
        new = _advance(control, max_growth, state, params, grad, s, extra_args)
        step = tree.scale(new.stepsize, grad)
        if alone:
            # Go back to a share of the last step, and judge the next one from the old point.
            far = went_too_far(state.stepsize, new.updates_norm, state.longest_step, max_growth)
            back = tree.scale(jnp.where(state.longest_step > 0, 1 - RETREAT, 0), s)
            old = state._replace(count=new.count, stepsize=RETREAT * state.stepsize)
            step, new = tree.where(far, (back, old), (step, new))
        return tree.cast_like(step, updates), new

    return optax.GradientTransformationExtraArgs(init, update)


def _advance(
    control: StepControl,
    max_growth: ArrayLike,
    state: ScaleByTbbState,
    params: Tree,
    grad: Tree,
    s: Tree,
    extra_args: dict,
) -> ScaleByTbbState:
    length, pair = tree.norm(grad), Pair.between(s, tree.sub(grad, state.updates))
    # A y of mere rounding errors shows no curvature, whatever the sign of s·y.
    flat = is_rounding(jnp.sqrt(pair.yy) * pair.y_unit, length)
    pair = pair._replace(sy=jnp.where(flat, 0, pair.sy))
    grads = grad, state.updates
    taken = arguments.taken(state.stepsize, s, grads, extra_args) if control.sees_steps else None
    stepsize, rule_state, _ = control.for_precision(params).next(
        pair, state.count, length, state.stepsize, state.rule_state, taken
    )
    started = state.longest_step > 0
    informative = started & ~pair.is_zero & pair.is_finite
    fallback = jnp.where(started, state.stepsize, control.first(grad, length))
    stepsize, rule_state = tree.where(
        informative, (stepsize, rule_state), (fallback, state.rule_state)
    )
    longest = relax_record(state.longest_step, state.stepsize, state.updates_norm, length, pair)
    stepsize, longest = cap_growth(stepsize, length, longest, max_growth)
    return ScaleByTbbState(
        count=optax.safe_increment(state.count),
        params=jax.tree.map(jnp.copy, params),
        updates=jax.tree.map(jnp.copy, grad),
        updates_norm=length,
        stepsize=stepsize,
        longest_step=longest,
        rule_state=rule_state,
    )


def tbb(
    rule: Rule | str | None = None,
    *,
    linesearch: optax.GradientTransformation | None = None,
    pairs: int | str = False,  # As 0, `inject_hyperparams` would add it to stored states.
    initial_stepsize: ArrayLike | str = "inverse_norm",
    uphill: str = "geometric",
    min_stepsize: ArrayLike = 1e-30,
    max_stepsize: ArrayLike = 1e30,
    max_growth: ArrayLike = 2.0,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent x₊ = x − β·g with harmonic stepsizes, and no learning rate.

    This is `chain(scale_by_tbb(...), scale(-1), linesearch)`, and takes the arguments of
    `scale_by_tbb`. It needs the same objective at every step. With `initial_stepsize=1.0,
    max_growth=inf` it is the paper's Algorithm 1. Adding `uphill="raydan"` and
    `linesearch=scale_by_nonmonotone_linesearch()` makes it Algorithm 2.

    With no search and a finite `max_growth`, it takes back nine tenths of a step after which the
    gradient has exploded or overflowed. With no search, `update` also works without `params`: it
    then assumes that its last update was added to them unchanged.

    With `pairs`, which is a number, "auto" or "all", the direction and the default rule are those
    of `minimize(pairs=...)`. That needs a search, and `uphill` and `max_growth` have no part.

    >>> def loss(x):
    ...     return jnp.sum(jnp.array([1.0, 10.0]) * (x - 3) ** 2)
    >>> optimizer, x = tbb(), jnp.zeros(2)
    >>> state = optimizer.init(x)
    >>> for _ in range(20):
    ...     updates, state = optimizer.update(jax.grad(loss)(x), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> print(jnp.allclose(x, 3))
    True
    """
    if linesearch is not None and not isinstance(linesearch, optax.GradientTransformation):
        raise TypeError(
            "linesearch must be None or a transformation such as "
            f"scale_by_nonmonotone_linesearch(), got {linesearch!r}"
        )
    pairs = checks.pairs('pairs (in inject_hyperparams, static_args="pairs")', pairs)
    control = step_control(rule, initial_stepsize, uphill, min_stepsize, max_stepsize)
    control.check_beside(pairs=pairs)
    if linesearch is not None and hasattr(control.rule, "reference"):
        raise ValueError(
            "this rule gives the search its reference value, which cannot reach a later link of "
            "a chain; leave out linesearch, or call minimize"
        )
    if pairs == 0:
        scaler = _scaler(control, max_growth, alone=linesearch is None)
    elif linesearch is None:
        raise ValueError(
            "pairs need a line search, since a corrected step can be far too long; "
            "pass linesearch=scale_by_nonmonotone_linesearch()"
        )
    else:
        scaler = scale_by_pairs(control.for_pairs(pairs), pairs)
    return optax.chain(scaler, optax.scale(-1.0), linesearch or optax.identity())
