"""The scales of f and of each constraint in a subproblem. The optimality test does not use them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import Estimates, gradient_terms, grown, magnitudes
from tbb_jax._constraints.lagrangian import ConstraintVector, Evaluation
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings
from tbb_jax._descent.stopping.state import START_FRACTION
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

FACTOR = 10  # ρ and the scales change by this factor in an outer iteration.


class Scales(NamedTuple):
    sizes: Tree  # Of the variables.
    objective: jax.Array
    constraints: jax.Array
    measured: jax.Array  # ‖∇cᵢ∘u‖ at this point,
    local: jax.Array  # ‖∇cᵢ∘x‖,
    travelled: jax.Array  # and ‖∇cᵢ∘(x − x₀)‖.

    @property
    def accuracy(self) -> jax.Array:
        """What a subproblem's tolerance of the gaps is relative to."""
        return jnp.maximum(self.local, START_FRACTION * self.constraints)

    @property
    def least_rho(self) -> jax.Array:
        """Ten times the scale of f, and less in proportion to 1/√m for m > 100 constraints."""
        return FACTOR * self.objective / max(len(self.constraints) ** 0.5 / FACTOR, 1)


def first_sizes(x: Tree) -> Tree:
    """A variable that starts at zero gets the size of the greatest, or 1."""
    greatest = tree.unit_of(tree.max_abs(x))
    return jax.tree.map(lambda u: jnp.where(u > 0, u, greatest.astype(u.dtype)), magnitudes(x))


def first_gaps(limits: ConstraintVector, first: Estimates) -> tuple[jax.Array, jax.Array]:
    """The scale of each constraint, and its violation in that unit."""
    scales = tree.unit_of(jnp.maximum(first.scales, limits.distance(first.at.c)))
    return scales, limits.excess(first.at.c) / scales


def first_weights(_: DescentSettings, limits: ConstraintVector, first: Estimates) -> tuple:
    """v, and the w for which Jᵀw is the gradient of ‖v‖²/2."""
    scales, gaps = first_gaps(limits, first)
    return gaps, gaps / scales


def towards_limits(method: DescentSettings, x: Tree, gaps: jax.Array, normal: Tree) -> Tree:
    """One step of Polyak's length down ‖v‖², whose gradient is `normal`, within the bounds."""
    sizes = first_sizes(x)
    normal = tree.multiply(sizes, normal)
    length = tree.divide(tree.dot(gaps, gaps), tree.dot(normal, normal))
    step = tree.finite_or_zero(tree.scale(-length, tree.multiply(sizes, normal)))
    return method.geometry.enter(tree.cast_like(tree.add(x, step), x))


def at_start(
    method: DescentSettings,
    limits: ConstraintVector,
    first: Estimates,
    nearer: Tree,
    grad: Tree,
    c: jax.Array,
) -> Scales:
    """A start is often the minimum of f, whose scale then shows only on the way to the limits."""
    at, (scales, gaps), sizes = first.at, first_gaps(limits, first), first_sizes(first.at.x)
    (sy,) = tree.dots((tree.sub(nearer, at.x), tree.sub(grad, at.grad)))
    # Where the constraints were nearly flat, that step went much too far.
    closed = jnp.fmax(tree.dot(gaps, gaps), tree.dot(abs(gaps), abs(c - at.c) / scales))
    curvature = tree.finite_or_zero(tree.divide(abs(sy), closed))
    of_f = tree.unit_of(_of_objective(method, at, sizes) + curvature / FACTOR)
    return Scales(sizes, of_f, scales, first.scales, first.local_scales, first.travelled)


def updated(
    method: DescentSettings,
    limits: ConstraintVector,
    old: Scales,
    new: Estimates,
    afresh: jax.Array,
) -> Scales:
    """Sizes grow with x. A gradient may vanish by chance, so scales shrink by at most `FACTOR`
    unless they are measured `afresh`."""

    def follow(old: jax.Array, new: jax.Array) -> jax.Array:
        limited = jnp.maximum(new, old / FACTOR)
        return jnp.where(new > 0, jnp.where(afresh, jnp.maximum(new, old * 1e-6), limited), old)

    sizes, c = grown(old.sizes, new.at.x), new.at.c
    scales = follow(old.constraints, jnp.maximum(new.scales, limits.distance(c)))
    of_f = follow(old.objective, _of_objective(method, new.at, sizes))
    return Scales(sizes, of_f, scales, new.scales, new.local_scales, new.travelled)


def fresh_sizes(old: Tree, x: Tree, new: Estimates, curvature: Tree) -> Tree:
    """|x|, or if greater the move that would change the Lagrangian by 1% of its terms.

    That gives a variable near zero a size in its own unit. Without any, the old one shrinks.
    """
    terms = tree.add(gradient_terms(new), curvature)
    change = tree.max_abs(tree.multiply(terms, magnitudes(x))) / FACTOR**2

    def leaf(old: jax.Array, terms: jax.Array) -> jax.Array:
        own = jnp.minimum(tree.divide(change.astype(old.dtype), terms), old / START_FRACTION)
        return jnp.where(own > 0, own, START_FRACTION * old)

    return grown(jax.tree.map(leaf, old, terms), x)


def _of_objective(method: DescentSettings, at: Evaluation, sizes: Tree) -> jax.Array:
    penalty = abs(method.geometry.penalised(jnp.zeros_like(at.value), at.x)).astype(at.c.dtype)
    return length_of(tree.multiply(tree.finite_or_zero(at.grad), sizes)) + penalty
