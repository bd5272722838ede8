"""`minimize`: argument checks, compilation and derivatives around Algorithm 2."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._derivatives import implicit
from tbb_jax._geometry.base import Euclidean, Geometry, Preconditioned, Projected
from tbb_jax._inputs import bounds as constraints
from tbb_jax._inputs import vectors as inputs
from tbb_jax._jax import staging, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.descent import descend
from tbb_jax._loops.driver import Budget
from tbb_jax._method import acceptance
from tbb_jax._method.stepsize import StepControl, step_control
from tbb_jax._result import Result
from tbb_jax.rules import Rule


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    rule: Rule | str = "abb_min",
    tol: ArrayLike = 1e-6,
    atol: ArrayLike = 0.0,
    max_steps: int | jax.Array = 50_000,
    initial_stepsize: ArrayLike | str = "inverse_norm",
    uphill: str = "inverse_norm",
    min_stepsize: ArrayLike = 1e-30,
    max_stepsize: ArrayLike = 1e30,
    memory: int = 10,
    slope_rtol: ArrayLike = 1e-4,
    decrease_factor: ArrayLike = 0.5,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    bounds: tuple[Any, Any] | None = None,
    projection: Callable[[Tree], Tree] | None = None,
    preconditioner: Callable[[Tree], Tree] | None = None,
) -> Result:
    """Minimise a smooth function with harmonic steps and a nonmonotone search (Algorithm 2).

    Each step is x₊ = x − ν·g. The search starts from the rule's step and shortens it until

        f(x − ν·g) ≤ max(last `memory` values) − slope_rtol·ν·‖g‖².

    The call compiles once for each `fun` and set of shapes, so pass data that changes through
    `args`. `x` and `value` of the result are differentiable by the implicit function theorem, with
    respect to `args`, closed-over values and the constraints. Their derivative by `x0` is zero, and
    after a failed run every derivative is NaN.

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays.
        args: Further arguments of `fun`.
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own. On an
            ill-conditioned problem in float32, "abb_bon" can be ten times faster than the default.
        tol: Stop at ‖g‖ ≤ max(atol, tol·‖g₀‖). With constraints, g is x − P(x − ∇f).
        atol: See `tol`. Set it for warm starts, where ‖g₀‖ is small already.
        max_steps: The most accepted steps.
        initial_stepsize: A number, "inverse_norm" (1/‖g₀‖₂) or "inverse_max" (1/‖g₀‖∞).
        uphill: The step where s·y ≤ 0: "inverse_norm" (1/‖g‖), "raydan" (that, kept within
            [1, 1e5]), "previous", "max" (`max_stepsize`) or "geometric" (‖s‖/‖y‖).
        min_stepsize: The least step that a search starts from.
        max_stepsize: The greatest.
        memory: How many values the search looks back on. 1 makes it monotone.
        slope_rtol: The share of the predicted decrease that a step must reach.
        decrease_factor: What a rejected step is multiplied by.
        has_aux: Whether `fun` returns a pair. `result.aux` is evaluated at `result.x`.
        history: Whether to record `result.history`.
        progress: Whether to show a progress bar.
        bounds: `(lower, upper)`, each a number, None or a pytree like `x0`.
        projection: `x -> P(x)` onto a closed convex set, such as those in `optax.projections`.
        preconditioner: A fixed symmetric positive definite map `g -> M⁻¹g`.

    The paper's settings are `initial_stepsize=1.0, uphill="raydan"`.

    >>> def rosenbrock(x):
    ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    >>> result = minimize(rosenbrock, jnp.array([-1.2, 1.0]))
    >>> print(result.success, result.x.round(2))
    True [1. 1.]
    >>> print(minimize(rosenbrock, jnp.array([-1.2, 1.0]), bounds=(None, 0.5)).x.round(2))
    [0.5  0.25]
    """
    checks.function("fun", fun, "fun(x, *args)")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(data,), got {type(args).__name__}")
    x0 = inputs.as_arrays("x0", x0)
    if sum(option is not None for option in (bounds, projection, preconditioner)) > 1:
        raise ValueError(
            "pass only one of bounds, projection and preconditioner: a preconditioned step needs "
            "a projection in its own metric, and two sets need a projection onto their intersection"
        )
    if bounds is not None:
        bounds = constraints.check_bounds(bounds, x0)
    if projection is not None:
        checks.function("projection", projection, "x -> P(x)")
    if preconditioner is not None:
        checks.function("preconditioner", preconditioner, "g -> M⁻¹g")

    return staging.call_compiled(
        _with_memory(checks.integer("memory", memory, least=1)),
        fun,
        x0,
        args,
        bool(has_aux),
        bounds,
        projection,
        preconditioner,
        step_control(rule, initial_stepsize, uphill, min_stepsize, max_stepsize),
        acceptance.search(slope_rtol, decrease_factor),
        inputs.budget(tol, atol, max_steps, history, progress),
    )


@functools.cache
def _with_memory(memory: int) -> Callable[..., Result]:
    return functools.partial(_minimize, memory)


def _minimize(
    memory: int,
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    has_aux: bool,
    bounds: tuple[Tree, Tree] | None,
    projection: Callable[[Tree], Tree] | None,
    preconditioner: Callable[[Tree], Tree] | None,
    control: StepControl,
    search: acceptance.Search,
    budget: Budget,
) -> Result:
    x0 = inputs.as_floating(x0)

    def value_and_grad(x: Tree) -> tuple[jax.Array, Tree]:
        value, grad = jax.value_and_grad(lambda x: _value(fun(x, *args), has_aux))(x)
        return value, tree.conj(grad)

    geometry: Geometry = Euclidean()
    if bounds is not None:
        geometry = constraints.box(bounds, x0)
    elif projection is not None:
        geometry = constraints.convex_set(projection, x0)
    elif preconditioner is not None:
        geometry = Preconditioned(inputs.hoist_map("preconditioner", preconditioner, x0))
    if isinstance(geometry, Projected):
        x0 = geometry.project(geometry.project(x0))  # Twice, for a start that is far away.

    problem = implicit.Problem(staging.hoist(value_and_grad, x0)[0], geometry)
    result = implicit.solve(
        lambda problem, x0, control, search, budget: descend(
            problem.evaluate, x0, problem.geometry, control, search, memory, budget
        ),
        problem,
        (x0, control, search, budget),
    )
    return dataclasses.replace(result, aux=fun(result.x, *args)[1]) if has_aux else result


def _value(output: Any, has_aux: bool) -> jax.Array:
    """The objective in what `fun` returned, in at least float32."""
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("with has_aux=True, fun must return a pair (scalar, aux)")
        output = output[0]
    if not staging.is_numeric(output):
        raise TypeError(
            f"fun must return a real scalar, got {type(output).__name__}; "
            "pass has_aux=True if it returns (scalar, aux)"
        )
    if jnp.ndim(output) != 0 or jnp.iscomplexobj(output):
        raise TypeError(
            f"fun must return a real scalar, got shape {jnp.shape(output)} "
            f"and dtype {jnp.result_type(output)}"
        )
    return lax.convert_element_type(output, tree.scalar_dtype(output))
