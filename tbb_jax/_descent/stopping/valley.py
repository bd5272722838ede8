"""Can several variables lower f together, along a valley in which none can gain alone?

The parameters of a curve often make one. Conjugate gradients turn into it within n probes. Their
preconditioner is Dᵢ = Gᵢ/gᵢ², from the gains of the entries, so units play no part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.stopping.sample import Sample
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

MOST_VARIABLES = 12  # Only so few variables are worth a probe each.
SPARE_PROBES = 2  # Rounding takes a probe off a very gentle floor, and the next ones correct that.
# No valley is looked for whose floor is gentler than this share of its walls, or than ε.
_GENTLEST = 1e-13


class Valley(NamedTuple):
    residual: Tree  # r: the gradient that the best steps along the probes would leave.
    step: Tree  # The next probe.

    @classmethod
    def blank(cls, x: Tree) -> "Valley | None":
        size = tree.size(x)  # Under `jax.export` it may be a symbol.
        few = isinstance(size, int) and 1 < size <= MOST_VARIABLES
        return cls(tree.zeros_like(x), tree.zeros_like(x)) if few else None

    def learn(
        self, seen: Sample, sz: jax.Array, gains: Tree, work: jax.Array, least: jax.Array
    ) -> tuple["Valley", jax.Array]:
        """The search after a probe, and whether a valley might yet hide a fall by `least`.

        Where sz is 0, it begins at r = g. The next step is along β·s − D·r, which is conjugate to
        s. It is as long as the perturbation that did this `work`.
        """
        rs, _ = tree.dots((self.residual, seen.s), (seen.s, seen.s))  # A lone sum takes longer.
        r = tree.where(sz > 0, tree.add_scaled(self.residual, -tree.divide(rs, sz), seen.z), seen.g)
        d = jax.tree.map(_preconditioned, r, seen.g, gains)
        left, dz = tree.dots((d, r), (d, seen.z))
        beta, length = tree.divide(dz, sz), jnp.sqrt(seen.tolerated) * jnp.sqrt(work)
        factor = tree.divide(length, jnp.hypot(jnp.sqrt(left), beta * length))
        step = tree.scale(factor, tree.sub(tree.scale(beta, seen.s), d))
        gentlest = max(_GENTLEST, tree.eps(seen.x))
        return Valley(r, step), (left * seen.tolerated > gentlest * least) & (work > 0)


def is_deep(seen: Sample, sz: jax.Array, least: jax.Array) -> jax.Array:
    """Whether f falls by more than `least` along the probe, on the parabola that it shows."""
    return (seen.gs < 0) & (tree.divide(seen.gs, sz) * seen.gs / 2 > least)


def _preconditioned(r: jax.Array, g: jax.Array, gain: jax.Array) -> jax.Array:
    size = tree.unit_of(jnp.abs(g))
    return r / size.astype(r.dtype) * (gain / size).astype(r.dtype)
