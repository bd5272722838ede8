"""What one probe shows: a step s from the point in question, and the change z of the gradient.

With constraints or a penalty, g is the geometry's residual, which is zero in the entries they hold.
Gradients and falls are in units of ‖g‖.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions.base import weighted
from tbb_jax._descent.stopping import tolerance
from tbb_jax._descent.stopping.state import Position, Start
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree


class Sample(NamedTuple):
    x: Tree
    g: Tree
    s: Tree
    z: Tree
    spent: Tree  # Entries whose slope has vanished. They play no part in f, however far they go.
    gs: jax.Array
    sz: jax.Array
    ss: jax.Array  # Over the other entries.
    zz: jax.Array
    work: jax.Array  # Σ|sᵢ·zᵢ|
    tolerated: jax.Array  # The fall of f.


def slope(at: Position, unit: jax.Array, x: Tree, grad: Tree) -> Tree:
    return tree.scale(1 / unit, at.geometry.residual_near(at.point, at.stepsize)(x, grad))


def take(at: Position, start: Start, unit: jax.Array, there: Tree, grad: Tree) -> Sample:
    x, g = at.point.x, slope(at, unit, at.point.x, at.point.grad)
    s, z = tree.sub(there, x), tree.sub(slope(at, unit, there, grad), g)
    spent = jax.tree.map(lambda g, z: jnp.abs(g + z) < jnp.abs(g) / 2, g, z)
    live, products = tree.zero_where(spent, s), tree.multiply(s, z)
    gs, sz, ss, zz, work, g1, gx = tree.dots(
        (g, s), (s, z), (live, live), (z, z), (products, None), (g, None), weighted(g, x)
    )
    fall = tolerance.by_entries(at, start, unit * g1, unit * gx) / unit
    fall = jnp.maximum(fall, jnp.finfo(fall.dtype).tiny)
    return Sample(x, g, s, z, spent, gs, sz, ss, zz, work, fall)
