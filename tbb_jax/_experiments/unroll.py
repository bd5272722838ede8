"""A fixed number of steps with no search, in the open and differentiable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent.pair import Pair
from tbb_jax._descent.stepsize import StepControl, Taken, step_control
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tree
from tbb_jax._jax.tree import Tree
from tbb_jax.rules import Rule, Secant


class Trace(NamedTuple):
    """All that a rule saw and did in `unroll`.

    Attributes:
        x: The last point.
        value: f(x_k), for k from 0 to `steps`.
        grad_norm: ‖∇f(x_k)‖.
        stepsize: The step taken from x_k. In the last entry, the step that would come next.
        secant: A `Secant` of arrays. Entry k is the pair from which `stepsize[k + 1]` was chosen.
        replaced: Whether the uphill step replaced the rule's there. It does if that was NaN,
            infinite or not positive, and for a rule with `update` also where s·y ≤ 0.

    >>> print(unroll(jnp.cosh, 1.0, rule="bb1", steps=3).replaced)
    [False False False]
    """

    x: Any
    value: jax.Array
    grad_norm: jax.Array
    stepsize: jax.Array
    secant: Secant
    replaced: jax.Array

    @property
    def path(self) -> Any:
        """With `path=True`, every x_k: the variables of x, each with a first axis for k."""
        return None


class _WithPath(NamedTuple):
    x: Any
    value: jax.Array
    grad_norm: jax.Array
    stepsize: jax.Array
    secant: Secant
    replaced: jax.Array
    path: Any


class PathTrace(_WithPath, Trace):  # type: ignore[misc]
    """A class of its own, since programs unpack a plain `Trace` into six names."""

    __slots__ = ()


def unroll(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    rule: Rule | str,
    steps: int,
    path: bool = False,
    initial_stepsize: ArrayLike | str = "inverse_norm",
    uphill: str = "inverse_norm",
    min_stepsize: ArrayLike = 1e-30,
    max_stepsize: ArrayLike = 1e30,
) -> Trace:
    """Take so many steps x₊ = x − β·g, with no search and no test. The options are `minimize`'s.

    With `path`, `trace.path` keeps every x, for `plots.path`.

    It is a `scan`, so both modes differentiate it by the rule's parameters, `x0` and `args`. Over
    many steps those derivatives grow without bound, since the steps are chaotic. They mean nothing
    once the gradient is down to rounding error, and may then be NaN.

    >>> def bowl(x):
    ...     return x @ (jnp.array([1.0, 4.0]) * x) / 2
    >>> trace = unroll(bowl, jnp.ones(2), rule="bb1", steps=2, initial_stepsize=0.25)
    >>> print(trace.value.shape, trace.secant.bb1.round(2))
    (3,) [0.26 1.  ]
    """
    checks.function("fun", fun, "fun(x, *args)")
    checks.arguments(args)
    steps = checks.integer("steps", steps, least=0)
    rule = staging.opened_within(rule)
    control = step_control(rule, initial_stepsize, uphill, min_stepsize, max_stepsize)
    x, carried = vectors.split(x0)
    function = vectors.UserFunction(staging.opened_within(fun), carried, args)
    # A range is static, where a number would be traced.
    trace = staging.call_compiled(_unroll, function, control, x, range(steps), bool(path))
    return trace._replace(x=vectors.merge(trace.x, carried))


def _unroll(
    user: vectors.UserFunction, control: StepControl, x0: Tree, steps: range, path: bool
) -> Trace:
    fun, x0 = user.evaluate, vectors.as_floating(x0)
    control = control.for_precision(x0)

    def evaluate(x: Tree) -> tuple[jax.Array, Tree, jax.Array]:
        value, grad = jax.value_and_grad(fun)(x)
        return value, tree.conj(grad), tree.norm(grad)

    def step(carry: tuple, k: jax.Array) -> tuple[tuple, Trace]:
        x, old_grad, stepsize, rule_state = carry
        x = tree.add_scaled(x, -stepsize, old_grad)
        value, grad, norm = evaluate(x)
        pair = Pair.between(tree.scale(-stepsize, old_grad), tree.sub(grad, old_grad))
        taken = Taken(value, norm, stepsize, backtracked=False, grads=(grad, old_grad))
        stepsize, rule_state, replaced = control.next(pair, k, norm, stepsize, rule_state, taken)
        entry = Trace(x if path else None, value, norm, stepsize, pair.secant(k), replaced)
        return (x, grad, stepsize, rule_state), entry

    value, grad, norm = evaluate(x0)
    stepsize = control.first(grad, norm)
    counts = jnp.arange(1, len(steps) + 1, dtype=jnp.int32)
    (x, *_), later = jax.lax.scan(step, (x0, grad, stepsize, control.init(x0)), counts)
    trace = later._replace(
        x=x,
        value=jnp.append(value, later.value),
        grad_norm=jnp.append(norm, later.grad_norm),
        stepsize=jnp.append(stepsize, later.stepsize),
    )
    if not path:
        return trace
    points = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), x0, later.x)
    return PathTrace(*trace, points)
