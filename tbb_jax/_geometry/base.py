"""How a step is taken and measured: plainly, with a preconditioner, or inside a convex set.

The loops see only the `Geometry` protocol, so an option that is not used costs nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._method.pair import Pair


class Point(NamedTuple):
    x: Tree
    grad: Tree
    grad_norm: jax.Array  # The norm in the stopping test. Not finite if the gradient is not.
    cache: Any = ()  # Whatever else the geometry keeps.


class Move(NamedTuple):
    """What is learnt by stepping from one point to the next."""

    point: Point
    slope: jax.Array  # g·s
    pair: Pair


class Geometry(Protocol):
    def point(self, x: Tree, grad: Tree) -> Point: ...

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        """The direction that a stepsize multiplies, and its length."""

    def descends(self, point: Point) -> jax.Array:
        """False where a preconditioner proves not to be positive definite."""

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        """The x to try, once the search has shortened the proposed step to `stepsize`."""

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move: ...


class Euclidean(NamedTuple):
    """s = −β·g."""

    def point(self, x: Tree, grad: Tree) -> Point:
        return Point(x, grad, tree.norm(grad))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return point.grad, point.grad_norm

    def descends(self, point: Point) -> jax.Array:
        return jnp.array(True)

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        return tree.add_scaled(point.x, -stepsize, point.grad)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        # In units of the old gradient norm s·s is known, and no square leaves the range.
        unit = old.grad_norm
        g, new_g, y = tree.scale(1 / unit, (old.grad, grad, tree.sub(grad, old.grad)))
        gy, yy, new_gg = tree.dots((g, y), (y, y), (new_g, new_g))
        size = stepsize * unit * unit
        pair = Pair(jnp.ones_like(gy), -gy, yy, ratio=stepsize, size=size)
        return Move(Point(x, grad, unit * jnp.sqrt(new_gg)), -size, pair)


class _Direction(NamedTuple):
    vector: Tree
    length: jax.Array
    cosine: jax.Array  # Of its angle with the gradient.


class Preconditioned(NamedTuple):
    """s = −β·M⁻¹g. The rule gets s·Ms, s·y and y·M⁻¹y, for one application of M⁻¹ a step."""

    apply: Callable[[Tree], Tree]

    def point(self, x: Tree, grad: Tree) -> Point:
        d = self.apply(grad)
        grad_norm, length = tree.norm(grad), tree.norm(d)
        cosine = tree.dot(tree.scale(1 / grad_norm, grad), tree.scale(1 / length, d))
        return Point(x, grad, grad_norm, _Direction(d, length, cosine))

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return point.cache.vector, point.cache.length

    def descends(self, point: Point) -> jax.Array:
        return point.cache.cosine > 0

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        return tree.add_scaled(point.x, -stepsize, point.cache.vector)

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        vector, (old_vector, length, cosine) = self.apply(grad), old.cache
        new_g, y = tree.scale(1 / old.grad_norm, (grad, tree.sub(grad, old.grad)))
        d, new_d, z = tree.scale(1 / length, (old_vector, vector, tree.sub(vector, old_vector)))
        dy, yz, gg, dd, gd = tree.dots(
            (d, y), (y, z), (new_g, new_g), (new_d, new_d), (new_g, new_d)
        )
        g_growth, d_growth = jnp.sqrt(gg), jnp.sqrt(dd)
        direction = _Direction(vector, length * d_growth, gd / g_growth / d_growth)
        size = stepsize * length * old.grad_norm
        pair = Pair(cosine, -dy, jnp.maximum(yz, 0), ratio=stepsize, size=size)
        return Move(Point(x, grad, old.grad_norm * g_growth, direction), -size * cosine, pair)


class Projected(NamedTuple):
    """s = t·(P(x − β·g) − x): the spectral projected gradient method.

    From Birgin, Martínez and Raydan (2000). The search shortens t, so every trial is feasible. A
    point caches the length of its direction: the gradient, less the variables held on a bound.
    """

    project: Callable[[Tree], Tree]
    residual: Callable[[Tree, Tree], Tree]  # (x, g) -> x − P(x − g)

    def point(self, x: Tree, grad: Tree) -> Point:
        residual = self.residual(x, grad)
        norms = map(tree.norm, (residual, _where_nonzero(residual, grad), grad))
        return _feasible_point(x, grad, *norms)

    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        return _where_nonzero(self.residual(point.x, point.grad), point.grad), point.cache

    def descends(self, point: Point) -> jax.Array:
        return jnp.array(True)

    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        capped = _within_reach(point, proposed)
        end = self.project(tree.add_scaled(point.x, -capped, point.grad))
        partway = tree.add_scaled(point.x, stepsize / capped, tree.sub(end, point.x))
        # Projecting again removes what rounding put outside the set.
        return self.project(tree.where(stepsize >= capped, end, partway))

    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move:
        s, residual = tree.sub(x, old.x), self.residual(x, grad)
        # Variables held on a bound say nothing about the curvature along the step.
        y = jax.tree.map(
            lambda y, s, g: jnp.where((s == 0) & (g != 0), 0, y),
            tree.sub(grad, old.grad),
            s,
            old.grad,
        )
        # As in `Euclidean`, old lengths are the units that keep the squares in range.
        unit = old.cache
        s_unit = _within_reach(old, stepsize) * unit
        s, r = tree.scale(1 / s_unit, s), tree.scale(1 / old.grad_norm, residual)
        g, y, d, new_g = tree.scale(1 / unit, (old.grad, y, _where_nonzero(residual, grad), grad))
        ss, sy, yy, gs, *squares = tree.dots(
            (s, s), (s, y), (y, y), (g, s), (r, r), (d, d), (new_g, new_g)
        )
        norms = (u * jnp.sqrt(q) for u, q in zip((old.grad_norm, unit, unit), squares, strict=True))
        pair = Pair(ss, sy, yy, ratio=s_unit / unit, size=s_unit * unit)
        return Move(_feasible_point(x, grad, *norms), jnp.minimum(gs, 0) * pair.size, pair)


def _feasible_point(
    x: Tree, grad: Tree, residual_norm: jax.Array, length: jax.Array, full_norm: jax.Array
) -> Point:
    # ‖x − P(x − g)‖ ≤ ‖g‖, so any excess is the projection's own rounding.
    grad_norm = jnp.minimum(residual_norm, full_norm)
    return Point(x, grad, jnp.where(jnp.isfinite(full_norm), grad_norm, jnp.nan), length)


def _within_reach(point: Point, stepsize: jax.Array) -> jax.Array:
    """Projections from very far away lose all their digits."""
    reach = jnp.maximum(tree.max_abs(point.x), 1) / jnp.finfo(stepsize.dtype).eps ** 0.5
    return jnp.minimum(stepsize, reach / point.cache)


def _where_nonzero(mask: Tree, values: Tree) -> Tree:
    return jax.tree.map(lambda mask, value: jnp.where(mask == 0, 0, value), mask, values)
