"""Derivatives of a solution by the implicit function theorem.

The loop runs with derivatives stopped, and a custom rule then says how its answer moves with the
problem. The rule is traced only when a derivative is asked for, so a plain solve never needs a
Hessian. `lax.custom_root` would trace one on every call.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from tbb_jax._derivatives.optimality import Condition, Evidence, ImplicitProblem, Solution
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.nan_tangents import nan_tangent_unless
from tbb_jax._jax.tree import Tree, inexact_leaves
from tbb_jax._result import Result, Status


def differentiable(
    result: Result, first_norm: jax.Array, problem: ImplicitProblem, settings: Tree
) -> Result:
    """A result whose derivatives were stopped, with the true ones. Those by `settings` are zero."""
    stalled = result.status == Status.STALLED.value
    evidence = Evidence(result.success, stalled, result.grad_norm, first_norm)
    solution = Solution(result.x, result.value, result.grad)
    attach = _attach_reverse if _is_reverse_only(problem, result.x) else _attach
    solution = attach(problem, inexact_leaves(settings), solution, evidence)
    return dataclasses.replace(result, **solution._asdict())


def at_origin(
    result: Result, zeros: Tree, problem: ImplicitProblem, settings: Tree
) -> tuple[Tree, jax.Array]:
    """The same for a problem in coordinates that are zero at the solution: those, and the value."""
    one = jnp.ones_like(result.grad_norm)  # So that no run that stalled is taken to be near enough.
    # Under `vmap`, JAX needs the solution to have lanes wherever its derivative has.
    zeros = tree.zero_unless(result.success, zeros)
    centred = dataclasses.replace(result, x=zeros, grad=zeros, grad_norm=one)
    centred = differentiable(centred, 0 * one, problem, settings)
    return centred.x, centred.value


def _has_custom_vjp(function: Callable) -> bool:
    parts = jax.tree.leaves(function, is_leaf=lambda node: isinstance(node, tracing.Hoisted))
    return any(isinstance(part, tracing.Hoisted) and part.has_custom_vjp() for part in parts)


def _is_reverse_only(problem: ImplicitProblem, x: Tree) -> bool:
    """Taking the gradient uses up a `custom_vjp`, unless its rules call it or another again."""
    if _has_custom_vjp(problem.gradient):
        return True
    if not _has_custom_vjp(problem.value):
        return False
    try:
        jax.eval_shape(lambda x: jax.jvp(problem.gradient, (x,), (x,)), x)
    except (ValueError, TypeError, RuntimeError):
        return True
    return False


@jax.custom_jvp
def _attach(
    problem: ImplicitProblem, settings: list, solution: Solution, evidence: Evidence
) -> Solution:
    return solution


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, _, _, evidence = primals
    x, _, _ = solution = _attach(*primals)  # Attached again, for higher derivatives.
    with _explaining_failure():
        _, hessian = jax.linearize(problem.gradient, x)
    trusted = evidence.trusts(x, hessian)
    condition = Condition(problem, solution, hessian, trusted)

    varied = [not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])]
    theta, d_theta = _chosen(problem, varied), _chosen(tangents[0], varied)
    vectors = _of_chosen(lambda p: (p.gradient(x), condition.image(p)), problem, varied)
    d_grad, d_image = jax.jvp(vectors, (theta,), (d_theta,))[1]
    value = _of_chosen(condition.value, problem, varied)
    if _has_custom_vjp(problem.value):  # Forward mode would not see its rule.
        slopes = zip(jax.grad(value)(theta), d_theta, strict=True)
        parts = (tree.dot(tree.conj(a), b).astype(solution.value.dtype) for a, b in slopes)
        d_value = sum(parts, jnp.zeros_like(solution.value))
    else:
        d_value = jax.jvp(value, (theta,), (d_theta,))[1]

    d_x = condition.solve(d_grad, d_image)
    tangent = Solution(d_x, d_value, tree.add(d_grad, hessian(d_x)))
    return solution, nan_tangent_unless(trusted, tangent, tangents[1])


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


@jax.custom_vjp
def _attach_reverse(
    problem: ImplicitProblem, settings: list, solution: Solution, evidence: Evidence
) -> Solution:
    return solution


def _save(*primals: Any) -> tuple[Solution, tuple]:
    problem, settings, _, evidence = values = custom_vjp_primal_tree_values(primals)
    solution = _attach_reverse(*values)
    # A container's shape is static, and so carries these flags to the backward pass.
    varied = [() if leaf.perturbed else None for leaf in jax.tree.leaves(primals[0])]
    return solution, (problem, settings, solution, evidence, varied)


def _pull_back(saved: tuple, cotangent: Solution) -> tuple:
    problem, settings, solution, evidence, flags = saved
    x, varied = solution.x, [flag is not None for flag in flags]
    vectors = jax.tree.leaves((cotangent.x, cotangent.grad))
    hessian = None
    if not all(isinstance(leaf, SymbolicZero) for leaf in vectors):
        with _explaining_failure():
            _, transposed = jax.vjp(problem.gradient, x)
            jax.eval_shape(transposed, x)
        hessian = lambda v: tree.conj(transposed(tree.conj(v))[0])  # noqa: E731
    trusted = evidence.trusts(x, hessian)
    condition = Condition(problem, solution, hessian, trusted)

    cotangent = jax.tree.map(
        lambda c, like: jnp.zeros_like(like) if isinstance(c, SymbolicZero) else c,
        cotangent,
        solution,
    )
    mask = functools.partial(nan_tangent_unless, trusted)
    cotangent, by_settings = jax.linear_transpose(mask, solution, settings)(cotangent)
    function: Callable = condition.value
    pulled: Any = cotangent.value
    if hessian is not None:
        by_x = tree.add(cotangent.x, transposed(cotangent.grad)[0])
        by_grad, by_image = jax.linear_transpose(condition.solve, x, condition.image(problem))(by_x)
        function = lambda p: (condition.value(p), p.gradient(x), condition.image(p))  # noqa: E731
        pulled = pulled, tree.add(by_grad, cotangent.grad), by_image
    _, pull = jax.vjp(_of_chosen(function, problem, varied), _chosen(problem, varied))
    by_theta = iter(pull(pulled)[0])
    by_problem = [next(by_theta) if flag else None for flag in varied]
    return jax.tree.unflatten(jax.tree.structure(problem), by_problem), by_settings, None, None


_attach_reverse.defvjp(_save, _pull_back, symbolic_zeros=True)


@contextlib.contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(
            "The derivative of a solution needs second derivatives of fun, and JAX could not take "
            "them. Check that jax.grad(jax.grad(...)) works on it; in diffrax, use DirectAdjoint."
        )
        raise


def _chosen(values: Tree, flags: list[bool]) -> list:
    return [leaf for leaf, flag in zip(jax.tree.leaves(values), flags, strict=True) if flag]


def _of_chosen(
    function: Callable, problem: ImplicitProblem, flags: list[bool]
) -> Callable[[list], Any]:
    """A function of the problem, as one of the leaves that are being varied."""
    leaves, structure = jax.tree.flatten(problem)

    def restricted(chosen: list) -> Any:
        new = iter(chosen)
        both = zip(leaves, flags, strict=True)
        return function(
            jax.tree.unflatten(structure, [next(new) if flag else leaf for leaf, flag in both])
        )

    return restricted
