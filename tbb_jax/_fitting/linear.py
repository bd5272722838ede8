"""The linear model of the residuals at one point, from which all units have been taken out.

The columns of J and r itself are scaled to length one. So a step u is in units of ‖r‖/‖Jⱼ‖, and a
fall of the cost is a share of ½‖r‖².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.model import Model
from tbb_jax._fitting.qr import times
from tbb_jax._jax import tree

DEPENDENT = 8  # A column within this many ε of the span of the others is taken to lie in it.
_LEAST_CURVATURE = 0.3  # With less, steps overshoot while most residuals are still outliers.


class Linear(NamedTuple):
    x: jax.Array
    root: jax.Array  # √(2·cost)
    size: jax.Array  # ‖r‖, with the weights of a robust loss.
    norms: jax.Array  # ‖Jⱼ‖
    cosines: jax.Array  # Of r with each column.
    free: jax.Array  # Whether a variable acts on r, and no bound holds it.
    columns: jax.Array  # Those of free variables, times the weights once more.
    r_factor: jax.Array  # R, where J = Q·R.
    projection: jax.Array  # Qᵀr
    offset: jax.Array  # Its norm: the share of r that J could remove.
    ignored: jax.Array  # The cosine of r with what is left of each dependent column.
    rounding: jax.Array  # The share of r that may be rounding error.
    grad_norm: jax.Array

    @property
    def value(self) -> jax.Array:
        return self.root**2 / 2

    @property
    def grad(self) -> jax.Array:
        return self.cosines * self.norms * self.size

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.root) & jnp.isfinite(self.cosines.sum())

    @property
    def units(self) -> jax.Array:
        """What turns a step u into one of x."""
        return tree.unit_of(self.size) / tree.unit_of(self.norms)

    def fall(self, u: jax.Array) -> jax.Array:
        """What the model predicts for a step."""
        image = times(self.r_factor, u)
        return -(image * (2 * self.projection + image)).sum()


def at(model: Model, x: jax.Array, eps: float) -> Linear:
    """`eps` is the relative spacing of the coarsest variable or residual."""
    plain, jacobian = model.linearised(x)
    r, jacobian, weights = model.loss.weighted(plain, jacobian, _LEAST_CURVATURE)
    both, lengths = qr.unit_columns(jnp.concatenate([jacobian, r[None]]))
    norms, size, cosines = lengths[:-1], lengths[-1], times(both[:-1], both[-1])
    free = (norms > 0) & ~model.active(x, cosines)
    both = jnp.where(jnp.append(free, True)[:, None], both, 0)
    factor, left_out = qr.r_factor(both, DEPENDENT * float(jnp.finfo(x.dtype).eps))
    reach = abs(x) * norms / tree.unit_of(size)
    return Linear(
        x=x,
        root=size if model.loss.name == "linear" else tree.norm(model.loss.roots(plain), False),
        size=size,
        norms=norms,
        cosines=cosines,
        free=free,
        columns=both[:-1] * weights[None],
        r_factor=factor[:-1, :-1],
        projection=factor[:-1, -1],
        offset=jnp.sqrt((factor[:-1, -1] ** 2).sum()),
        ignored=left_out[:-1, -1],
        rounding=2 * eps * reach.sum(),
        grad_norm=size * tree.norm(jnp.where(free, cosines * norms, 0), reproducible=False),
    )
