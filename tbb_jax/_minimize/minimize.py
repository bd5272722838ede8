"""`minimize`: Algorithm 2 from start to finish, compiled and differentiable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from tbb_jax._constraints.inputs import as_list, check_constraints, listed
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize import constrained, options, unconstrained
from tbb_jax._result import Iterate, Result
from tbb_jax._running import hosted
from tbb_jax.penalties._base import AnyPenalty
from tbb_jax.rules import Rule


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    rule: Rule | str | None = None,
    pairs: int | str = 0,
    tol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    xtol: ArrayLike | None = None,
    max_steps: int | jax.Array = 50_000,
    initial_stepsize: ArrayLike | str = "inverse_norm",
    uphill: str = "inverse_norm",
    min_stepsize: ArrayLike = 1e-30,
    max_stepsize: ArrayLike = 1e30,
    max_move: Tree = None,
    linesearch: bool = True,
    memory: int = 10,
    slope_rtol: ArrayLike = 1e-4,
    decrease_factor: ArrayLike = 0.5,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    bounds: Any = None,
    projection: Callable[[Tree], Tree] | None = None,
    preconditioner: Callable[[Tree], Tree] | None = None,
    penalty: AnyPenalty | None = None,
    constraints: Any = None,
    multipliers: Tree = None,
    chunk_size: int | str | None = None,
) -> Result:
    """Minimise a smooth function with harmonic steps and a nonmonotone search (Algorithm 2).

    Each step is x₊ = x − ν·g. The search starts from the rule's step and shortens it until

        f(x − ν·g) ≤ max(last `memory` values) − slope_rtol·ν·‖g‖².

    Outside `jit` a new `fun` compiles only itself, and Python runs the loop. Under `jit`, `vmap` or
    `grad` the whole loop is compiled. Pass data that changes through `args`, so that it compiles
    nothing. `x` and `value` of the result are differentiable by the implicit function theorem, with
    respect to `args`, closed-over values and the constraints. Their derivative by `x0` is zero, and
    after a failed run every derivative is NaN.

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays, or a whole Equinox or NNX module.
            Functions, strings, booleans, keys and integers that are sizes come back unchanged.
        args: Further arguments of `fun`.
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own. The default is
            "abb_min", which below float64 takes the long step at every eighth step too. With
            `pairs` it is "bb2", and with `pairs="all"` it is `rules.geometric_mean()`.
        pairs: How many past steps correct the direction, as in L-BFGS. 0 is the paper's method.
            "auto" chooses by the number of variables, and "all" keeps a dense matrix. Both need far
            fewer evaluations, and cope with raw units. `uphill` and `decrease_factor` then have no
            part.
        tol: The gradient test is ‖g‖ ≤ tol·‖g₀‖. In a set g is the part of ∇f that x could
            follow, and with a penalty a subgradient. None is 1e-6, or as near to it as the
            precision allows, and asks no more of a warm start than of a cold one.
        atol: A `grad_norm` within this ends the run at once.
        xtol: The run must also have settled: the last and the next step change f or x by at most
            this fraction, and a probe finds no variable that has far to go on its own scale. None
            follows `tol`, but is off under `uphill="raydan"` without `pairs`. `inf` is off.
        max_steps: The most accepted steps.
        initial_stepsize: A number, "inverse_norm" (1/‖g₀‖₂) or "inverse_max" (1/‖g₀‖∞).
        uphill: The step where s·y ≤ 0: "inverse_norm" (1/‖g‖), "raydan" (that, kept within
            [1, 1e5]), "previous", "max" (`max_stepsize`) or "geometric" (‖s‖/‖y‖).
        min_stepsize: The least step that a search starts from.
        max_stepsize: The greatest.
        max_move: No entry of x changes by more than this in one step. It is a positive number, or a
            pytree like `x0` with None for no limit. A longer step is shortened as a whole.
        linesearch: If False, every finite trial is accepted.
        memory: How many values the search looks back on. 1 makes it monotone.
        slope_rtol: The fraction of the predicted decrease that a step must reach.
        decrease_factor: What a rejected step is multiplied by.
        has_aux: Whether `fun` returns a pair. `result.aux` is evaluated at `result.x`.
        value_and_grad: Whether `fun` returns what `jax.value_and_grad` of it would.
        history: Whether to record `result.history`.
        progress: Whether to show a progress bar.
        callback: Outside `jit`, it is called with an `Iterate` after each step. It may raise
            `StopIteration`, which ends the run as `STOPPED`.
        bounds: `(lower, upper)`, each a number, None or a pytree like `x0`. SciPy's forms work too,
            and for a dict `x0` a dict with such a pair for some of its names.
        projection: `x -> P(x)` onto a closed convex set, such as those in `optax.projections`.
        preconditioner: A fixed symmetric positive definite map `g -> M⁻¹g`.
        penalty: One of `tbb_jax.penalties`, to minimise f + h.
        constraints: A `Constraint`, SciPy's dict, `LinearConstraint` or `NonlinearConstraint`, or a
            list of these. The result is then a `ConstrainedResult`.
        multipliers: Those of an earlier result to start from, or None for zeros.
        chunk_size: How many lanes of an enclosing `vmap` run together. None chooses, and "off"
            leaves the batch to plain `vmap`.

    The paper's settings are `initial_stepsize=1.0, uphill="raydan"`.

    >>> import jax.numpy as jnp
    >>> def rosenbrock(x):
    ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    >>> result = minimize(rosenbrock, jnp.array([-1.2, 1.0]))
    >>> print(result.success, result.x.round(2))
    True [1. 1.]
    >>> print(minimize(rosenbrock, jnp.array([-1.2, 1.0]), bounds=(None, 0.5)).x.round(2))
    [0.5  0.25]
    """
    settings, functions = options.check(fun, locals())
    x, carried = vectors.split(x0)
    inputs = options.Inputs(settings, options.check_problem(functions, bounds, x, args), x)
    functions = functions._replace(carried=carried, args=args)
    if constraints is not None and as_list(constraints := listed(constraints)):
        guess = 0.0 if multipliers is None else vectors.as_arrays("multipliers", multipliers)
        functions = functions._replace(constraints=check_constraints(constraints))
        result = _solve(constrained, callback, functions, inputs, guess)
    else:
        result = _solve(unconstrained, callback, functions, inputs)
        result = result if constraints is None else constrained.with_no_constraints(result)
    if carried is None:
        return result
    return dataclasses.replace(result, x=vectors.merge(result.x, carried))


def _solve(method: Any, callback: Callable | None, *arguments: Any) -> Result:
    if hosted.is_chosen(callback):
        return method.solve_hosted(*arguments, callback)
    return staging.call_compiled(method.solve_fused, *arguments)
