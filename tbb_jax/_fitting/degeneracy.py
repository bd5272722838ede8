"""Columns of J that vanish or explode within one step.

A column vanishes on a bound, as for a width that enters by its square, and on a plateau, as for a
rate so great that its exponential is zero. A zero slope there would pass for a minimum. It explodes
where a decay turns into a growth, from which a fit seldom finds its way back.
"""

import jax
import jax.numpy as jnp

from tbb_jax._fitting.linear import LinearModel
from tbb_jax._fitting.model import huge_slope
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._sets import Box

_COLLAPSE = 0.01  # A column has collapsed if one step leaves less than this fraction of it.


def narrowed(given: Box | None, box: Box | None, old: LinearModel, new: LinearModel) -> tuple:
    """Move a bound on which a column is zero or not finite inward by 4·ε·|x|, once.

    Just inside, the column's direction tells whether the bound is active. Also says if any moved.
    """
    if given is None or box is None:
        return None, jnp.array(False)
    is_finite = jnp.isfinite(new.cosines) & (new.norms < huge_slope(new.x.dtype) ** 0.75)
    is_degenerate = ~((new.norms > 0) & is_finite)
    size = tree.unit_of(jnp.maximum(abs(new.x), abs(old.x)))
    margin = jnp.minimum(4 * jnp.finfo(size.dtype).eps * size, (box.upper - box.lower) / 2)
    inner = Box(
        jnp.where(is_degenerate & (new.x <= given.lower), box.lower + margin, box.lower),
        jnp.where(is_degenerate & (new.x >= given.upper), box.upper - margin, box.upper),
    )
    return inner, jnp.any((inner.lower > box.lower) | (inner.upper < box.upper))


def vanished(box: Box | None, old: LinearModel, new: LinearModel) -> tuple[jax.Array, jax.Array]:
    """The variables whose columns have collapsed: those on a plateau, and the finished ones.

    A variable is finished if all the residuals that depended on it are zero, as under a hinge.
    """
    collapsed = new.norms < _COLLAPSE * old.norms
    finished = if_any_lane(
        collapsed.any(),
        lambda: collapsed & (matmul(abs(old.plain.jacobian), abs(new.plain.r)) == 0),
        lambda: collapsed,
    )
    saturated = collapsed & ~finished & (abs(new.x - old.x) > abs(old.x) / 2)
    return saturated & ~(_on_bound(box, new.x) & (new.norms > 0)), finished


def exploded(old: LinearModel, new: LinearModel) -> jax.Array:
    """The variables whose columns have grown as much, and whose steps are far too long for that."""
    has_grown = (_COLLAPSE * new.norms > old.norms) & (old.norms > 0)
    return has_grown & (abs(new.x - old.x) * new.norms > old.size)


def has_vanished_column(box: Box | None, at: LinearModel, scales: jax.Array) -> jax.Array:
    """Whether a column that was not zero has become zero, or all are zero.

    An amplitude that a bound keeps at zero is a sound reason for that.
    """
    is_fixed = jnp.zeros_like(at.free) if box is None else box.lower == box.upper
    is_idle = ~is_fixed & (at.norms == 0)
    is_explained = jnp.any(_on_bound(box, at.x) & ~is_fixed & (at.norms > 0))
    return jnp.any(is_idle & ((scales > 0) | jnp.all(at.norms == 0))) & ~is_explained


def _on_bound(box: Box | None, x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x, bool) if box is None else (x <= box.lower) | (x >= box.upper)
