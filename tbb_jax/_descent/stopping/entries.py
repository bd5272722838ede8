"""Can one variable alone still lower f? A norm of g says nothing of those in small units.

Where f is convex, a probe shows that the curvature of entry i is at least zᵢ²/s·z. So whatever its
unit is, moving that entry can gain at most half of

    Gᵢ = (gᵢ/zᵢ)²·s·z.

While ΣG/2 exceeds the tolerated fall, a probe shares that fall among the entries in proportion to
G, and steps as far as should bring it about. Either f still falls there, or G comes down.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._descent.stopping.sample import Sample
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

_PROGRESS = 1.01  # A probe that lowers ΣG by less than this factor is the last,
_DROWNED = 1e3  # unless its work is so many times the tolerated fall.


class Entries(NamedTuple):
    gains: Tree  # G, over the tolerated fall.
    fall_per_gain: jax.Array

    @classmethod
    def unknown(cls, x: Tree, zero: jax.Array) -> "Entries":
        huge = jax.tree.map(lambda x: jnp.full_like(x.real, jnp.finfo(x.dtype).eps ** -3), x)
        return cls(huge, zero)

    def lengths(self, g: Tree) -> Tree:
        """How far each entry moves downhill."""
        falls = tree.scale(self.fall_per_gain, self.gains)
        return jax.tree.map(lambda fall, g: tree.divide(fall, jnp.abs(g)), falls, g)

    def learn(self, seen: Sample, unchanged: jax.Array) -> tuple["Entries", jax.Array]:
        """The gains after any probe, and their sum."""
        gains = tree.where(unchanged, self.gains, _lowered(self.gains, seen))
        total, _ = tree.dots((gains, None), (gains, gains))  # A lone sum takes three kernels.
        return Entries(gains, seen.tolerated / jnp.maximum(total, 1)), total

    def is_no_better_than(self, before: "Entries") -> jax.Array:
        return self.fall_per_gain < _PROGRESS * before.fall_per_gain


def still_falls(seen: Sample) -> jax.Array:
    """Whether half the slope is left at the end of the step."""
    return (seen.gs < 0) & (seen.sz < -seen.gs / 2)


def is_drowned(seen: Sample) -> jax.Array:
    """Whether an entry went so much too far that the probe says nothing of the others."""
    return (seen.work > _DROWNED * seen.tolerated) & (seen.work < jnp.inf)


def _lowered(gains: Tree, seen: Sample) -> Tree:
    def leaf(gain: jax.Array, x: jax.Array, g: jax.Array, s: jax.Array, z: jax.Array) -> jax.Array:
        eps, rest = jnp.finfo(gain.dtype).eps, jnp.abs(x.astype(s.dtype) + s)
        g, s, z = (jnp.abs(v).astype(gain.dtype) for v in (g, s, z))
        shown = (z > eps**0.5 * g) & (work > 0)  # A slighter change may be rounding.
        bound = lax.square(tree.divide(g, z)) * work.astype(gain.dtype)
        # If f was not finite there, the entries that moved by half of themselves are to blame.
        blamed = jnp.where(s > rest / 2, eps * gain, gain)
        gain = jnp.where(work < jnp.inf, jnp.where(shown, jnp.minimum(gain, bound), gain), blamed)
        return jnp.where(g > 0, gain, 0)

    work = seen.work / seen.tolerated
    return jax.tree.map(leaf, gains, seen.x, seen.g, seen.s, seen.z)
