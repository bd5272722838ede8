"""The linear model of the residuals at one point, from which all units have been taken out.

The columns of J are scaled to length one, and r by its size ‖ρ′·r‖, to which an outlier adds no
more than any other residual. So a step u is in units of size/‖Jⱼ‖, and a decrease of the cost is a
fraction of ½·size².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.model import Linearisation
from tbb_jax._jax import tree
from tbb_jax._jax.tree import matmul
from tbb_jax._sets import Box

DEPENDENCE_TOL = 8  # A column within this many ε of the span of the others is taken to lie in it.
LEAST_CURVATURE = 0.3  # With less, steps overshoot while most residuals are still outliers.


class LinearModel(NamedTuple):
    x: jax.Array
    plain: Linearisation  # Without the weights of a robust loss.
    root: jax.Array  # √(2·cost)
    size: jax.Array
    norms: jax.Array  # ‖Jⱼ‖
    cosines: jax.Array  # Of r with each column.
    free: jax.Array  # Whether a variable acts on r, and has no active bound.
    r_factor: jax.Array  # R, where J = Q·R.
    projection: jax.Array  # Qᵀr
    offset: jax.Array  # Its norm: the fraction of ‖r‖ that a Gauss–Newton step would remove.
    dependent_cosines: jax.Array  # Of r with what is left of each dependent column.
    roundoff: jax.Array  # What rounding each variable may change r by, over the size.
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

    def decrease(self, u: jax.Array) -> jax.Array:
        """The decrease of the cost that the model predicts for a step."""
        image = matmul(self.r_factor, u)
        return -(image * (2 * self.projection + image)).sum()


def at(
    x: jax.Array, plain: Linearisation, loss: Loss, box: Box | None, eps: float, may_unroll: bool
) -> LinearModel:
    """`eps` is the relative spacing of the coarsest variable or residual."""
    r, jacobian, weights = loss.weighted(*plain, LEAST_CURVATURE)
    both, lengths = qr.unit_columns(jnp.concatenate([jacobian, r[None]]))
    size = root = lengths[-1]
    if loss.name != "linear":
        size, root = tree.norm(weights * r, False), tree.norm(loss.roots(plain.r), False)
    norms, stretch = lengths[:-1], tree.divide(lengths[-1], size)
    cosines = stretch * matmul(both[:-1], both[-1])
    free = norms > 0 if box is None else (norms > 0) & ~box.active(x, cosines)
    both = jnp.where(jnp.append(free, True)[:, None], both, 0)
    factor, left_out = qr.r_factor(both, DEPENDENCE_TOL * float(jnp.finfo(x.dtype).eps), may_unroll)
    return LinearModel(
        x=x,
        plain=plain,
        root=root,
        size=size,
        norms=norms,
        cosines=cosines,
        free=free,
        r_factor=factor[:-1, :-1],
        projection=stretch * factor[:-1, -1],
        offset=stretch * jnp.sqrt((factor[:-1, -1] ** 2).sum()),
        dependent_cosines=left_out[:-1, -1],
        roundoff=2 * eps * abs(x) * norms / tree.unit_of(size),
        grad_norm=size * tree.norm(jnp.where(free, cosines * norms, 0), reproducible=False),
    )


def blank(x: jax.Array, count: int) -> LinearModel:
    """A point with `count` residuals, from which no step leads away."""
    n, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    plain = Linearisation(jnp.zeros(count, x.dtype), jnp.zeros((len(x), count), x.dtype))
    return LinearModel(x, plain, zero, zero + 1, n, n, n > 0, jnp.diag(n), n, zero, n, n, zero)
