"""From checked options to `DescentSettings`. Here the user's tree becomes the solver's."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from tbb_jax._derivatives.optimality import Problem
from tbb_jax._descent.directions import bfgs, two_matrices
from tbb_jax._descent.directions.base import Geometry
from tbb_jax._descent.directions.dense_broyden import DenseBroyden
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._descent.directions.faces import Face, Kinks
from tbb_jax._descent.directions.limited_memory import LimitedMemory
from tbb_jax._descent.directions.preconditioned import Preconditioned
from tbb_jax._descent.directions.projected import Projected
from tbb_jax._descent.directions.proximal import Proximal
from tbb_jax._descent.state import DescentSettings
from tbb_jax._inputs import bounds, matrices, objective, vectors
from tbb_jax._inputs.joining import Layout
from tbb_jax._inputs.objective import Objective, Part
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize.options import Functions, Options
from tbb_jax._sets import Box, Convex, Term
from tbb_jax.penalties._base import AnyPenalty
from tbb_jax.penalties._entries import ElasticNet

_SPARE_VECTOR = 2**12  # Up to so many variables, one more vector in the loop does not show.


class Traced(NamedTuple):
    x: Tree  # The variables, in floats and joined.
    method: DescentSettings
    objective: Objective

    @property
    def problem(self) -> Problem:
        value_and_aux, evaluate = self.objective.value_and_aux, self.objective.evaluate
        return Problem(Part(value_and_aux, 0), Part(evaluate, 1), self.method.geometry)


def trace(
    options: Options, box: Box | None, x: Tree, functions: Functions, carried: Tree, args: tuple
) -> Traced:
    """Everything for a fused loop."""

    def build(x: Tree) -> tuple[Objective, DescentSettings]:
        parted = layout.part(x)
        traced = trace_objective(*form(options), parted, functions.fun, carried, args)[0]
        evaluate = traced.evaluate if options.is_exact(x) else objective.Stored(traced.evaluate)
        return traced, settings(options, box, parted, functions)._replace(evaluate=evaluate)

    layout = layout_of(options.pairs == "all", x := vectors.as_floating(x))
    x = layout.join(tracing.vary_like(x, x, options, box, functions.penalty))
    x, (traced, method) = tracing.settled(build, x, functions, carried, args)
    return Traced(x, method, traced)


def form(options: Options) -> tuple[bool, bool, bool]:
    """All that the traced objective takes from the options."""
    return options.pairs == "all", options.has_aux, options.value_and_grad


def layout_of(is_dense: bool, x: Tree) -> Layout:
    return Layout.of(x, keep_order=is_dense)  # A stored matrix has the order of the leaves.


def trace_objective(
    is_dense: bool, has_aux: bool, value_and_grad: bool, x: Tree, *theirs: Any
) -> tuple[Objective, Layout]:
    layout, fun = layout_of(is_dense, x := vectors.as_floating(x)), vectors.of_variables(*theirs)
    return objective.trace(fun, layout.join(x), layout, has_aux, value_and_grad), layout


def settings(options: Options, box: Box | None, x: Tree, functions: Functions) -> DescentSettings:
    """The method apart from f, which is why it has no `evaluate` yet."""
    pairs, x = _pairs_for(options, functions, x), vectors.as_floating(x)
    x = (layout := layout_of(pairs == "all", x)).join(x)
    geometry, limits = _geometry(options, pairs, box, functions, x, layout), options.budget
    if options.is_bare(x):
        limits = dataclasses.replace(limits, lenient=False)
    control = options.control.for_pairs(pairs) if pairs else options.control.for_precision(x)
    is_small = isinstance(size := tree.size(x), int) and size <= _SPARE_VECTOR
    keeps = is_small and not (options.is_stored or options.is_exact(x))
    rest = options.search, options.memory, limits, options.xtol, keeps, options.linesearch
    return DescentSettings(None, layout, geometry, control, *rest)


def _pairs_for(options: Options, functions: Functions, x: Tree) -> int | str:
    """The number that "auto" stands for. Other pairs must go with the rest of the problem."""
    pairs, penalty, obstacle = options.pairs, functions.penalty, None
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


def _geometry(
    options: Options, pairs: int | str, box: Box | None, given: Functions, x: Tree, layout: Layout
) -> Geometry:
    apply = kinks = None
    if box is not None:
        box = Box(*map(layout.join, bounds.fitted(box, layout.part(x))))
    if given.preconditioner is not None:
        apply = layout.hoist_map("preconditioner", matrices.as_function(given.preconditioner), x)
    if (penalty := given.penalty) is not None:
        if isinstance(penalty, ElasticNet) and layout.joins:  # It acts on the vector as it is.
            penalty = ElasticNet(*map(layout.join, penalty.weights(layout.part(x))))
            layout = Layout.of(x)
        if not pairs:
            return Proximal(_term(penalty, x, layout), box)
        assert isinstance(penalty, ElasticNet)
        kinks = Kinks(_term(penalty, x, layout), *penalty.weights(x))
    if pairs == "all":
        return DenseBroyden(Face(box, kinks))
    if pairs:
        is_few = isinstance(size := tree.size(x), int) and size <= two_matrices.MOST_VARIABLES
        keeps_all = (
            is_few and options.pairs == "auto" and not (options.is_stored or tracing.is_split(x))
        )
        return LimitedMemory(Face(box, kinks), apply, None if keeps_all else int(pairs))
    if given.projection is not None:
        return Projected(Convex(layout.hoist_map("projection", given.projection, x)))
    if box is not None:
        return Projected(box)
    if apply is not None:
        return Preconditioned(apply)
    return Euclidean(options.is_bare(x), reproducible=options.is_exact(x))


def _term(penalty: AnyPenalty, x: Tree, layout: Layout) -> Term:
    stepsize = tracing.vary_like(jnp.ones((), tree.scalar_dtype(x)), x)
    least = penalty.least_subgradient
    return Term(
        tracing.hoist(lambda x: penalty.value(layout.part(x)), x),
        layout.hoist_map("the penalty's prox", penalty.prox, x, stepsize),
        None if least is None else tracing.hoist(layout.on_vectors(least), x, x),
    )
