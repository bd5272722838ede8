"""A NumPy objective, its gradient and its bounds, as SciPy's users give them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

Bounds = tuple[np.ndarray, np.ndarray]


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


class Function:
    """x -> (f, ∇f), counting the calls."""

    def __init__(
        self, fun: Callable, jac: Any, args: tuple, bounds: Bounds | None, eps: Any
    ) -> None:
        self._fun, self._jac, self._args, self._eps = fun, jac, args, eps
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
        """Forward, or backward at a bound. SciPy's public `approx_fprime` knows no bounds."""
        lower, upper = self._bounds
        step = np.where(x + self._eps == x, np.finfo(float).eps ** 0.5 * np.abs(x), self._eps)
        ahead, behind = np.minimum(x + step, upper), np.maximum(x - step, lower)
        ends = np.where((ahead == x + step) | (ahead - x >= x - behind), ahead, behind)
        grad, moved = np.zeros_like(x), x.copy()
        for i in np.flatnonzero(ends != x):
            moved[i] = ends[i]
            grad[i] = (_scalar(self._call(moved)) - value) / (ends[i] - x[i])
            moved[i] = x[i]
        return grad


def _scalar(value: Any) -> float:
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar, got {value!r}")
    return float(np.asarray(value).item())
