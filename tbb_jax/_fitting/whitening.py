"""The fit as a problem without bounds or units, for the implicit function theorem.

Near the answer x*, write x = x* + P·z with P = R⁻¹ in the units of x, and keep the variables with
an active bound on it. The exact Hessian by z is then near the identity, so conjugate gradients keep
their digits even in float32.
"""

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._fitting import qr
from tbb_jax._fitting.linear import LinearModel
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.model import Model
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import matmul
from tbb_jax._sets import Box


@pytree
class Whitened:
    model: Model
    loss: Loss
    box: Box | None
    at: LinearModel  # The answer.

    def x(self, z: jax.Array) -> jax.Array:
        x = _moved(self.at, z)
        if self.box is None:
            return x
        (lower, upper), is_active = self.box, ~self.at.free & (self.at.norms > 0)
        bound = jnp.where(abs(x - lower) <= abs(upper - x), lower, upper)
        bound = jnp.where(is_active | (lower == upper), bound, 0)
        return x + (bound - lax.stop_gradient(bound))

    def __call__(self, z: jax.Array) -> jax.Array:
        cost = self.loss.cost(self.model.residuals(self.x(z)))
        return cost + jnp.where(jnp.diagonal(self.at.r_factor) == 0, z * z, 0).sum() / 2


@jax.custom_jvp
def _moved(at: LinearModel, z: jax.Array) -> jax.Array:
    """x* + P·z at z = 0, which is the only place where it is needed. So only derivatives form P."""
    return at.x + z


@_moved.defjvp
def _moved_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return _moved(*primals), matmul(_basis(primals[0]), tangents[1])


def _basis(at: LinearModel) -> jax.Array:
    """P. Its columns are orthogonal to the null space of J."""
    idle = jnp.diagonal(at.r_factor) == 0
    inverse = qr.inverse(at.r_factor, may_unroll=False) / tree.unit_of(at.norms)[:, None]
    basis, is_null = jnp.where(idle[None], 0, inverse), idle & at.free
    null, _ = qr.unit_columns(jnp.where(is_null[:, None], inverse.T, 0))
    gram = matmul(null, null.T) + jnp.diag((~is_null).astype(null.dtype))
    return basis - matmul(null.T, jnp.linalg.solve(gram, matmul(null, basis)))


@pytree
class Gradient:
    cost: Whitened

    def __call__(self, z: jax.Array) -> jax.Array:
        return (jax.grad if self.cost.model.is_reverse_only else jax.jacfwd)(self.cost)(z)
