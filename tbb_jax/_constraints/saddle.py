"""The solution as a saddle point with no constraints and no units, for its derivatives.

Near it, write x = P(y* + u∘z) and λ = λ* + F·μ/s, with the sizes u and the scales F and s. P is the
projection or the prox, and y* = x* − t·∇L. With Π the derivative of P, the point (z, μ) solves

    u∘Π(∇L + (y − x)/t) = 0,   c = its limit where a constraint is active,   μ = 0 elsewhere.

The Jacobian of these equations is symmetric, but not definite.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import grown, magnitudes
from tbb_jax._constraints.lagrangian import ConstraintVector
from tbb_jax._constraints.state import OuterState
from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.optimality import ImplicitProblem
from tbb_jax._descent.directions.base import Geometry, length_of
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree, stop_gradient
from tbb_jax._result import Result


class SaddlePoint(NamedTuple):
    """What the loop found. No derivative passes through it."""

    x: Tree
    grad: Tree  # ∇L, which the bounds or a penalty balance.
    multipliers: jax.Array
    active: jax.Array
    sizes: Tree
    objective_scale: jax.Array
    scales: jax.Array

    @classmethod
    def of(cls, state: OuterState, grad: Tree, constraints: ConstraintVector) -> "SaddlePoint":
        active = (state.multipliers != 0) | (constraints.lower == constraints.upper)
        # The solve equilibrates its equations, so these need only keep the numbers in range.
        least = jax.tree.map(jnp.ones_like, magnitudes(state.at.x))
        sizes = grown(tree.scale(1e-3 * tree.unit_of(tree.max_abs(state.at.x)), least), state.at.x)
        of_f, scales = state.scales.objective, state.scales.constraints
        return cls(state.at.x, grad, state.multipliers, active, sizes, of_f, scales)


@pytree
class SaddleCoordinates:
    """The map from (z, μ) to x and λ."""

    solution: SaddlePoint
    geometry: Geometry
    constraints: ConstraintVector

    @property
    def stepsize(self) -> jax.Array:
        """t. Any is right, and one with ‖t·∇L‖ ≤ ‖u‖ loses no digits of x."""
        length, grad = length_of(self.solution.sizes), tree.finite_or_zero(self.solution.grad)
        return length / jnp.maximum(length_of(grad), self.solution.objective_scale / length)

    def project(self, y: Tree) -> Tree:
        if (box := self.geometry.plain_box) is None:
            prox = self.geometry.prox
            return y if prox is None else prox(y, self.stepsize)
        on_bound = stop_gradient(box).active(self.solution.x, self.solution.grad)

        def leaf(
            on_bound: jax.Array, y: jax.Array, x: jax.Array, low: Tree, high: Tree
        ) -> jax.Array:
            return jnp.where(on_bound, jnp.where(x <= low, low, high), y)

        return jax.tree.map(leaf, on_bound, y, self.solution.x, *box)

    def y(self, z: Tree) -> Tree:
        y = self.solution.x
        if self.geometry.plain_box is None and self.geometry.prox is not None:
            y = tree.add_scaled(y, -self.stepsize, tree.finite_or_zero(self.solution.grad))
        return tree.cast_like(tree.add(y, tree.multiply(self.solution.sizes, z)), y)

    def x(self, z: Tree) -> Tree:
        """At z = 0 it is x* to the last bit, whatever P rounds."""
        fixed = stop_gradient(self)
        anchor = fixed.project(fixed.y(tree.zeros_like(z)))
        return tree.add(
            self.solution.x, jax.tree.map(jnp.subtract, self.project(self.y(z)), anchor)
        )

    def multipliers(self, mu: jax.Array) -> jax.Array:
        at = self.solution
        return at.multipliers + jnp.where(at.active, mu * (at.objective_scale / at.scales), 0)

    def gaps(self, c: jax.Array) -> jax.Array:
        at, (_, lower, upper) = self.solution, self.constraints
        limit = jnp.where(at.active, jnp.where(at.multipliers < 0, upper, lower), 0)
        return jnp.where(at.active, c - limit, 0)


@pytree
class Lagrangian:
    coords: SaddleCoordinates
    value: Callable[[Tree], jax.Array]

    def __call__(self, point: tuple[Tree, jax.Array]) -> jax.Array:
        coords, x = self.coords, self.coords.x(point[0])
        value = coords.geometry.penalised(self.value(x), x)
        gaps = coords.gaps(coords.constraints.values(x))
        return value - tree.dot(coords.multipliers(point[1]), gaps).astype(value.dtype)


@pytree
class Equations:
    coords: SaddleCoordinates
    gradient: Callable[[Tree], Tree]

    def __call__(self, point: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        (z, mu), coords, at = point, self.coords, self.coords.solution
        x, y = coords.x(z), coords.y(z)
        c, transposed = coords.constraints.vjp(x)
        grad = tree.sub(self.gradient(x), transposed(coords.multipliers(mu)))
        if coords.geometry.prox is not None:
            grad = tree.add_scaled(grad, 1 / coords.stepsize, tree.sub(y, x))
            grad = jax.jvp(coords.project, (y,), (tree.cast_like(grad, y),))[1]
        by_z = tree.cast_like(tree.scale(1 / at.objective_scale, tree.multiply(at.sizes, grad)), z)
        return by_z, jnp.where(at.active, -coords.gaps(c) / at.scales, mu)


def differentiable(
    result: Result,
    solution: SaddlePoint,
    problem: ImplicitProblem,
    constraints: ConstraintVector,
    settings: Tree,
) -> tuple[Result, jax.Array]:
    """The result and the multipliers, with the derivatives of x, of the value and of λ."""
    coords = SaddleCoordinates(solution, problem.geometry, constraints)
    parts = Lagrangian(coords, problem.value), Equations(coords, problem.gradient)
    saddle = ImplicitProblem(*parts, Euclidean(), is_definite=False)
    origin = tree.zeros_like((solution.x, solution.multipliers))
    (z, mu), value = implicit.at_origin(result, origin, saddle, settings)
    return dataclasses.replace(result, x=coords.x(z), value=value), coords.multipliers(mu)
