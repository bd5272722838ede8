"""Is there a fall behind a bound at which the slope vanishes?

A standard deviation at zero has no slope, since f depends on its square, and may be a maximum.
"""

import jax
import jax.numpy as jnp

from tbb_jax._descent.stopping.state import Position, Start
from tbb_jax._descent.stopping.tolerance import START_SHARE
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

_NEAR = 0.1  # An entry is at its bound if it is within this share of the probe's step.


def step(at: Position, start: Start) -> Tree:
    """A short way into the box for each entry whose slope would hardly change f over it,"""

    def inward(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        near = (_NEAR * length).astype(x.dtype)
        sign = (x <= lower + near).astype(x.dtype) - (x >= upper - near).astype(x.dtype)
        return jnp.where(abs(g) <= slight.astype(g.dtype), sign, 0)

    length = START_SHARE * tree.unit_of(jnp.maximum(start.x_norm, tree.max_abs(at.point.x)))
    slight = jnp.asarray(at.accuracy, length.dtype) * abs(at.value).astype(length.dtype) / length
    signs = jax.tree.map(inward, at.point.x, at.point.grad, *at.geometry.plain_box)
    return tree.scale(length, tree.widen(signs))


def slopes(s: Tree, grad: Tree) -> Tree:
    """The gradient of those entries after that step, if f falls along it. Otherwise zeros."""
    seen = jax.tree.map(lambda s, g: jnp.where(s == 0, 0, g), s, tree.finite_or_zero(grad))
    return tree.zero_unless(tree.dot(s, seen) < 0, seen)
