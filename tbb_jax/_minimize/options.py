"""The options of `minimize` and `Minimizer`: as they are checked on the host."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent import line_search
from tbb_jax._descent.line_search import Search
from tbb_jax._descent.policy import Policy
from tbb_jax._descent.stepsize import StepControl, step_control
from tbb_jax._inputs import bounds, vectors
from tbb_jax._jax import staging, tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree
from tbb_jax._running.budget import Budget, budget
from tbb_jax._sets import Box
from tbb_jax.penalties._base import AnyPenalty


@pytree
class Options:
    control: StepControl
    search: Search
    budget: Budget
    xtol: ArrayLike | None  # None for the gradient test alone.
    memory: int = static()
    pairs: int | str = static()
    has_aux: bool = static()
    value_and_grad: bool = static()
    is_stored: bool = static()  # Whether users keep the state, so that its shape must not change.
    linesearch: bool = static(default=True)
    max_move: Tree = None

    def policy(self, x: Tree) -> Policy:
        """In float64, the gradient test alone is the paper's test, with no allowance."""
        is_papers_test = self.xtol is None and tree.is_double(x)
        return Policy(
            xtol=self.budget.tol if self.xtol is None else self.xtol,
            verifies_minimum=self.xtol is not None,
            allows_rounding=self.budget.is_default_tol and not is_papers_test,
            guards_linear_parts=self.control.uphill != "raydan",
            reproducible=is_papers_test and _asks_for_paper(self.control, self.pairs),
        )


def _asks_for_paper(control: StepControl, pairs: int | str) -> bool:
    return control.uphill == "raydan" and not pairs


class Functions(NamedTuple):
    """The user's own objects. Compiled code is kept for as long as those that it was given live."""

    fun: Any
    projection: Callable[[Tree], Tree] | None
    preconditioner: Callable[[Tree], Tree] | None
    penalty: AnyPenalty | None
    constraints: Any = None
    carried: Tree = None  # The leaves of x0 that are no variables.
    args: Any = ()

    @property
    def maps(self) -> "Functions":
        """Those that the method's own pieces call."""
        return Functions(None, self.projection, self.preconditioner, self.penalty)

    @property
    def without_maps(self) -> "Functions":
        return self._replace(projection=None, preconditioner=None, penalty=None)


class Form(NamedTuple):
    """All that a trace of the user's functions depends on, apart from themselves."""

    x0: Tree
    is_dense: bool  # A dense metric is stored in the order of the leaves, so joining must keep it.
    has_aux: bool
    value_and_grad: bool
    length: range | None = None  # If x becomes one vector. Unlike a number, a range stays static.


class Inputs(NamedTuple):
    """The checked arguments of a call, apart from the user's `Functions`."""

    options: Options
    box: Box | None
    x0: Tree
    size: Any = None  # The number of variables, if padding follows them.

    @property
    def form(self) -> Form:
        options = self.options
        return Form(self.x0, options.pairs == "all", options.has_aux, options.value_and_grad)


def check(
    fun: Callable[..., Any], given: dict[str, Any], is_stored: bool = False
) -> tuple[Options, Functions]:
    """`given` holds every keyword argument of `minimize`."""
    checks.function("fun", fun, "fun(x, *args)")
    projection, preconditioner = given["projection"], given["preconditioner"]
    if projection is not None:
        checks.function("projection", projection, "x -> P(x)")
    if preconditioner is not None:
        checks.function("preconditioner", preconditioner, "g -> M⁻¹g")
    pairs = checks.pairs("pairs", given["pairs"])
    _check_combination(given)

    steps = (given[name] for name in ("initial_stepsize", "uphill", "min_stepsize", "max_stepsize"))
    control = step_control(staging.opened_within(given["rule"]), *steps)
    others = "bounds", "projection", "preconditioner", "penalty", "constraints"
    control.check_beside(pairs=pairs, **{name: given[name] is not None for name in others})
    limits = budget(
        *(given[name] for name in ("tol", "atol", "max_steps", "history", "progress", "chunk_size"))
    )
    if given["xtol"] is None:
        xtol = None if _asks_for_paper(control, pairs) else limits.tol
    else:
        xtol = checks.real("xtol", given["xtol"], "[0, inf]")
    options = Options(
        control,
        line_search.search(given["slope_rtol"], given["decrease_factor"]),
        limits,
        None if type(xtol) is float and xtol == math.inf else xtol,
        checks.integer("memory", given["memory"], least=1),
        pairs,
        bool(given["has_aux"]),
        bool(given["value_and_grad"]),
        is_stored,
        _flag(given["linesearch"]),
        jax.tree.map(_positive_move, given["max_move"], is_leaf=vectors.is_number_list),
    )
    functions = fun, projection, preconditioner, given["penalty"]
    return options, Functions(*map(staging.opened_within, functions))


def _positive_move(most: Any) -> ArrayLike:
    return checks.real("max_move", vectors.as_array(most), "(0, inf]", sweep=True)


def spread_max_move(given: Tree, x: Tree) -> Tree:
    """A limit for each leaf of x."""
    try:
        spread = vectors.spread("max_move", given, x, math.inf)
    except ValueError as error:
        raise ValueError("max_move must be a number, or a pytree like x0") from error
    for most, leaf in zip(*map(jax.tree.leaves, (spread, x)), strict=True):
        if not vectors.broadcasts_to(most, leaf):
            raise ValueError(
                f"max_move of shape {np.shape(most)} does not fit x0 of shape {np.shape(leaf)}"
            )
    return spread


def _flag(linesearch: Any) -> bool:
    if linesearch not in (True, False):
        raise TypeError(f"linesearch must be True or False here, got {linesearch!r}")
    return bool(linesearch)


def _check_combination(given: dict[str, Any]) -> None:
    if given["multipliers"] is not None and given["constraints"] is None:
        raise ValueError("multipliers belong to constraints; pass those too, or leave them out")
    names = [n for n in ("bounds", "projection", "preconditioner") if given[n] is not None]
    if len(names) > 1:
        raise ValueError(
            "pass only one of bounds, projection and preconditioner: a preconditioned step needs "
            "a projection in its own metric, and two sets need a projection onto their intersection"
        )
    if (penalty := given["penalty"]) is None:
        return
    if not isinstance(penalty, AnyPenalty):
        raise TypeError(
            "penalty must come from tbb_jax.penalties, such as l1(0.1) or Penalty(value, prox), "
            f"got {penalty!r}"
        )
    if names not in ([], ["bounds"]):
        raise ValueError(
            f"a penalty cannot be combined with a {names[0]}: that "
            "needs a prox of its own. Leave it out, or write both as one Penalty(value, prox)"
        )
    if names and not penalty.acts_on_entries:
        raise ValueError(
            "only the penalties l1 and elastic_net combine with bounds, since clipping any other "
            "prox does not give the prox of both. Write both as one Penalty(value, prox)"
        )


def check_problem(
    functions: Functions, given_bounds: Any, x: Tree, args: Any, warn: bool = True
) -> Box | None:
    """What can be checked only against the variables. Returns the bounds, if any."""
    checks.arguments(args)
    if functions.penalty is not None:
        functions.penalty.check(x)
    return None if given_bounds is None else bounds.check(given_bounds, x, warn)
