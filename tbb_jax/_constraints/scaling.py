"""The units in which f and each constraint enter a round. They follow the estimates, with a lag."""

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import ScaleEstimates
from tbb_jax._constraints.lagrangian import Constraints
from tbb_jax._descent.state import DescentSettings
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

_LAG = 10  # A scale falls by at most this factor in a round, since a gradient may vanish by chance.
_CURVATURE_SHARE = 0.1  # The share that the curvature of f has in its first scale.


def towards_limits(method: DescentSettings, constraints: Constraints, at: ScaleEstimates) -> Tree:
    """One step of Polyak's length down ‖v‖², within the bounds."""
    scales, gaps = _first_gaps(constraints, at)
    normal = tree.multiply(at.sizes, constraints.pull(at.x)[1](gaps / scales))
    length = tree.divide(tree.dot(gaps, gaps), tree.dot(normal, normal))
    step = tree.finite_or_zero(tree.scale(-length, tree.multiply(at.sizes, normal)))
    return method.geometry.enter(tree.cast_like(tree.add(at.x, step), at.x))


def at_start(
    constraints: Constraints, at: ScaleEstimates, nearer: Tree, grad: Tree
) -> tuple[jax.Array, jax.Array]:
    """A start is often the minimum of f, whose scale then shows only on the way to the limits."""
    scales, gaps = _first_gaps(constraints, at)
    (sy,) = tree.dots((tree.sub(nearer, at.x), tree.sub(grad, at.grad)))
    curvature = tree.finite_or_zero(tree.divide(abs(sy), tree.dot(gaps, gaps)))
    return tree.unit_of(at.objective_scale + _CURVATURE_SHARE * curvature), scales


def after_round(
    constraints: Constraints, at: ScaleEstimates, objective_scale: jax.Array, scales: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def follow(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(new > 0, jnp.maximum(new, old / _LAG), old)

    slack = jnp.where(constraints.excess(at.c) == 0, constraints.distance(at.c), 0)
    return follow(objective_scale, at.objective_scale), follow(
        scales, jnp.maximum(at.scales, slack)
    )


def _first_gaps(constraints: Constraints, at: ScaleEstimates) -> tuple[jax.Array, jax.Array]:
    scales = tree.unit_of(jnp.maximum(at.scales, constraints.distance(at.c)))
    return scales, constraints.excess(at.c) / scales
