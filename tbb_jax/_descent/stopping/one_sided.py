"""Is there a fall behind a bound on which the slope is exactly zero?

A standard deviation at zero has no slope, since f depends on its square, and may be a maximum.
"""

import jax
import jax.numpy as jnp

from tbb_jax._descent.stopping.state import Position, Start
from tbb_jax._descent.stopping.tolerance import START_SHARE
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree


def step(at: Position, start: Start) -> Tree:
    """A short way into the box for each such entry, and zero for the others."""

    def inward(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.where(g == 0, (x <= lower).astype(x.dtype) - (x >= upper).astype(x.dtype), 0)

    signs = jax.tree.map(inward, at.point.x, at.point.grad, *at.geometry.plain_box)
    return tree.scale(START_SHARE * tree.unit_of(start.x_norm), tree.widen(signs))


def slopes(s: Tree, grad: Tree) -> Tree:
    """The gradient of those entries after that step, if f falls along it. Otherwise zeros."""
    seen = jax.tree.map(lambda s, g: jnp.where(s == 0, 0, g), s, tree.finite_or_zero(grad))
    return tree.zero_unless(tree.dot(s, seen) < 0, seen)
