"""The linear solves behind implicit derivatives, in a form that JAX can transpose."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._derivatives import krylov
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

Map = Callable[[Tree], Tree]


def solve(hessian: Map, rhs: Tree, precondition: Map | None, wanted: jax.Array) -> Tree:
    """H⁻¹·rhs for a self-adjoint H. Lanes where it is not `wanted` do no work."""
    # JAX transposes without conjugating, and in that sense it is conj∘H that is symmetric.
    return lax.custom_linear_solve(
        lambda v: tree.conj(hessian(v)),
        _tied(tree.conj(rhs)),
        lambda _, b: krylov.conjugate_gradients(hessian, tree.conj(b), precondition, wanted),
        symmetric=True,
    )


def solve_indefinite(operator: Map, rhs: Tree, wanted: jax.Array) -> Tree:
    """The same where the operator has eigenvalues of both signs."""
    return lax.custom_linear_solve(
        lambda v: tree.conj(operator(v)),
        _tied(tree.conj(rhs)),
        lambda _, b: krylov.equilibrated(operator, tree.conj(b), wanted),
        symmetric=True,
    )


def solve_projected(
    hessian: Map, jacobian: Map, stepsize: jax.Array, rhs: Tree, wanted: jax.Array
) -> Tree:
    """T⁻¹·rhs for T = I − J·G, where G = I − λH and J is the derivative of a projection.

    T is not symmetric, but J is, with eigenvalues in [0, 1]. With the symmetric semidefinite
    K = J − J·G·J and S = J·K⁺·J, the inverse is I + S·G, and its adjoint is I + G·S.
    """

    def g(v: Tree) -> Tree:
        return tree.add_scaled(v, -stepsize, hessian(v))

    def k(v: Tree) -> Tree:
        # Arranged as J·(I − J + λHJ), in which nothing cancels where J is 0 or 1.
        jv = jacobian(v)
        return jacobian(tree.add_scaled(_subtract(v, jv), stepsize, hessian(jv)))

    def s(v: Tree) -> Tree:
        return jacobian(krylov.conjugate_gradients(k, jacobian(v), None, wanted, noise_from=v))

    # As the symmetric [[0, T*], [T, 0]]. JAX would transpose T alone, and a custom Hessian may
    # not allow that. One half of each right-hand side is zero, and costs no step.
    def block(pair: tuple) -> tuple:
        u, v = pair
        return tree.conj((_subtract(v, g(jacobian(v))), _subtract(u, jacobian(g(u)))))

    def invert(_: Map, pair: tuple) -> tuple:
        a, b = tree.conj(pair)
        return tree.add(b, s(g(b))), tree.add(a, g(s(a)))

    pair = _tied((tree.zeros_like(rhs), tree.conj(rhs)))
    return lax.custom_linear_solve(block, pair, invert, symmetric=True)[0]


def _tied(rhs: Tree) -> Tree:
    """The same values. JAX transposes a solve only if every leaf depends on the tangents."""
    leaves, dtype = jax.tree.leaves(rhs), tree.scalar_dtype(rhs)
    if len(leaves) == 1:
        return rhs
    zero = jnp.where(False, sum(leaf.real.sum().astype(dtype) for leaf in leaves), 0)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), rhs)


def _subtract(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, a, b)
