"""The constraints lower ≤ c(x) ≤ upper with their Jacobian J, and the augmented Lagrangian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._jax import fusion, tree
from tbb_jax._jax.tree import Tree


class ConstraintVector(NamedTuple):
    """All constraints, as one real vector."""

    values: Any  # x -> c(x). None in the hosted runner's `method` pieces.
    lower: jax.Array
    upper: jax.Array

    def excess(self, c: jax.Array) -> jax.Array:
        """How far each is above its upper limit, or if negative below its lower."""
        return c - jnp.clip(c, self.lower, self.upper)

    def residual(self, c: jax.Array, multipliers: jax.Array) -> jax.Array:
        """The excess, or where λ ≠ 0 the distance from the limit that λ marks as active."""
        limit = jnp.where(multipliers < 0, self.upper, self.lower)
        return jnp.where(multipliers == 0, self.excess(c), c - limit)

    def violation(self, c: jax.Array) -> jax.Array:
        return abs(self.excess(c)).max(initial=0)

    def distance(self, c: jax.Array) -> jax.Array:
        """To the nearer limit, from either side. Zero where there is none."""
        return tree.finite_or_zero(jnp.minimum(abs(c - self.lower), abs(c - self.upper)))

    def vjp(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """c(x), and the map w -> Jᵀw."""
        c, vjp = jax.vjp(self.values, x)

        def transposed(w: jax.Array) -> Tree:
            # An inactive constraint may have no gradient, as a norm has none at zero.
            product = tree.conj(vjp(w)[0])
            return tree.where(jnp.any(w != 0), product, tree.finite_or_zero(product))

        return c, transposed


class ConstrainedProblem(NamedTuple):
    evaluate: Callable[[Tree], tuple[jax.Array, Tree]]  # x -> (f, ∇f)
    constraints: ConstraintVector


class Evaluation(NamedTuple):
    x: Tree
    value: jax.Array  # f, without a penalty.
    grad: Tree
    c: jax.Array


class Augmentation(NamedTuple):
    """The term Σ v·(ρ·v/2 − λ·scale) that the augmented Lagrangian adds to f."""

    multipliers: jax.Array  # λ, in the user's units.
    rho: jax.Array  # In the unit of f.
    scales: jax.Array

    def gaps(self, limits: ConstraintVector, c: jax.Array) -> jax.Array:
        """v = (c − z)/scale, for the slack z within the limits that minimises this term.

        It is zero exactly where a constraint is feasible and complementary to its multiplier.
        """
        free = self.multipliers * self.scales / self.rho
        return jnp.clip(free, (c - limits.upper) / self.scales, (c - limits.lower) / self.scales)

    def next_multipliers(self, limits: ConstraintVector, c: jax.Array) -> jax.Array:
        """λ − ρ·v/scale, in a form that is exactly zero far from the limits."""

        def towards(limit: jax.Array) -> jax.Array:
            return self.multipliers - (c - limit) / self.scales * self.rho / self.scales

        return jnp.maximum(towards(limits.lower), 0) + jnp.minimum(towards(limits.upper), 0)

    def added(self, limits: ConstraintVector, at: Evaluation, jt_lambda: Tree) -> tuple[Any, Tree]:
        """The value and the gradient of f plus this term, given Jᵀ times the next multipliers."""
        v = self.gaps(limits, at.c)
        (term,) = tree.dots((v, self.rho * v / 2 - self.multipliers * self.scales))
        total = tree.sub(at.grad, jt_lambda)
        return at.value + term.astype(at.value.dtype), fusion.stored(tree.cast_like(total, at.grad))


def augmented(problem: ConstrainedProblem, x: Tree, term: Augmentation) -> tuple:
    """The augmented Lagrangian, its gradient, f and c."""
    (value, grad), (c, transposed) = problem.evaluate(x), problem.constraints.vjp(x)
    jt_lambda = transposed(term.next_multipliers(problem.constraints, c))
    return *term.added(problem.constraints, Evaluation(x, value, grad, c), jt_lambda), value, c


def jacobian_transposed(problem: ConstrainedProblem, x: Tree, w: jax.Array) -> Tree:
    """Jᵀw, with no evaluation of f."""
    return problem.constraints.vjp(x)[1](w)


def gradients(problem: ConstrainedProblem, x: Tree, multipliers: jax.Array) -> tuple:
    """∇f, Jᵀλ and c."""
    c, transposed = problem.constraints.vjp(x)
    return problem.evaluate(x)[1], transposed(multipliers), c
