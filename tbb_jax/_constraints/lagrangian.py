"""The constraints lower ≤ c(x) ≤ upper, and the term that stands for them in a round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._jax import fusion, tree
from tbb_jax._jax.tree import Tree


class Constraints(NamedTuple):
    """All of them, as one real vector."""

    values: Any  # x -> c(x), or None where the host calls it.
    lower: jax.Array
    upper: jax.Array

    def excess(self, c: jax.Array) -> jax.Array:
        """How far each is above its upper limit, or if negative below its lower."""
        return c - jnp.clip(c, self.lower, self.upper)

    def miss(self, c: jax.Array, multipliers: jax.Array) -> jax.Array:
        """The same, but from the limit that a multiplier says is reached."""
        limit = jnp.where(multipliers < 0, self.upper, self.lower)
        return jnp.where(multipliers == 0, self.excess(c), c - limit)

    def violation(self, c: jax.Array) -> jax.Array:
        return abs(self.excess(c)).max(initial=0)

    def distance(self, c: jax.Array) -> jax.Array:
        """To the nearer limit, from either side. Zero where there is none."""
        return tree.finite_or_zero(jnp.minimum(abs(c - self.lower), abs(c - self.upper)))

    def pull(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """c(x), and the map w -> Jᵀw."""
        c, transposed = jax.vjp(self.values, x)

        def pull(w: jax.Array) -> Tree:
            # A slack constraint may have no gradient, as a norm has none at zero.
            force = tree.conj(transposed(w)[0])
            return tree.where(jnp.any(w != 0), force, tree.finite_or_zero(force))

        return c, pull


class Problem(NamedTuple):
    """The user's functions."""

    evaluate: Callable[[Tree], tuple[jax.Array, Tree]]
    constraints: Constraints


class Augmentation(NamedTuple):
    """Σ v·(ρ·v/2 − λ), with each constraint and its multiplier in the unit of its scale."""

    multipliers: jax.Array  # λ, in the user's units.
    penalty: jax.Array  # ρ, in the unit of f.
    scales: jax.Array

    def gaps(self, limits: Constraints, c: jax.Array) -> jax.Array:
        """v. It is zero just where a constraint holds, and is at its limit or has no multiplier."""
        resting = self.multipliers * self.scales / self.penalty
        return jnp.clip(resting, (c - limits.upper) / self.scales, (c - limits.lower) / self.scales)

    def next_multipliers(self, limits: Constraints, c: jax.Array) -> jax.Array:
        """λ − ρ·v, which are the next multipliers. Far from a limit they are exactly zero."""

        def towards(limit: jax.Array) -> jax.Array:
            return self.multipliers - (c - limit) / self.scales * self.penalty / self.scales

        return jnp.maximum(towards(limits.lower), 0) + jnp.minimum(towards(limits.upper), 0)

    def added(self, limits: Constraints, at: "Sample", force: Tree) -> tuple[jax.Array, Tree]:
        """The value and the gradient of f with this term. `force` is that of the next λ."""
        v = self.gaps(limits, at.c)
        (term,) = tree.dots((v, self.penalty * v / 2 - self.multipliers * self.scales))
        total = tree.sub(at.grad, force)
        return at.value + term.astype(at.value.dtype), fusion.stored(tree.cast_like(total, at.grad))


class Sample(NamedTuple):
    x: Tree
    value: jax.Array  # f, without a penalty.
    grad: Tree
    c: jax.Array


def augmented(problem: Problem, x: Tree, term: Augmentation) -> tuple:
    """The value and the gradient that a round minimises, and f and c beside them."""
    (value, grad), (c, pull) = problem.evaluate(x), problem.constraints.pull(x)
    force = pull(term.next_multipliers(problem.constraints, c))
    return *term.added(problem.constraints, Sample(x, value, grad, c), force), value, c


def force_of(problem: Problem, x: Tree, multipliers: jax.Array) -> Tree:
    """Jᵀλ, for a point at which f is known."""
    return problem.constraints.pull(x)[1](multipliers)


def gradients(problem: Problem, x: Tree, multipliers: jax.Array) -> tuple:
    """∇f, Jᵀλ and c."""
    c, pull = problem.constraints.pull(x)
    return problem.evaluate(x)[1], pull(multipliers), c
