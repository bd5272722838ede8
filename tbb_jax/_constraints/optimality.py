"""Is this point a solution? The test is its componentwise backward error.

With L the Lagrangian, it asks entry by entry for

    |∇f − Jᵀλ| ≤ δ·(|∇f| + |J|ᵀ|λ| + |∇²L|·u),    residual ≤ δ′·w,

where a constraint's residual is its violation, or its distance from the limit if λ ≠ 0. Near the
origin u = |x| and w = |J|·|x|. Far from it they are less, down to a few ε/δ times that. The sums on
the right are estimated from below. No start can loosen the test beyond its value near the origin.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import Estimates, gradient_terms, magnitudes
from tbb_jax._constraints.lagrangian import ConstraintVector
from tbb_jax._descent.directions.base import Point
from tbb_jax._descent.state import DescentSettings
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

_ROUNDING = 2  # The effect of moving each variable by so many ε·|x| is always tolerated.


class Errors(NamedTuple):
    """Which entries fail the test."""

    gradient: Tree
    constraints: jax.Array

    @property
    def is_solution(self) -> jax.Array:
        return ~(tree.any_of(self.gradient) | self.constraints.any())


def tolerances(method: DescentSettings, x: Tree) -> tuple[jax.Array, jax.Array]:
    """δ and δ′. By default they are 10⁻⁵ and 10⁻⁶, or 10⁻³ and 2·10⁻⁵ in float32."""
    eps, tol = tree.eps(x), jnp.asarray(method.budget.tol, tree.scalar_dtype(x))
    return jnp.maximum(10 * tol, 3 * eps**0.5), jnp.maximum(tol, eps ** (2 / 3))


def num_probes(x: Tree) -> int:
    """The more entries there are, the likelier it is that a probe says too little of one."""
    return 2 + int(math.log10(tree.size(x)))


def probe_sizes(method: DescentSettings, new: Estimates) -> Tree:
    """u: the least of |x| and a length in which no origin enters.

    That is the greatest of ten times the way from x₀, the fraction of |x| at which the terms of ∇L
    would change f by all of itself, and what rounding needs.
    """

    def leaf(size: jax.Array, way: jax.Array) -> jax.Array:
        return jnp.minimum(size, jnp.maximum(10 * way, fraction.astype(size.dtype) * size))

    (x, value, *_), sizes = new.at, magnitudes(new.at.x)
    change = tree.dot(gradient_terms(new), sizes)
    least = 16 * _ROUNDING * tree.eps(x) / tolerances(method, x)[0]
    fraction = jnp.clip(tree.divide(abs(value).astype(change.dtype), change, 1), least, 1)
    return jax.tree.map(leaf, sizes, magnitudes(tree.sub(x, method.x0)))


def probe_point(
    method: DescentSettings, x: Tree, sizes: Tree, outer: Any, k: Any, least_size: Any
) -> Tree:
    """x + h·σ∘u with |σ| ≤ 1, where ∇L changes by at most h·|∇²L|·u for the sizes u.

    Finite differences cannot resolve a variable below `least_size`, so that is added to u.
    """
    h, signs = _step(x), tree.pseudo_random(num_probes(x) * outer + k, tree.widen(x))
    move = jax.tree.map(lambda s, u: h * s * (u + least_size).astype(s.dtype), signs, sizes)
    return method.geometry.enter(tree.cast_like(tree.add(tree.widen(x), move), x))


def after_probe(
    _: DescentSettings, known: tuple, new: Estimates, grad: Tree, jt_lambda: Tree
) -> tuple:
    """The estimates of |∇²L|·u and of the constraints' part in it, after one more such point."""
    of_constraints = tree.sub(jt_lambda, new.jt_lambda)
    changes = tree.sub(tree.sub(grad, new.at.grad), of_constraints), of_constraints
    seen = magnitudes(tree.finite_or_zero(changes))
    return jax.tree.map(lambda old, z: jnp.maximum(old, z / _step(new.at.x)), known, seen)


def _step(x: Tree) -> float:
    return tree.eps(x) ** 0.4


def free_part(method: DescentSettings, x: Tree, vector: Tree, stepsize: jax.Array) -> Tree:
    """The magnitudes of that part of a gradient which x could follow."""
    point = Point(x, vector := tree.cast_like(vector, x), stepsize)
    return magnitudes(method.geometry.residual_near(point, stepsize)(x, vector))


def allowed_residual(rtol: jax.Array, c: jax.Array, scales: jax.Array, widths: Any) -> jax.Array:
    """rtol·min(|J|·|x|, width), or what rounding x and c can cause."""
    of_x = jnp.maximum(rtol * jnp.minimum(scales, widths), _ROUNDING * tree.eps(c) * scales)
    return of_x + 4 * tree.eps(c) * abs(c)


def is_violated(
    method: DescentSettings, residual: jax.Array, new: Estimates, widths: Any = jnp.inf
) -> jax.Array:
    rtol = tolerances(method, new.at.x)[1]
    return ~(abs(residual) <= allowed_residual(rtol, new.at.c, new.local_scales, widths))


def errors(
    method: DescentSettings,
    limits: ConstraintVector,
    new: Estimates,
    curvature: Tree,
    step: jax.Array,
    widths: jax.Array,
) -> Errors:
    (x, _, grad, c), delta = new.at, tolerances(method, new.at.x)[0]
    residual = free_part(method, x, tree.sub(grad, new.jt_lambda), step)
    terms = tree.add(gradient_terms(new), curvature)
    failed = jax.tree.map(lambda r, most: ~(r <= most), residual, tree.scale(delta, terms))
    return Errors(failed, is_violated(method, limits.residual(c, new.multipliers), new, widths))


def is_least_violation(
    method: DescentSettings,
    limits: ConstraintVector,
    new: Estimates,
    curvature: Tree,
    sizes: Tree,
    step: jax.Array,
) -> jax.Array:
    """Whether the terms of Jᵀλ cancel in each entry, and what is left of them could not remove the
    violation by a step of a few times the sizes of the variables."""
    excess = limits.excess(new.at.c)
    slope = free_part(method, new.at.x, jax.tree.map(jnp.negative, new.jt_dominant), step)
    terms, residual = new.jt_lambda_terms, limits.residual(new.at.c, new.dominant)
    remains = jax.tree.map(lambda p, t, h: ~(p <= t / 100 + 4 * h), slope, terms, curvature)
    is_far = 4 * tree.dot(slope, sizes) < -tree.dot(new.dominant, residual)
    return ~tree.any_of(remains) & is_far & is_violated(method, excess, new).any()


def nearest_zeros(
    method: DescentSettings, failed: Errors, new: Estimates, x_noise: Tree, noise: jax.Array
) -> tuple[Tree, jax.Array]:
    """x and λ, with zeros for entries that are within their noise and may be why the test fails.

    A relative test can pass only where what should be zero is so exactly.
    """

    def leaf(x: jax.Array, fails: jax.Array, noise: jax.Array) -> jax.Array:
        return jnp.where((fails | failed.constraints.any()) & (abs(x) <= noise), 0, x)

    if (box := method.geometry.plain_box) is not None:  # A bound at 0 may be a saddle point.
        slopes = tree.multiply(tree.sub(new.at.grad, new.jt_lambda), new.at.x)
        kept = jax.tree.map(lambda a, b, p: ((a == 0) | (b == 0)) & (p <= 0), *box, slopes)
        x_noise = tree.zero_where(kept, x_noise)
    x = method.geometry.enter(jax.tree.map(leaf, new.at.x, failed.gradient, x_noise))
    return x, jnp.where(abs(new.multipliers) <= noise, 0, new.multipliers)
