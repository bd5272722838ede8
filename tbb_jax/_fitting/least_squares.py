"""`least_squares`: a fit from start to finish, compiled and differentiable."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.nan_tangents import without_derivative
from tbb_jax._derivatives.optimality import Problem
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._fitting import covariance, losses, marquardt
from tbb_jax._fitting import residuals as inputs
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.model import Model
from tbb_jax._fitting.whitening import Gradient, Whitened
from tbb_jax._inputs import bounds as boxes
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.tree import Tree, inexact_leaves, stop_gradient
from tbb_jax._result import Fit, Result
from tbb_jax._running import driver, running
from tbb_jax._running.budget import Budget, budget
from tbb_jax._sets import Box

_JACOBIANS = 32  # An iteration passes over about so many arrays of the Jacobian's size.


def least_squares(
    residuals: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    tol: ArrayLike | None = None,
    absolute_sigma: bool = False,
    max_steps: int | jax.Array = 2_000,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    chunk_size: int | str | None = None,
) -> Fit:
    """Fit a model or solve equations, by Levenberg–Marquardt. This method is not the paper's.

    It minimises

        ½·f_scale²·Σ ρ((rᵢ/f_scale)²),   r = residuals(x, *args),

    which for the loss "linear" is ½Σrᵢ². The steps and the answer do not depend on the units of x
    or of r. The call compiles once for each `residuals` and set of shapes. `x`, `value` and
    `residuals` of the fit have exact derivatives, as those of `minimize` do.

    Args:
        residuals: `residuals(x, *args)` returns any pytree of real or complex arrays, or
            `(residuals, aux)` with `has_aux`. A complex residual counts as its two parts.
        x0: The start: any pytree of real arrays, or a whole Equinox or NNX module.
        args: Further arguments of `residuals`.
        bounds: As in `minimize`. Equal bounds fix a variable.
        loss: ρ(z) is z for "linear", 2·(√(1 + z) − 1) for "soft_l1", z up to 1 and then 2·√z − 1
            for "huber", log(1 + z) for "cauchy" and arctan z for "arctan".
        f_scale: The size of residual from which a robust loss counts it as an outlier.
        tol: The fit ends once the part of r that J could remove is at most tol·‖r‖, or is only
            rounding error. None is about 1e-7, or 1e-3 in float32, where the residuals allow it.
        absolute_sigma: Whether the residuals are already divided by their known noise. Otherwise
            the covariance estimates the noise from them.
        max_steps: The most accepted steps.
        has_aux: Whether `residuals` returns a pair. `fit.aux` is evaluated at `fit.x`.
        history: Whether to record `fit.history`. Its `stepsize` is one over the damping.
        progress: Whether to show a progress bar.
        chunk_size: As in `minimize`.

    >>> def misfit(p, times, seen):
    ...     return p["height"] * jnp.exp(-times / p["life"]) - seen
    >>> times, seen = jnp.arange(5.0), jnp.array([10.1, 6.0, 3.7, 2.2, 1.4])
    >>> fit = least_squares(misfit, {"height": 1.0, "life": 1.0}, (times, seen))
    >>> print(fit.success, f"{fit.x['life']:.2f} ± {fit.standard_errors['life']:.2f}")
    True 1.98 ± 0.02
    """
    checks.function("residuals", residuals, "residuals(x, *args)")
    checks.arguments(args)
    rho = Loss(checks.real("f_scale", f_scale, "(0, inf)"), checks.choice("loss", loss, losses.RHO))
    limits = budget(tol, 0.0, max_steps, history, progress, chunk_size)
    x, carried = vectors.split(x0)
    box = None if bounds is None else boxes.check(bounds, x)
    ours = x, box, rho, limits, bool(has_aux), bool(absolute_sigma)
    fit = staging.call_compiled(_fit, ours, (staging.opened_within(residuals), carried, args))
    return dataclasses.replace(fit, x=vectors.merge(fit.x, carried))


def _fit(
    x: Tree, box: Any, loss: Loss, limits: Budget, has_aux: bool, absolute: bool, *theirs: Any
) -> Fit:
    x = tracing.vary_like(vectors.as_floating(x), x, box, loss, limits, theirs)
    function = vectors.of_variables(*theirs)
    x, evaluate = tracing.settled(lambda x: inputs.trace(function, x, has_aux), x)
    x0 = tree.flat(x)
    flat = tracing.hoist(lambda v: tree.flat(evaluate(v)[0]).astype(x0.dtype), x0)
    box = None if box is None else Box(*map(tree.flat, boxes.fitted(box, x)))
    model, eps = Model(flat, loss, box), tree.eps((x, jax.eval_shape(evaluate, x0)[0]))

    loop = functools.partial(_run, marquardt.FitSettings(model, limits, eps), x0)
    jacobian_bytes = x0.size * x0.dtype.itemsize * jax.eval_shape(flat, x0).size
    result, *factors = running.run(loop, limits, _JACOBIANS * jacobian_bytes)
    # A derivative of these would be one of the Gauss–Newton model, so it is NaN.
    estimates = result.grad, *covariance.estimate(stop_gradient(model), result.x, absolute)
    grad, matrix, errors = without_derivative(estimates, inexact_leaves(model))
    result = _differentiable(result, Whitened.around(model, result.x, result.grad, *factors), x0)

    residuals, aux = evaluate(result.x)
    answer, grad, errors = (tree.cast_like(tree.shaped(v, x), x) for v in (result.x, grad, errors))
    fields = vars(result) | {"x": answer, "grad": grad, "aux": aux}
    return Fit(**fields, residuals=residuals, covariance=matrix, standard_errors=errors)


def _run(method: marquardt.FitSettings, x0: jax.Array) -> tuple[Result, jax.Array, jax.Array]:
    """The result, and the R factor and the column norms of its Jacobian."""
    iteration = functools.partial(marquardt.iteration, method)
    state = driver.iterate(iteration, marquardt.start(method, x0), method.budget.progress)
    return marquardt.finish(state), state.point.r_factor, state.point.norms


def _differentiable(result: Result, cost: Whitened, x0: jax.Array) -> Result:
    problem = Problem(cost, Gradient(cost), Euclidean(bare=True, reproducible=False))
    z, value = implicit.at_origin(result, jnp.zeros_like(result.x), problem, knobs=x0)
    return dataclasses.replace(result, x=cost.x(z), value=value)
