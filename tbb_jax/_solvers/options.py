"""The options of `minimize` and `Minimizer`: checked on the host, and made a method when traced."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._derivatives.optimality import Problem
from tbb_jax._geometry.base import Geometry
from tbb_jax._geometry.corrected import Corrected
from tbb_jax._geometry.dense import Dense
from tbb_jax._geometry.euclidean import Euclidean
from tbb_jax._geometry.faces import Face, Kinks
from tbb_jax._geometry.preconditioned import Preconditioned
from tbb_jax._geometry.projected import Projected
from tbb_jax._geometry.proximal import Proximal
from tbb_jax._geometry.sets import Box, Convex
from tbb_jax._inputs import bounds, matrices, objective, vectors
from tbb_jax._inputs.objective import Objective, Part
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.method import Method
from tbb_jax._method import acceptance, bfgs
from tbb_jax._method.acceptance import Search
from tbb_jax._method.budget import Budget, budget
from tbb_jax._method.stepsize import StepControl, step_control
from tbb_jax.penalties._base import AnyPenalty
from tbb_jax.penalties._entries import ElasticNet


@pytree
class Options:
    control: StepControl
    search: Search
    budget: Budget
    xtol: ArrayLike | None
    memory: int = static()
    pairs: int | str = static()
    has_aux: bool = static()
    value_and_grad: bool = static()

    def is_bare(self, x: Tree) -> bool:
        """Whether the run ends by the paper's gradient test alone."""
        return self.xtol is None and tree.is_double(x)

    def is_exact(self, x: Tree) -> bool:
        """Whether it must also round as the paper's runs did, which costs some speed."""
        return self.is_bare(x) and self.control.uphill == "raydan"


class Functions(NamedTuple):
    """The user's own objects."""

    fun: Callable[..., Any]
    projection: Callable[[Tree], Tree] | None
    preconditioner: Callable[[Tree], Tree] | None
    penalty: AnyPenalty | None


def check(fun: Callable[..., Any], given: dict[str, Any]) -> tuple[Options, Functions]:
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
    limits = budget(
        *(given[name] for name in ("tol", "atol", "max_steps", "history", "progress", "chunk_size"))
    )
    if given["xtol"] is None:
        xtol = None if control.uphill == "raydan" else limits.tol
    else:
        xtol = checks.real("xtol", given["xtol"], "[0, inf]")
    options = Options(
        control,
        acceptance.search(given["slope_rtol"], given["decrease_factor"]),
        limits,
        None if type(xtol) is float and xtol == math.inf else xtol,
        checks.integer("memory", given["memory"], least=1),
        pairs,
        bool(given["has_aux"]),
        bool(given["value_and_grad"]),
    )
    theirs = fun, projection, preconditioner, given["penalty"]
    return options, Functions(*map(staging.opened_within, theirs))


def _check_combination(given: dict[str, Any]) -> None:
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


def _pairs_for(pairs: int | str, functions: Functions, x: Tree) -> int | str:
    """The number that "auto" stands for. Other pairs must go with the rest of the problem."""
    penalty, obstacle = functions.penalty, None
    if functions.projection is not None:
        obstacle = (
            "pairs cannot be combined with a projection, since a corrected step needs one in its "
            "own metric; pass bounds if the set is a box, or else pairs=0"
        )
    elif penalty is not None and not (isinstance(penalty, ElasticNet) and tree.is_real(x)):
        obstacle = (
            "this penalty cannot be combined with pairs, since a corrected step needs a prox in "
            "its own metric; only l1 and elastic_net on real variables can, so pass pairs=0"
        )
    elif pairs == "all" and functions.preconditioner is not None:
        obstacle = (
            'pairs="all" cannot be combined with a preconditioner, since making a dense matrix of '
            'it would take n calls at every fresh start; leave it out, or pass pairs="auto"'
        )
    if pairs == "auto":
        return 0 if obstacle else bfgs.automatic_pairs(x)
    if pairs and obstacle:
        raise ValueError(obstacle)
    return pairs


def check_problem(
    functions: Functions, given_bounds: Any, x: Tree, args: Any, warn: bool = True
) -> Box | None:
    """What can be checked only against the variables. Returns the bounds, if any."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(data,), got {type(args).__name__}")
    if functions.penalty is not None:
        functions.penalty.check(x)
    return None if given_bounds is None else bounds.check(given_bounds, x, warn)


class Traced(NamedTuple):
    x: Tree  # The variables, in floats.
    method: Method
    objective: Objective

    @property
    def problem(self) -> Problem:
        value_and_aux, evaluate, _ = self.objective
        return Problem(Part(value_and_aux, 0), Part(evaluate, 1), self.method.geometry)


def trace(
    options: Options, box: Box | None, x: Tree, functions: Functions, carried: Tree, args: tuple
) -> Traced:
    pairs = _pairs_for(options.pairs, functions, x)

    def fun(x: Tree) -> Any:
        # New copies, since NNX lets a module change only in the trace that made it.
        function, arguments = jax.tree.map(lambda leaf: leaf, (functions.fun, args))
        return function(vectors.merge(x, carried), *arguments)

    def build(x: Tree) -> tuple[Objective, Geometry]:
        traced = objective.trace(fun, x, options.has_aux, options.value_and_grad)
        return traced, _geometry(options, pairs, box, functions, x)

    # Under shard_map, x varies over the devices as the value does. That is less than the data
    # if `fun` sums over devices, so it takes a trace to find out.
    x = tracing.vary(
        vectors.as_floating(x), tracing.varying_axes(x, options, box, functions.penalty)
    )
    try:
        traced, geometry = build(x)
        axes = traced.evaluate.varying_axes | tracing.varying_axes(geometry)
    except TypeError:
        if (axes := tracing.varying_axes(functions, carried, args)) <= tracing.varying_axes(x):
            raise
    if not axes <= tracing.varying_axes(x):
        traced, geometry = build(x := tracing.vary(x, axes))

    limits, xtol = options.budget, options.xtol
    if options.is_bare(x):
        limits = dataclasses.replace(limits, lenient=False)
    control = options.control.for_pairs(pairs) if pairs else options.control.for_precision(x)
    evaluate = traced.evaluate if options.is_exact(x) else objective.Stored(traced.evaluate)
    method = Method(evaluate, geometry, control, options.search, options.memory, limits, xtol)
    return Traced(x, method, traced)


def _geometry(
    options: Options, pairs: int | str, box: Box | None, functions: Functions, x: Tree
) -> Geometry:
    box, apply = None if box is None else bounds.fitted(box, x), None
    if functions.preconditioner is not None:
        operator = matrices.as_function(functions.preconditioner)
        apply = vectors.hoist_map("preconditioner", operator, x)
    kinks = None
    if (penalty := functions.penalty) is not None:
        stepsize = tracing.vary_like(jnp.ones((), tree.scalar_dtype(x)), x)
        value, least = tracing.hoist(penalty.value, x), penalty.least_subgradient
        prox = vectors.hoist_map("the penalty's prox", penalty.prox, x, stepsize)
        least = None if least is None else tracing.hoist(least, x, x)
        if not pairs:
            return Proximal(value, prox, least, box)
        assert isinstance(penalty, ElasticNet)
        assert least is not None
        kinks = Kinks(value, prox, least, *penalty.weights(x))
    if pairs == "all":
        return Dense(Face(box, kinks))
    if pairs:
        return Corrected(Face(box, kinks), apply, int(pairs))
    if functions.projection is not None:
        return Projected(Convex(vectors.hoist_map("projection", functions.projection, x)))
    if box is not None:
        return Projected(box)
    if apply is not None:
        return Preconditioned(apply)
    return Euclidean(options.is_bare(x), reproducible=options.is_exact(x))
