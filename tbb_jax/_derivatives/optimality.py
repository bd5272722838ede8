"""The condition that a solution meets, and how it ties the solution to the problem θ.

That is g(x, θ) = 0, or with a set or a penalty x = P(x − λ·g(x, θ), θ).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._derivatives import linear_solves
from tbb_jax._descent.directions.base import Geometry
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree

Map = Callable[[Tree], Tree]


@pytree
class ImplicitProblem:
    """A pytree whose leaves are everything that the solution depends on."""

    value: Callable[[Tree], jax.Array]
    gradient: Map
    geometry: Geometry
    is_definite: bool = static(default=True)  # Whether the solution is a minimum, and no saddle.


class Solution(NamedTuple):
    x: Tree
    value: jax.Array
    grad: Tree


class Evidence(NamedTuple):
    """What a run knows of how good its solution is."""

    success: jax.Array
    stalled: jax.Array
    grad_norm: jax.Array
    first_norm: jax.Array

    def trusts(self, x: Tree, hessian: Map | None) -> jax.Array:
        """A run that stalled with half its digits right has all that this precision can give."""
        scale = self.first_norm
        if hessian is not None:  # A cold start would have begun with about ‖H·x‖.
            scale = jnp.fmax(scale, lax.stop_gradient(tree.norm(hessian(x))))
        nearly = self.grad_norm <= jnp.finfo(scale.dtype).eps ** 0.5 * scale
        return self.success | (self.stalled & nearly)


class Condition:
    """The condition at one solution. Without a Hessian it serves for the value alone."""

    def __init__(
        self, problem: ImplicitProblem, solution: Solution, hessian: Map | None, trusted: jax.Array
    ) -> None:
        self._geometry, self._hessian, self._trusted = problem.geometry, hessian, trusted
        (self._x, _, self._grad), self._is_definite = solution, problem.is_definite
        if self._geometry.prox is not None:
            self._stepsize = lax.stop_gradient(
                _natural_stepsize(hessian, tree.finite_or_zero(self._grad))
            )
            self._z = tree.add_scaled(self._x, -self._stepsize, self._grad)

    def image(self, problem: ImplicitProblem) -> Tree:
        """P(z, θ) at the z of the solution. Where there is no P, nothing."""
        prox = problem.geometry.prox
        return None if prox is None else prox(self._z, self._stepsize)

    def value(self, problem: ImplicitProblem) -> jax.Array:
        """A function of θ whose derivative is that of the least value, by the envelope theorem.

        It needs no linear solve, so it survives a singular Hessian.
        """
        value = problem.geometry.penalised(problem.value(self._x), self._x)
        if problem.geometry.prox is None:
            return value
        # What a moving set or penalty does to x costs the rest of the gradient of f + h.
        of_penalty = jax.grad(lambda x: self._geometry.penalised(jnp.zeros_like(value), x))(self._x)
        force = tree.add(
            tree.finite_or_zero(self._grad), tree.finite_or_zero(tree.conj(of_penalty))
        )
        return value + tree.dot(force, self.image(problem)).astype(value.dtype)

    def solve(self, d_grad: Tree, d_image: Tree) -> Tree:
        """How x moves, given how the gradient and the image do at a fixed x. This is linear."""
        assert self._hessian is not None
        if (prox := self._geometry.prox) is None:
            rhs, precondition = jax.tree.map(jnp.negative, d_grad), self._geometry.preconditioner
            if not self._is_definite:
                return linear_solves.solve_indefinite(self._hessian, rhs, self._trusted)
            return linear_solves.solve(self._hessian, rhs, precondition, self._trusted)
        _, jacobian = jax.linearize(lambda z: prox(z, self._stepsize), self._z)
        rhs = tree.add_scaled(d_image, -self._stepsize, jacobian(d_grad))
        return linear_solves.solve_projected(
            self._hessian, jacobian, self._stepsize, rhs, self._trusted
        )


def _natural_stepsize(hessian: Map | None, grad: Tree) -> jax.Array:
    """A λ for the fixed point. Any is right, and one near 1/‖H‖ loses the fewest digits."""

    def irregular(like: jax.Array) -> jax.Array:
        places = lax.broadcasted_iota(float, like.shape, like.ndim - 1) if like.ndim else 0.0
        return jnp.zeros_like(like) + jnp.cos(places).astype(like.dtype)

    scale = tree.max_abs(grad)
    if hessian is not None:
        probe = jax.tree.map(irregular, grad)
        scale = jnp.maximum(
            tree.norm(tree.finite_or_zero(hessian(probe))) / tree.norm(probe), scale
        )
    return 1 / tree.unit_of(scale)
