"""What is measured after a subproblem: the next scales, and the terms of the optimality test.

Each variable has a size u. The scale of a function is ‖∇∘u‖: about what it changes by when the
variables change by their own sizes. No Jacobian is stored, so a large one is only sampled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._constraints.lagrangian import Augmentation, ConstrainedProblem, Evaluation
from tbb_jax._descent.directions.base import length_of
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree

_PRODUCTS = 8
_DOMINANT = 1e-4  # A multiplier dominates if |λ|·scale is this fraction of the greatest.


class Estimates(NamedTuple):
    at: Evaluation
    multipliers: jax.Array  # λ
    jt_lambda: Tree  # Jᵀλ,
    jt_lambda_terms: Tree  # and the norm of the terms in each of its entries.
    dominant: jax.Array  # λ, with zeros for those that do not dominate,
    jt_dominant: Tree  # and Jᵀ times that.
    scales: jax.Array  # ‖∇cᵢ∘u‖,
    local_scales: jax.Array  # ‖∇cᵢ∘x‖, which depends on this point alone,
    travelled: jax.Array  # and ‖∇cᵢ∘(x − x₀)‖.


def measure(
    problem: ConstrainedProblem, x: Tree, x0: Tree, sizes: Tree, term: Augmentation
) -> Estimates:
    """With the multipliers that follow from this term. If its ρ is zero, they are its own."""
    constraints, (value, grad) = problem.constraints, problem.evaluate(x)
    c, transposed = constraints.vjp(x)
    following = term._replace(rho=tree.unit_of(term.rho)).next_multipliers(constraints, c)
    multipliers = jnp.where(term.rho > 0, following, term.multipliers)
    effects = abs(multipliers) * term.scales
    dominant = jnp.where(effects >= _DOMINANT * effects.max(initial=0), multipliers, 0)
    lengths = [grown(sizes, x), magnitudes(x), magnitudes(tree.sub(x, x0))]
    terms, scales = _norms(problem, x, multipliers, lengths)
    at = Evaluation(x, value, grad, c)
    return Estimates(
        at, multipliers, transposed(multipliers), terms, dominant, transposed(dominant), *scales
    )


def magnitudes(x: Tree) -> Tree:
    return jax.tree.map(jnp.abs, tree.widen(x))


def gradient_terms(new: Estimates) -> Tree:
    """|∇f| + |J|ᵀ|λ|"""
    return tree.add(magnitudes(tree.finite_or_zero(new.at.grad)), new.jt_lambda_terms)


def grown(sizes: Tree, x: Tree) -> Tree:
    return jax.tree.map(jnp.maximum, sizes, magnitudes(x))


def _norms(
    problem: ConstrainedProblem, x: Tree, w: jax.Array, sizes: list[Tree]
) -> tuple[Tree, list]:
    """The norm of each column of w∘J, and of each row of J∘u for each of these u."""
    function, transposed = problem.constraints.values, problem.constraints.vjp(x)[1]
    n, zeros = tree.flat(x).size, tree.zeros_like(magnitudes(x))

    def add_row(columns: Tree, i: jax.Array) -> tuple[Tree, list]:
        one = tracing.vary_like((jnp.arange(len(w)) == i).astype(w.dtype), w)
        row = magnitudes(tree.finite_or_zero(transposed(one)))
        columns = jax.tree.map(jnp.hypot, columns, tree.scale(w[i], row))
        return columns, [length_of(tree.multiply(row, u)) for u in sizes]

    def add_products(norms: tuple, k: jax.Array) -> tuple[tuple, None]:
        d = tree.shaped(_direction(k, n, w.dtype), x)
        moves = (tree.cast_like(tree.multiply(d, u), x) for u in sizes)
        changes = [jax.jvp(function, (x,), (move,))[1] for move in moves]
        products = magnitudes(transposed(w * _direction(k, len(w), w.dtype))), changes
        return jax.tree.map(jnp.hypot, norms, tree.finite_or_zero(products)), None

    if not len(w):
        return zeros, [w for _ in sizes]
    if len(w) <= _PRODUCTS or (isinstance(function, tracing.Hoisted) and function.has_custom_vjp()):
        return lax.scan(add_row, zeros, jnp.arange(len(w)))
    start = zeros, [jnp.zeros_like(w) for _ in sizes]
    return lax.scan(add_products, start, jnp.arange(_PRODUCTS))[0]


def _direction(k: jax.Array, n: int, dtype: jnp.dtype) -> jax.Array:
    """The k-th of a few vectors d with Σ d·dᵀ = I, or with that as its expectation."""
    if n <= _PRODUCTS:
        return (jnp.arange(n) == k).astype(dtype)
    return tree.pseudo_random(k, jnp.zeros(n, dtype)) * (3 / _PRODUCTS) ** 0.5
