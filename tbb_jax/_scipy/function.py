"""A NumPy objective with its gradient, bounds and constraints, as SciPy's users give them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from tbb_jax import _checks as checks
from tbb_jax._constraints import inputs as inputs

Bounds = tuple[np.ndarray, np.ndarray]

_LOST = 16  # A difference of no more than so many last places is taken again, with a longer step.


def as_bounds(bounds: Any, size: int) -> Bounds | None:
    if bounds is None:
        return None
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
            upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
        lower, upper = (np.broadcast_to(np.asarray(end, float), size) for end in (lower, upper))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds object or one (min, max) for each of the {size} variables"
        ) from error
    return lower, upper


class Steps(NamedTuple):
    """The steps of finite differences."""

    absolute: Any
    relative: Any

    @classmethod
    def of(cls, absolute: Any, relative: Any) -> "Steps":
        if relative is not None:
            relative = np.asarray(relative, float)
            checks.real("finite_diff_rel_step", relative, "[0, inf)", sweep=True)
        return cls(absolute, relative)

    def at(self, x: np.ndarray) -> Any:
        """As in SciPy, a relative step has the sign of x. At zero the absolute one is taken."""
        if self.relative is None:
            return self.absolute
        return np.where(x + self.relative * x == x, self.absolute, self.relative * x)


class Function:
    """x -> (f, ∇f), counting the calls."""

    def __init__(
        self, fun: Callable, jac: Any, args: tuple, bounds: Bounds | None, steps: Steps
    ) -> None:
        self._fun, self._jac, self._args, self._steps = fun, jac, args, steps
        self._bounds = (-np.inf, np.inf) if bounds is None else bounds
        self.nfev = self.njev = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.njev += 1
        output = self._call(x)
        value = _scalar(output[0] if self._jac is True else output)
        if self._jac is True:
            grad = output[1]
        elif callable(self._jac):
            grad = self._jac(x.copy(), *self._args)
        else:
            grad = self._differences(x, value) if np.isfinite(value) else np.zeros_like(x)
        if np.size(grad) != x.size or np.iscomplexobj(grad):
            raise ValueError(
                f"the gradient must be {x.size} real numbers, but its shape is {np.shape(grad)} "
                f"and its dtype {np.asarray(grad).dtype}"
            )
        return value, np.array(grad, float).reshape(x.shape)

    def _call(self, x: np.ndarray) -> Any:
        self.nfev += 1
        return self._fun(x.copy(), *self._args)

    def _differences(self, x: np.ndarray, value: float) -> np.ndarray:
        steps = self._steps.at(x)
        return differences(lambda x: _scalar(self._call(x)), x, value, self._bounds, steps)


class ConstraintFunction:
    """x -> (c, its Jacobian, its limits), for one constraint in any of SciPy's forms or ours."""

    def __init__(self, given: Any, args: tuple, bounds: Bounds | None, steps: Steps) -> None:
        self._bounds, self._steps = (-np.inf, np.inf) if bounds is None else bounds, steps
        self._fun: Callable
        if isinstance(given, Mapping):
            self._limits: Any = inputs.limits_of_dict(given)
            self._fun, self._jac, self._args = given["fun"], given.get("jac"), given.get("args", ())
        elif isinstance(given, scipy.optimize.LinearConstraint):
            self._limits, self._args = inputs.limits_of_object(given), ()
            self._fun, self._jac = (lambda x: given.A @ x), (lambda x: given.A)
        elif isinstance(given, scipy.optimize.NonlinearConstraint):
            self._limits, self._args = inputs.limits_of_object(given), ()
            self._fun, self._jac = given.fun, given.jac
            if given.finite_diff_rel_step is not None:
                self._steps = Steps.of(steps.absolute, given.finite_diff_rel_step)
        else:
            (checked,) = inputs.as_list(inputs.check_constraints(given))
            self._fun, self._jac, self._args = given.fun, None, args
            self._limits = checked.lower, checked.upper

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        c = self._values(x)
        if callable(self._jac):
            jacobian = self._jac(x.copy(), *self._args)
            jacobian = jacobian.toarray() if scipy.sparse.issparse(jacobian) else jacobian
        elif self._jac in ("3-point", "cs"):  # Central differences serve for both.
            step = np.finfo(float).eps ** (1 / 3) * np.maximum(abs(x), 1e-3 * abs(x).max() or 1)
            step = self._steps._replace(absolute=step).at(x)
            ahead, behind = (
                differences(self._values, x, c, self._bounds, h) for h in (step, -step)
            )
            jacobian = (ahead + behind).T / 2
        else:
            jacobian = differences(self._values, x, c, self._bounds, self._steps.at(x)).T
        is_transposed = np.shape(jacobian) == (x.size, c.size) and 1 != x.size != c.size != 1
        if np.size(jacobian) != c.size * x.size or is_transposed:
            raise ValueError(
                f"a constraint's jac must have the shape {c.size, x.size}, not {np.shape(jacobian)}"
            )
        if any(np.shape(limit) not in ((), c.shape) for limit in self._limits):
            raise ValueError(f"a constraint has {c.size} values, which its limits do not fit")
        lower, upper = (np.broadcast_to(np.asarray(end, float), c.shape) for end in self._limits)
        if not np.all(lower <= upper):
            raise ValueError("a constraint must have lower <= upper everywhere, and no NaN")
        return c, np.asarray(jacobian, float).reshape(c.size, x.size), lower, upper

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._fun(x.copy(), *self._args), float).ravel()


def differences(function: Callable, x: np.ndarray, value: Any, bounds: tuple, eps: Any) -> Any:
    """Forward, or backward at a bound. SciPy's public `approx_fprime` knows no bounds."""

    def along(i: int, step: float) -> tuple[Any, float]:
        ahead, behind = np.clip([x[i] + step, x[i] - step], lower[i], upper[i])
        moved = x.copy()
        moved[i] = (
            ahead if ahead == x[i] + step or abs(ahead - x[i]) >= abs(behind - x[i]) else behind
        )
        return (function(moved) - value, moved[i] - x[i]) if moved[i] != x[i] else (0.0, 1.0)

    lower, upper = (np.broadcast_to(end, x.shape) for end in bounds)
    slopes, rounding = np.zeros(x.shape + np.shape(value)), np.spacing(np.abs(value))
    for i, step in enumerate(np.where(x + eps == x, np.finfo(float).eps ** 0.5 * np.abs(x), eps)):
        change, length = along(i, step)
        # Beside a large value a difference is lost in rounding, and would pass for a zero slope.
        longer = np.sqrt(np.max(rounding, initial=0))
        if np.all(np.abs(change) <= _LOST * rounding) and longer > _LOST * abs(step):
            change, length = along(i, np.sign(step) * longer)
        slopes[i] = change / length
    return slopes


def _scalar(value: Any) -> float:
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar, got {value!r}")
    return float(np.asarray(value).item())
