"""What is not smooth: a box, the set of a user's projection, or a penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree


class Set(Protocol):
    def project(self, x: Tree) -> Tree: ...

    def residual(self, x: Tree, grad: Tree) -> Tree:
        """x − P(x − g), arranged so that a small g is not lost in x − g."""

    def active(self, x: Tree, grad: Tree) -> Tree:
        """Which variables the set keeps from following the gradient."""

    def usable(self, x: Tree, grad: Tree) -> Tree:
        """The gradient, without what can have no effect."""


class Box(NamedTuple):
    lower: Tree
    upper: Tree

    def project(self, x: Tree) -> Tree:
        # By selection, a variable on its bound takes nothing from x, not even a NaN derivative.
        return jax.tree.map(
            lambda x, lo, hi: jnp.where(
                lo < hi, jnp.where(x > hi, hi, jnp.where(x < lo, lo, x)), lo
            ),
            x,
            *self,
        )

    def residual(self, x: Tree, grad: Tree) -> Tree:
        return jax.tree.map(
            lambda g, x, lo, hi: jnp.clip(g, x - hi, x - lo), self.usable(x, grad), x, *self
        )

    def active(self, x: Tree, grad: Tree) -> Tree:
        return jax.tree.map(
            lambda x, g, lo, hi: (x <= lo) & (g > 0) | (x >= hi) & (g < 0) | (lo == hi),
            x,
            grad,
            *self,
        )

    def usable(self, x: Tree, grad: Tree) -> Tree:
        # A variable on its bound may have an infinite gradient, as √x has at 0.
        return tree.zero_where(self.active(x, grad), grad)


class ConvexSet(NamedTuple):
    projection: Callable[[Tree], Tree]

    def project(self, x: Tree) -> Tree:
        return self.projection(x)

    def residual(self, x: Tree, grad: Tree) -> Tree:
        one = jnp.ones((), tree.scalar_dtype(x))
        return gradient_mapping(lambda z, _: self.project(z), x, grad, one)

    def active(self, x: Tree, grad: Tree) -> Tree:
        return jax.tree.map(lambda r, g: (r == 0) & (g != 0), self.residual(x, grad), grad)

    def usable(self, x: Tree, grad: Tree) -> Tree:
        return grad


class Term(NamedTuple):
    """A penalty h, traced."""

    value: Callable[[Tree], jax.Array]
    prox: Callable[[Tree, jax.Array], Tree]
    least_subgradient: Any  # (x, g) -> the shortest vector in g + ∂h(x), or None if it is unknown.


def gradient_mapping(prox: Callable, x: Tree, grad: Tree, stepsize: jax.Array) -> Tree:
    """(x − P(x − λ·g, λ))/λ, which is in the units of g, and zero only at a solution."""
    z = tree.add_scaled(x, -stepsize, grad)
    image = prox(z, stepsize)
    moved = tree.scale(1 / stepsize, tree.sub(x, image))
    # Where P does nothing, g itself has more digits.
    return jax.tree.map(
        lambda p, z, g, r: jnp.where(p == z, g, r), image, z, tree.widen(grad), moved
    )
