"""`scipy_method`: SciPy's arguments in, SciPy's result out."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tbb_jax import _checks as checks
from tbb_jax._result import MESSAGES, RUNNING, Status
from tbb_jax._scipy import stepper
from tbb_jax._solvers.minimize import minimize

_DEFAULTS = inspect.getfullargspec(minimize).kwonlydefaults or {}
_OURS = _DEFAULTS.keys() - {"has_aux", "value_and_grad", "history", "progress", "chunk_size"}
_GTOL, _FTOL = 1e-5, 1e7 * np.finfo(float).eps  # L-BFGS-B's.
_SUCCESS, _LIMIT, _FAILURE, _STOPPED = 0, 1, 2, 99


class _Iterate(NamedTuple):
    fun: float
    x: np.ndarray
    jac: np.ndarray


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    maxiter: int = 15_000,
    maxfun: int = 15_000,
    maxcor: int | None = None,
    eps: Any = 1e-8,
    **options: Any,
) -> Any:
    """A method for `scipy.optimize.minimize`, which takes the steps of `minimize(pairs="auto")`.

    `fun` gets a float64 NumPy array and is never traced. The work is in float64 whatever JAX's
    setting is. With a gradient and no tolerance, the run ends by the tests of `minimize`. Otherwise
    it ends by those of L-BFGS-B, of which either is enough. `hess` and `hessp` are not used, and
    `constraints` are refused.

    Args:
        tol: Sets both `gtol` and `ftol`.
        gtol: Stop once no entry of the projected gradient exceeds this. L-BFGS-B's is 1e-5.
        ftol: Stop once a step changes f by at most this share of max(|f|, 1). L-BFGS-B's is 2.2e-9.
        maxiter: The most steps.
        maxfun: No further point is tried after this many calls of `fun`.
        maxcor: Another name for `pairs`.
        eps: The step of the forward differences, if there is no `jac`.
        options: Keyword arguments of `minimize`, such as `pairs`, `rule` and `penalty`.

    Returns:
        An `OptimizeResult`. Its `status` is 0 for success, 1 at a limit, 2 for any other failure,
        and 99 if the callback raised `StopIteration`. After a failure `x` is the best iterate.

    >>> import scipy.optimize
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = scipy.optimize.minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=scipy_method)
    >>> print(result.success, result.x.round(3))
    True [1. 1.]
    """
    # Importing it takes a while, and whoever calls this has done so already.
    from scipy.optimize import OptimizeResult, OptimizeWarning

    from tbb_jax._scipy.function import Function, as_bounds

    if constraints:
        raise ValueError(
            "scipy_method takes bounds but no constraints; use SLSQP or trust-constr, or the "
            "manual's recipe for an augmented Lagrangian"
        )
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use Hessian information", RuntimeWarning, stacklevel=3)
    if unknown := sorted(options.keys() - _OURS):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    if np.iscomplexobj(x0) or np.ndim(x0) > 1 or not np.size(x0):
        raise ValueError("x0 must be a vector of real numbers")
    x0 = np.array(x0, float, ndmin=1)
    box = as_bounds(bounds, len(x0))
    function = Function(
        fun, jac, args, box, checks.real("eps", np.asarray(eps), "(0, inf)", sweep=True)
    )

    keywords = _DEFAULTS | {"pairs": "auto" if maxcor is None else maxcor, "bounds": box}
    keywords |= {"max_steps": int(maxiter)} | {k: v for k, v in options.items() if k in _OURS}
    # Differences have too few digits for the probes of `minimize`.
    if (jac is True or callable(jac)) and tol is None and gtol is None and ftol is None:
        tolerances = None
    else:
        keywords |= {"tol": 0.0, "xtol": np.inf}
        gtol, ftol = (
            next(v for v in vs if v is not None) for vs in ((gtol, tol, _GTOL), (ftol, tol, _FTOL))
        )
        tolerances = checks.real("gtol", gtol, "[0, inf]"), checks.real("ftol", ftol, "[0, inf]")

    def notify(at: _Iterate) -> None:
        if callback is None:
            return
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=OptimizeResult(x=at.x.copy(), fun=at.fun))
        else:
            callback(at.x.copy())

    (value, x, grad), nit, status, message = _solve(
        function, stepper.steps(keywords, x0), notify, tolerances, maxfun
    )
    counts = {"nit": nit, "nfev": function.nfev, "njev": function.njev}
    return OptimizeResult(
        x=x.copy(),
        fun=value,
        jac=grad,
        **counts,
        status=status,
        success=not status,
        message=message,
    )


def _solve(
    function: Any, steps: Any, notify: Callable, tolerances: tuple | None, maxfun: int
) -> tuple[_Iterate, int, int, str]:
    (x, _), nit = next(steps), -1
    iterates: list[_Iterate] = []
    while True:
        value, grad = function(x)
        next_x, report = steps.send((value, grad))
        if report is not None and report.num_steps > nit:
            at, nit, before = _Iterate(report.value, x, grad), report.num_steps, iterates[-1:]
            iterates = [min([*iterates[:1], at], key=lambda it: it.fun), at]  # The best, the last.
            try:
                if nit:
                    notify(at)
            except StopIteration:
                return at, nit, _STOPPED, "`callback` raised `StopIteration`."
            if tolerances and (reason := _is_enough(report, before, *tolerances)):
                return at, nit, _SUCCESS, reason
        if report is not None and report.status > RUNNING:
            code = {Status.CONVERGED: _SUCCESS, Status.MAX_STEPS: _LIMIT}.get(
                report.status, _FAILURE
            )
            message = MESSAGES[Status(report.status)].replace("max_steps", "maxiter")
            return iterates[0 if code else 1], nit, code, message
        if function.nfev >= maxfun:
            return iterates[0], nit, _LIMIT, "The run used all its evaluations; raise maxfun."
        x = next_x


def _is_enough(report: stepper.Report, before: list[_Iterate], gtol: float, ftol: float) -> str:
    if report.status == Status.NON_FINITE:
        return ""
    if report.largest_slope <= gtol:
        return "The projected gradient is within gtol."
    for last, *_ in before:
        if abs(last - report.value) <= ftol * max(abs(last), abs(report.value), 1):
            return "The last step changed f by no more than ftol."
    return ""
