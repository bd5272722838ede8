"""Is this gradient only rounding? A perturbation moves each entry downhill by about √ε of itself.

A smooth gradient changes in step with the distance, where at a kink it jumps once. So there are two
perturbations, of which the second is four times as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.pair import mantissa
from tbb_jax._descent.stopping.sample import Sample
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

_SHARE = 2e-5  # A gradient counts as rounding if an error of this share in x would cause it.


class Perturbations(NamedTuple):
    change: jax.Array  # The last ‖z‖².
    work: jax.Array  # The s·z of the long perturbation,
    curvature: jax.Array  # and the curvature that it met.
    is_rounding: jax.Array  # 1 if f is smooth here, and g as small as the precision allows.

    @staticmethod
    def lengths(x: Tree, g: Tree, is_long: jax.Array) -> Tree:
        """How far each entry moves."""

        def leaf(x: jax.Array, g: jax.Array) -> jax.Array:
            size, wide = jnp.abs(g), x.astype(g.dtype)
            # The digits of g vary the sizes, so that the moves of neighbours do not cancel in z.
            share = float(jnp.finfo(x.dtype).eps) ** 0.5 / 1.5 * mantissa(size)
            short = jnp.abs(share.astype(g.dtype) * wide)
            return jnp.where(is_long, 4 * short, short)

        return jax.tree.map(leaf, x, g)

    def learn(self, seen: Sample, is_long: jax.Array) -> "Perturbations":
        margin, zz = tree.eps(seen.x) ** 0.5 / _SHARE, seen.zz
        is_rounding = (self.change >= margin**2) & (zz >= 4 * self.change) & (zz < jnp.inf)
        long = Perturbations(
            zz, seen.work, tree.divide(zz, seen.work), is_rounding.astype(zz.dtype)
        )
        return tree.where(is_long, long, self._replace(change=zz))
