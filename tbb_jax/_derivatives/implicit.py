"""Derivatives of a solution by the implicit function theorem.

The loop runs with derivatives stopped. `_attach` then says how its answer moves with the problem θ,
from the condition g(x, θ) = 0, or x = P(x − λ·g(x, θ), θ) with constraints. The rule is traced only
when a derivative is asked for, so a plain solve never needs a Hessian. `lax.custom_root` would
trace one on every call.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from tbb_jax._derivatives import linear_solves as linear
from tbb_jax._geometry.base import Geometry, Preconditioned, Projected
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.driver import Outcome
from tbb_jax._result import Result, Status


class Problem(NamedTuple):
    """A pytree whose leaves are everything that the solution depends on."""

    evaluate: Callable[[Tree], tuple[jax.Array, Tree]]
    geometry: Geometry


class Solution(NamedTuple):
    x: Tree
    value: jax.Array
    grad: Tree


def solve(loop: Callable[..., Outcome], problem: Problem, settings: tuple[Any, ...]) -> Result:
    """`loop(problem, *settings)`, made differentiable. A solution does not depend on `settings`."""
    result, first_norm = _stop_gradient(loop(_stop_gradient(problem), *_stop_gradient(settings)))
    # A run that stalled with half its digits right has all that this precision can give.
    nearly = result.grad_norm <= jnp.finfo(first_norm.dtype).eps ** 0.5 * first_norm
    trusted = result.success | ((result.status == Status.STALLED.value) & nearly)
    knobs = [leaf for leaf in jax.tree.leaves(settings) if _is_inexact(leaf)]
    solution = Solution(result.x, result.value, result.grad)
    return dataclasses.replace(result, **_attach(problem, knobs, solution, trusted)._asdict())


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _stop_gradient(values: Tree) -> Tree:
    return jax.tree.map(lambda v: lax.stop_gradient(v) if _is_inexact(v) else v, values)


@jax.custom_jvp
def _attach(problem: Problem, knobs: list, solution: Solution, trusted: jax.Array) -> Solution:
    return solution


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, _, _, trusted = primals
    x, _, grad = solution = _attach(*primals)  # Attached again, for higher derivatives.

    def partial_derivative(function: Callable[[Problem], Tree]) -> Tree:
        return _jvp(function, problem, tangents[0])

    d_value, d_grad = partial_derivative(lambda problem: problem.evaluate(x))
    _, hessian = jax.linearize(lambda x: problem.evaluate(x)[1], x)
    geometry = problem.geometry
    if isinstance(geometry, Projected):
        stepsize = lax.stop_gradient(_natural_stepsize(hessian, grad))
        z = tree.add_scaled(x, -stepsize, grad)
        _, jacobian = jax.linearize(geometry.project, z)
        d_set = partial_derivative(lambda problem: problem.geometry.project(z))  # type: ignore[attr-defined]
        rhs = tree.add_scaled(d_set, -stepsize, jacobian(d_grad))
        d_x = linear.solve_projected(hessian, jacobian, stepsize, rhs, trusted)
        d_value += tree.dot(grad, d_set).astype(d_value.dtype)
    else:
        precondition = geometry.apply if isinstance(geometry, Preconditioned) else None
        d_x = linear.solve(hessian, jax.tree.map(jnp.negative, d_grad), precondition, trusted)

    # By the envelope theorem the value needs no linear solve, so it survives a singular Hessian.
    tangent = Solution(d_x, d_value, jax.tree.map(jnp.add, d_grad, hessian(d_x)))
    return solution, _void_unless(trusted, tangent, tangents[1])


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _jvp(function: Callable[[Tree], Tree], primal: Tree, tangent: Tree) -> Tree:
    """A directional derivative that leaves alone the inputs that are not being varied."""
    leaves, structure = jax.tree.flatten(primal)
    varied = {
        index: leaf
        for index, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero)
    }

    def restricted(values: dict[int, jax.Array]) -> Tree:
        return function(
            jax.tree.unflatten(structure, [values.get(*both) for both in enumerate(leaves)])
        )

    return jax.jvp(restricted, ({index: leaves[index] for index in varied},), (varied,))[1]


def _natural_stepsize(hessian: Callable[[Tree], Tree], grad: Tree) -> jax.Array:
    """A λ for the fixed point. Any is right, and one near 1/‖H‖ loses the fewest digits."""

    def irregular(like: jax.Array) -> jax.Array:
        places = lax.broadcasted_iota(float, like.shape, like.ndim - 1) if like.ndim else 0.0
        return jnp.zeros_like(like) + jnp.cos(places).astype(like.dtype)

    probe = jax.tree.map(irregular, grad)
    scale = jnp.maximum(tree.norm(hessian(probe)) / tree.norm(probe), tree.max_abs(grad))
    return 1 / jnp.where(scale > 0, scale, 1)


def _void_unless(trusted: jax.Array, tangent: Solution, d_knobs: list) -> Solution:
    """NaN in place of every derivative of a failed run, by the start and the settings too.

    A zero cotangent stays zero, so that `jnp.where(result.success, ...)` masks a lane of a `vmap`.
    Multiplying by NaN could not do that, but a linear solve may have any transpose.
    """
    d_knobs = [d.real.sum() for d in d_knobs if not isinstance(d, SymbolicZero)]

    def void(leaf: jax.Array) -> jax.Array:
        for d_knob in d_knobs:
            leaf += jnp.where(trusted, 0, d_knob).astype(leaf.dtype)
        return lax.custom_linear_solve(
            lambda v: v,
            leaf,
            solve=lambda _, v: jnp.where(trusted, v, jnp.nan),
            transpose_solve=lambda _, v: jnp.where(trusted | (v == 0), v, jnp.nan),
        )

    return jax.tree.map(void, tangent)
