"""A problem is a solver's arguments under a name."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from tbb_jax._minimize.minimize import minimize
from tbb_jax._quadratic.solve import solve_quadratic
from tbb_jax._result import Result


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `fun(x, *args)` from `x0`. `options` holds further arguments of `minimize`.

    >>> problem = Problem("parabola", lambda x, centre: (x - centre) ** 2, 0.0, args=(3.0,))
    >>> print(f"{problem.solve(rule='bb2').x:.3f}")
    3.000
    """

    name: str
    fun: Callable[..., Any] = dataclasses.field(repr=False)
    x0: Any = dataclasses.field(repr=False)
    args: tuple[Any, ...] = dataclasses.field(default=(), repr=False)
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def solve(self, **options: Any) -> Result:
        """Call `minimize`. These options override the problem's own.

        Rules are compared at one gradient norm, so a `tol` that is given stands alone here, as in
        the paper. Give `xtol` too if the run must also settle.
        """
        options = {**self.options, **options}
        if options.get("tol") is not None:
            options.setdefault("xtol", math.inf)
        return minimize(self.fun, self.x0, self.args, **options)


@dataclasses.dataclass(frozen=True, eq=False)
class Quadratic:
    """Solve `A x = b` from `x0`. `options` holds further arguments of `solve_quadratic`.

    >>> print(Quadratic("tiny", [[2.0, 1.0], [1.0, 3.0]], [4.0, 7.0]).solve().x.round(3))
    [1. 2.]
    """

    name: str
    A: Any = dataclasses.field(repr=False)
    b: Any = dataclasses.field(repr=False)
    x0: Any = dataclasses.field(default=None, repr=False)
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def solve(self, **options: Any) -> Result:
        """Call `solve_quadratic`. These options override the problem's own."""
        return solve_quadratic(self.A, self.b, self.x0, **{**self.options, **options})
