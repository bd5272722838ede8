"""Columns of J that vanish. A zero slope there would pass for a minimum.

That happens on a bound, as for a width that enters by its square, and on a plateau, as for a rate
so great that its exponential is zero.
"""

import jax
import jax.numpy as jnp

from tbb_jax._fitting.linear import Linear
from tbb_jax._fitting.model import steep
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._sets import Box

_COLLAPSE = 0.01  # A column has collapsed if one step leaves less than this share of it.


def narrowed(given: Box | None, box: Box | None, old: Linear, new: Linear) -> tuple:
    """Move a bound on which a column is zero or not finite inward by rounding's worth, once.

    Just inside, the column's direction tells whether the bound is active. Also says if any moved.
    """
    if given is None or box is None:
        return None, jnp.array(False)
    is_finite = jnp.isfinite(new.cosines) & (new.norms < steep(new.x.dtype) ** 0.75)
    is_degenerate = ~((new.norms > 0) & is_finite)
    size = tree.unit_of(jnp.maximum(abs(new.x), abs(old.x)))
    margin = jnp.minimum(4 * jnp.finfo(size.dtype).eps * size, (box.upper - box.lower) / 2)
    inner = Box(
        jnp.where(is_degenerate & (new.x <= given.lower), box.lower + margin, box.lower),
        jnp.where(is_degenerate & (new.x >= given.upper), box.upper - margin, box.upper),
    )
    return inner, jnp.any((inner.lower > box.lower) | (inner.upper < box.upper))


def vanished(box: Box | None, old: Linear, new: Linear) -> tuple[jax.Array, jax.Array]:
    """Which variables a step has thrown onto a plateau, and which have no more to do.

    The second kind has made zero all the residuals on which it acted, as under a hinge.
    """
    collapsed = new.norms < _COLLAPSE * old.norms
    released = if_any_lane(
        collapsed.any(),
        lambda: collapsed & (matmul(abs(old.plain.jacobian), abs(new.plain.r)) == 0),
        lambda: collapsed,
    )
    thrown = collapsed & ~released & (abs(new.x - old.x) > abs(old.x) / 2)
    return thrown & ~(_on_bound(box, new.x) & (new.norms > 0)), released


def is_lost(box: Box | None, at: Linear, scales: jax.Array) -> jax.Array:
    """Whether a variable that acted on r acts no more, or none ever did.

    An amplitude that a bound keeps at zero is a sound reason for that.
    """
    is_fixed = jnp.zeros_like(at.free) if box is None else box.lower == box.upper
    is_idle = ~is_fixed & (at.norms == 0)
    is_explained = jnp.any(_on_bound(box, at.x) & ~is_fixed & (at.norms > 0))
    return jnp.any(is_idle & ((scales > 0) | jnp.all(at.norms == 0))) & ~is_explained


def _on_bound(box: Box | None, x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x, bool) if box is None else (x <= box.lower) | (x >= box.upper)
