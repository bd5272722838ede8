"""`scipy_method`: SciPy's arguments in, SciPy's result out."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from tbb_jax import _checks as checks
from tbb_jax._constraints.inputs import as_list, listed
from tbb_jax._minimize.minimize import minimize
from tbb_jax._scipy.runs import ScipyIterate, ScipyRun

_DEFAULTS = inspect.getfullargspec(minimize).kwonlydefaults or {}
_OURS = _DEFAULTS.keys() - {
    "has_aux",
    "value_and_grad",
    "history",
    "progress",
    "callback",
    "chunk_size",
}
_GTOL, _FTOL = 1e-5, 1e7 * np.finfo(float).eps  # L-BFGS-B's.
_DIFFERENCES_TOL = 1e-5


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
    maxiter: float | None = 15_000,
    maxfun: float | None = 15_000,
    maxcor: int | None = None,
    eps: Any = 1e-8,
    finite_diff_rel_step: Any = None,
    **options: Any,
) -> Any:
    """A method for `scipy.optimize.minimize`, which takes the steps of `minimize(pairs="auto")`.

    `fun` gets a float64 NumPy array and is never traced. The work is in float64 whatever JAX's
    setting is. With a gradient and no tolerance, the run ends by the tests of `minimize`. Otherwise
    it ends by those of L-BFGS-B, of which either is enough. With `constraints` it always ends
    by the tests of `minimize`, whose `tol` this one is. `hess` and `hessp` are not used.

    Args:
        tol: Sets both `gtol` and `ftol`.
        gtol: Stop once no entry of the projected gradient exceeds this. L-BFGS-B's is 1e-5.
        ftol: Stop once the best step along the last direction would change f by at most this
            fraction of max(|f|, 1). L-BFGS-B's is 2.2e-9.
        maxiter: The most steps. None is the default, here and for `maxfun`.
        maxfun: No further point is tried after this many calls of `fun`.
        maxcor: Another name for `pairs`.
        eps: The step of the forward differences, if there is no `jac`.
        finite_diff_rel_step: If given, that step is this fraction of each |x| instead.
        options: Keyword arguments of `minimize`, such as `pairs`, `rule` and `penalty`.

    Returns:
        An `OptimizeResult`. Its `status` is 0 for success, 1 at a limit, 2 for any other failure,
        and 99 if the callback raised `StopIteration`. After a failure `x` is the best iterate.
        With constraints it also has `multipliers` and the greatest violation, `maxcv`.

    >>> import scipy.optimize
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = scipy.optimize.minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=scipy_method)
    >>> print(result.success, result.x.round(3))
    True [1. 1.]
    """
    # Importing it takes a while, and whoever calls this has done so already.
    from scipy.optimize import OptimizeResult, OptimizeWarning

    from tbb_jax._scipy.function import ConstraintFunction, Function, Steps, as_bounds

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
    eps = checks.real("eps", np.asarray(1e-8 if eps is None else eps), "(0, inf)", sweep=True)
    function = Function(fun, jac, args, box, steps := Steps.of(eps, finite_diff_rel_step))
    maxiter, maxfun = (15_000 if most is None else most for most in (maxiter, maxfun))

    keywords = _DEFAULTS | {"pairs": "auto" if maxcor is None else maxcor, "bounds": box}
    keywords |= {"max_steps": int(min(maxiter, 2**31 - 1))}
    keywords |= {name: value for name, value in options.items() if name in _OURS}
    run = ScipyRun(function, keywords, functools.partial(_is_stopped, callback), maxfun)
    given = [value for value in (gtol, ftol, tol) if value is not None]
    if constraints := listed(constraints):
        keywords["tol"], least_size = min(given, default=None), 0.0
        if not (jac is True or callable(jac)):  # Differences have about half the digits.
            keywords |= {"tol": max(keywords["tol"] or 0, _DIFFERENCES_TOL), "xtol": np.inf}
            least_size = float(np.max(eps) / np.finfo(float).eps ** 0.5)
        parts = [ConstraintFunction(item, args, box, steps) for item in as_list(constraints)]
        fields = run.with_constraints(x0, list(parts), least_size)
    elif (jac is True or callable(jac)) and not given:
        fields = run.within_bounds(x0, None)
    else:  # Differences have too few digits for the probes of `minimize`.
        keywords |= {"tol": 0.0, "xtol": np.inf}
        tolerances = _tolerance("gtol", gtol, tol, _GTOL), _tolerance("ftol", ftol, tol, _FTOL)
        fields = run.within_bounds(x0, tolerances)
    return OptimizeResult(**fields, nfev=function.nfev, njev=function.njev)


def _tolerance(name: str, *choices: float | None) -> Any:
    return checks.real(name, next(value for value in choices if value is not None), "[0, inf]")


def _is_stopped(callback: Callable[..., Any] | None, at: ScipyIterate) -> bool:
    from scipy.optimize import OptimizeResult

    if callback is None:
        return False
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=OptimizeResult(x=at.x.copy(), fun=at.fun))
        else:
            callback(at.x.copy())
    except StopIteration:
        return True
    return False


class _Name(str):
    """For clients that call `method.lower()`. To `shgo`, "_custom" is a method like this one."""

    def startswith(self, *_: Any) -> NoReturn:
        # lmfit looks its own methods up this way, and would run Nelder–Mead in silence.
        raise TypeError(
            "this client chooses its method by name, and cannot take scipy_method; in lmfit, call "
            "Minimizer(...).scalar_minimize(method=scipy_method)"
        )


vars(scipy_method)["lower"] = lambda: _Name("_custom")
