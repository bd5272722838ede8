"""The matrix-free linear solves behind implicit derivatives. A solve that fails returns NaN.

They use conjugate gradients, which needs fewer products than a gradient method. JAX's own `cg`
flattens its vectors, which breaks explicit sharding, and does not say whether it succeeded.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

Map = Callable[[Tree], Tree]


def solve(hessian: Map, rhs: Tree, precondition: Map | None, wanted: jax.Array) -> Tree:
    """H⁻¹·rhs for a self-adjoint H. Lanes where it is not `wanted` do no work."""
    # JAX transposes without conjugating, and in that sense it is conj∘H that is symmetric.
    return lax.custom_linear_solve(
        lambda v: tree.conj(hessian(v)),
        _tied(tree.conj(rhs)),
        lambda _, b: _conjugate_gradients(hessian, tree.conj(b), precondition, wanted),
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
        return jacobian(_conjugate_gradients(k, jacobian(v), None, wanted, noise_from=v))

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


def _conjugate_gradients(
    operator: Map, rhs: Tree, precondition: Map | None, wanted: jax.Array, noise_from: Tree = None
) -> Tree:
    """Aim at nearly all digits, and accept a true residual with a third of them.

    If `rhs` was computed from `noise_from`, residuals at the rounding level of that count as zero.
    """
    b, unit = tree.normalise(rhs)
    b = tree.cast_like(b, rhs)
    eps = tree.eps(b)
    b_norm = tree.norm(b)
    noise = 0 if noise_from is None else 10 * eps * tree.norm(noise_from) / unit
    goal = jnp.maximum(eps**0.85 * b_norm, noise)
    size = tree.size(b)  # Under `jax.export` it may be a symbol.
    max_steps = min(200 + 50 * size, 100_000) if isinstance(size, int) else 100_000

    def unfinished(state: tuple) -> jax.Array:
        _, r, _, _, count = state
        return wanted & (tree.dot(r, r) > goal**2) & (count < max_steps)

    def step(state: tuple) -> tuple:
        x, r, p, rz, count = state
        image = operator(p)
        alpha = rz / tree.dot(p, image)
        r = tree.add_scaled(r, -alpha, image)
        z = precondition(r) if precondition else r
        new_rz = tree.dot(r, z)
        new_p = tree.add_scaled(z, new_rz / rz, p)
        return tree.add_scaled(x, alpha, p), r, new_p, new_rz, count + 1

    z = precondition(b) if precondition else b
    start = (jax.tree.map(jnp.zeros_like, b), b, z, tree.dot(b, z), jnp.int32(0))
    # A constant lies on no mesh and varies over no device, so tie the carry to the run's status.
    start = jax.tree.map(lambda leaf: jnp.where(wanted, leaf, jnp.zeros_like(leaf)), start)
    x = lax.while_loop(unfinished, step, start)[0]
    residual = tree.norm(tree.sub(operator(x), b))
    solved = (b_norm == 0) | (residual <= jnp.maximum(eps ** (1 / 3) * b_norm, 10 * noise))
    return tree.cast_like(tree.scale(tree.nan_unless(solved, unit), x), rhs)
