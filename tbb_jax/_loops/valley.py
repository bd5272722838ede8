"""Probes that find a narrow valley, along which f falls only if variables move together.

The parameters of a curve fit often make one, with so gentle a floor that none of them can gain
alone. Conjugate gradients turn into it within n probes. Their preconditioner is Dᵢ = Gᵢ/gᵢ², from
the gains that the earlier probes found, so the units of the variables play no part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

# Only so few variables are worth a probe each.
MOST_VARIABLES = 12


class Valley(NamedTuple):
    residual: Tree  # r: the gradient that the best steps along the probes would leave.
    step: Tree  # The next probe.

    @classmethod
    def blank(cls, x: Tree) -> "Valley | None":
        size = tree.size(x)  # Under `jax.export` it may be a symbol.
        few = isinstance(size, int) and 1 < size <= MOST_VARIABLES
        return cls(tree.zeros_like(x), tree.zeros_like(x)) if few else None

    def turn(
        self, g: Tree, gains: Tree, s: Tree, z: Tree, sz: jax.Array, length: jax.Array
    ) -> tuple["Valley", jax.Array]:
        """The search after the probe (s, z), and r·Dr. Where sz is 0, it begins at r = g.

        The next step is along β·s − D·r, which is conjugate to s, and has this length in D⁻¹.
        """
        rs, _ = tree.dots((self.residual, s), (s, s))  # A lone sum takes more kernels.
        r = tree.where(sz > 0, tree.add_scaled(self.residual, -tree.divide(rs, sz), z), g)
        d = jax.tree.map(_preconditioned, r, g, gains)
        left, dz = tree.dots((d, r), (d, z))
        beta = tree.divide(dz, sz)
        factor = tree.divide(length, jnp.hypot(jnp.sqrt(left), beta * length))
        return Valley(r, tree.scale(factor, tree.sub(tree.scale(beta, s), d))), left


def _preconditioned(r: jax.Array, g: jax.Array, gain: jax.Array) -> jax.Array:
    size = tree.unit_of(jnp.abs(g))
    return r / size.astype(r.dtype) * (gain / size).astype(r.dtype)
