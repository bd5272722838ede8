"""From checked options to `DescentSettings`. Here the user's tree becomes the solver's."""

from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions import bfgs, two_matrices
from tbb_jax._descent.directions.base import Geometry
from tbb_jax._descent.directions.dense_broyden import DenseBroyden
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._descent.directions.faces import Face, L1Term
from tbb_jax._descent.directions.limited_memory import LimitedMemory
from tbb_jax._descent.directions.preconditioned import Preconditioned
from tbb_jax._descent.directions.projected import Projected
from tbb_jax._descent.directions.proximal import Proximal
from tbb_jax._descent.state import DescentSettings
from tbb_jax._inputs import bounds, matrices, vectors
from tbb_jax._inputs.joining import Layout
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize.options import Functions, Inputs, Options, spread_max_move
from tbb_jax._sets import Box, ConvexSet, Term
from tbb_jax.penalties._base import AnyPenalty
from tbb_jax.penalties._entries import ElasticNet

_SPARE_VECTOR = 2**12  # Up to so many variables, one more vector in the loop does not show.


def settings(functions: Functions, inputs: Inputs) -> DescentSettings:
    options, x = inputs.options, vectors.as_floating(inputs.x0)
    pairs, policy = _pairs_for(options, functions, x), options.policy(x)
    layout = Layout.of(x, keep_order=pairs == "all")
    max_move = None if options.max_move is None else layout.join(_max_move(options.max_move, x))
    x = layout.join(x)
    geometry = _geometry(inputs, pairs, functions, x, layout)
    control = options.control.for_pairs(pairs) if pairs else options.control.for_precision(x)
    is_small = isinstance(size := tree.size(x), int) and size <= _SPARE_VECTOR
    keeps = is_small and not (options.is_stored or policy.reproducible)
    rest = options.search, options.memory, options.budget, policy, keeps, options.linesearch
    x0 = tree.zeros_like(x) if options.is_stored else x  # A stored state has no room for its start.
    return DescentSettings(layout, geometry, control, *rest, max_move, x0, inputs.size)


def _max_move(given: Tree, x: Tree) -> Tree:
    """The limit for each entry of x. A traced one that is not positive allows no move."""

    def leaf(most: Any, x: jax.Array) -> jax.Array:
        most = jnp.zeros_like(x.real) + jnp.asarray(most, x.real.dtype)
        return jnp.where(most > 0, most, jnp.finfo(most.dtype).tiny)

    return jax.tree.map(leaf, spread_max_move(given, x), tree.widen(x))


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
    inputs: Inputs, pairs: int | str, given: Functions, x: Tree, layout: Layout
) -> Geometry:
    options, box = inputs.options, inputs.box
    apply = l1_term = None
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
        l1_term = L1Term(_term(penalty, x, layout), *penalty.weights(x))
    if pairs == "all":
        return DenseBroyden(Face(box, l1_term))
    if pairs:
        is_few = isinstance(size := tree.size(x), int) and size <= two_matrices.MOST_VARIABLES
        keeps_all = (
            is_few and options.pairs == "auto" and not (options.is_stored or tracing.is_split(x))
        )
        return LimitedMemory(
            Face(box, l1_term), apply, None if keeps_all else int(pairs), inputs.size
        )
    if given.projection is not None:
        return Projected(ConvexSet(layout.hoist_map("projection", given.projection, x)))
    if box is not None:
        return Projected(box)
    if apply is not None:
        return Preconditioned(apply)
    policy = options.policy(x)
    return Euclidean(policy.verifies_minimum or not tree.is_double(x), policy.reproducible)


def _term(penalty: AnyPenalty, x: Tree, layout: Layout) -> Term:
    stepsize = tracing.vary_like(jnp.ones((), tree.scalar_dtype(x)), x)
    least = penalty.least_subgradient
    return Term(
        tracing.hoist(lambda x: penalty.value(layout.part(x)), x),
        layout.hoist_map("the penalty's prox", penalty.prox, x, stepsize),
        None if least is None else tracing.hoist(layout.on_vectors(least), x, x),
    )
