"""Matrix-free solves with a self-adjoint operator. One that fails returns NaN.

They aim at nearly all digits, and accept a true residual with a third of them. JAX's own `cg`
flattens its vectors, which breaks explicit sharding, and does not say whether it succeeded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

Map = Callable[[Tree], Tree]

_SWEEPS, _SAMPLES = 8, 4


def conjugate_gradients(
    operator: Map, rhs: Tree, precondition: Map | None, wanted: jax.Array, noise_from: Tree = None
) -> Tree:
    """If `rhs` was computed from `noise_from`, residuals at the rounding of that count as zero."""
    b, unit = tree.normalise(rhs)
    b = tree.cast_like(b, rhs)
    noise = 0 if noise_from is None else 10 * tree.eps(b) * tree.norm(noise_from) / unit
    goal = jnp.maximum(tree.eps(b) ** 0.85 * tree.norm(b), noise)

    def step(state: tuple) -> tuple:
        x, r, p, rz = state
        image = operator(p)
        alpha = rz / tree.dot(p, image)
        r = tree.add_scaled(r, -alpha, image)
        z = precondition(r) if precondition else r
        new_rz = tree.dot(r, z)
        return tree.add_scaled(x, alpha, p), r, tree.add_scaled(z, new_rz / rz, p), new_rz

    z = precondition(b) if precondition else b
    start = (jax.tree.map(jnp.zeros_like, b), b, z, tree.dot(b, z))
    x = _repeat(step, lambda state: tree.dot(state[1], state[1]) > goal**2, start, wanted)
    return _checked(operator, x, b, unit, noise)


class _Minres(NamedTuple):
    x: Tree
    basis: tuple[Tree, Tree]  # Lanczos's last two vectors,
    coupling: jax.Array  # and the entry of the operator between them.
    directions: tuple[Tree, Tree]
    rotations: tuple[tuple[Any, Any], tuple[Any, Any]]  # The last two cosines and sines.
    residual: jax.Array


def equilibrated(operator: Map, rhs: Tree, wanted: jax.Array) -> Tree:
    """MINRES on D·A·D, whose rows are of one size. Only then does a small residual prove much.

    D comes from Ruiz's iteration, with the sizes of the rows estimated from products.
    """

    def scaled(d: Tree, v: Tree) -> Tree:
        return tree.cast_like(tree.multiply(d, v), rhs)

    def sweep(k: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        d, rows = carry
        image = scaled(d, operator(scaled(d, tree.pseudo_random(k, rhs))))
        rows = jax.tree.map(lambda a, b: jnp.maximum(a, abs(b).astype(a.dtype)), rows, image)
        new = jax.tree.map(lambda d, size: d * lax.rsqrt(tree.unit_of(size)), d, rows)
        return tree.where(k % _SAMPLES == _SAMPLES - 1, (new, tree.zeros_like(rows)), (d, rows))

    zeros = tree.zero_unless(
        wanted, jax.tree.map(lambda v: jnp.zeros_like(v.real), tree.widen(rhs))
    )
    d, _ = lax.fori_loop(
        0, _SAMPLES * _SWEEPS, sweep, (jax.tree.map(lambda v: v + 1, zeros), zeros)
    )
    return scaled(
        d, minimal_residuals(lambda v: scaled(d, operator(scaled(d, v))), scaled(d, rhs), wanted)
    )


def minimal_residuals(operator: Map, rhs: Tree, wanted: jax.Array) -> Tree:
    """MINRES, of Paige and Saunders (1975). It suits a singular system that has a solution."""
    unit = tree.unit_of(length := tree.norm(rhs))
    b, eps = tree.cast_like(tree.scale(1 / unit, rhs), rhs), tree.eps(rhs)

    def step(state: _Minres) -> _Minres:
        x, (last, v), beta, (w2, w1), ((c2, s2), (c1, s1)), residual = state
        image = tree.add_scaled(operator(v), -beta, last)
        alpha = tree.dot(v, image)
        image = tree.add_scaled(image, -alpha, v)
        new_beta = jnp.sqrt(tree.dot(image, image))
        # The two rotations before, and a new one, make the tridiagonal matrix a triangle.
        above, pivot = c1 * c2 * beta + s1 * alpha, c1 * alpha - s1 * c2 * beta
        diagonal = jnp.hypot(pivot, new_beta)
        # What is left lies in the null space, and a step along that would only blow up rounding.
        is_spent = (jnp.hypot(pivot, c1 * new_beta) <= eps**0.5) & (abs(residual) <= eps**0.6)
        c, s = tree.where(
            is_spent, (0, 0), (tree.divide(pivot, diagonal), tree.divide(new_beta, diagonal))
        )
        w = tree.add_scaled(tree.add_scaled(v, -above, w1), -s2 * beta, w2)
        w, new = (
            tree.cast_like(tree.scale(1 / tree.unit_of(n), u), b)
            for n, u in ((diagonal, w), (new_beta, image))
        )
        x = tree.add_scaled(x, c * residual, w)
        return _Minres(x, (v, new), new_beta, (w1, w), ((c1, s1), (c, s)), -s * residual)

    zeros, zero = jax.tree.map(jnp.zeros_like, b), jnp.zeros_like(unit)
    start = _Minres(zeros, (zeros, b), zero, (zeros, zeros), ((zero + 1, zero),) * 2, length / unit)
    x = _repeat(step, lambda state: abs(state.residual) > eps**0.85, start, wanted)
    return _checked(operator, x, b, unit, 0)


def _repeat(step: Callable, is_unfinished: Callable, start: tuple, wanted: jax.Array) -> Tree:
    """The first part of the last state. Lanes where it is not `wanted` do no work."""
    size = tree.size(start[0])  # Under `jax.export` it may be a symbol.
    most = min(200 + 50 * size, 100_000) if isinstance(size, int) else 100_000
    # A constant lies on no mesh and varies over no device, so tie the carry to the run's status.
    carry = jax.tree.map(lambda v: jnp.where(wanted, v, jnp.zeros_like(v)), (start, jnp.int32(0)))
    return lax.while_loop(
        lambda carry: wanted & is_unfinished(carry[0]) & (carry[1] < most),
        lambda carry: (step(carry[0]), carry[1] + 1),
        carry,
    )[0][0]


def _checked(operator: Map, x: Tree, b: Tree, unit: jax.Array, noise: Any) -> Tree:
    residual, b_norm = tree.norm(tree.sub(operator(x), b)), tree.norm(b)
    solved = (b_norm == 0) | (residual <= jnp.maximum(tree.eps(b) ** (1 / 3) * b_norm, 10 * noise))
    return tree.cast_like(tree.scale(tree.nan_unless(solved, unit), x), b)
