"""`least_squares`: a fit from start to finish, compiled and differentiable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._fitting import losses, runs
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.runs import FitOptions
from tbb_jax._inputs import bounds as boxes
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging
from tbb_jax._jax.tree import Tree
from tbb_jax._result import Fit, Iterate
from tbb_jax._running import hosted
from tbb_jax._running.budget import budget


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
    callback: Callable[[Iterate], Any] | None = None,
    chunk_size: int | str | None = None,
) -> Fit:
    """Fit a model or solve equations, by Levenberg–Marquardt. This method is not the paper's.

    It minimises

        ½·f_scale²·Σ ρ((rᵢ/f_scale)²),   r = residuals(x, *args),

    which for the loss "linear" is ½Σrᵢ². The steps and the answer do not depend on the units of x
    or of r. It compiles as `minimize` does. `x`, `value` and
    `residuals` of the fit have exact derivatives, as those of `minimize` do.

    Args:
        residuals: `residuals(x, *args)` returns any pytree of real or complex arrays, or
            `(residuals, aux)` with `has_aux`. A complex residual counts as its two parts.
        x0: The start: any pytree of real arrays, or a whole Equinox or NNX module.
        args: Further arguments of `residuals`.
        bounds: As in `minimize`, but a tuple of two is always (lower, upper), as in SciPy's
            `curve_fit`. Equal bounds fix a variable.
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
        callback: As in `minimize`.
        chunk_size: As in `minimize`.

    >>> import jax.numpy as jnp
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
    box = None if bounds is None else boxes.check(bounds, x, tuple_is_pair=True)
    options = FitOptions(x, box, rho, limits, bool(has_aux), bool(absolute_sigma))
    function = vectors.UserFunction(staging.opened_within(residuals), carried, args)
    if hosted.is_chosen(callback):
        fit = runs.solve_hosted(function, options, callback)
    else:
        fit = staging.call_compiled(runs.solve_fused, function, options)
    return dataclasses.replace(fit, x=vectors.merge(fit.x, carried))
