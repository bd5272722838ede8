"""The fit as a problem without bounds or units, for the implicit function theorem.

Near the answer x*, write x = x* + P·z with P = R⁻¹ in the units of x, and keep the variables that a
bound holds on it. The exact Hessian by z is then near the identity, so conjugate gradients keep
their digits even in float32.
"""

import jax
import jax.numpy as jnp

from tbb_jax._fitting import qr
from tbb_jax._fitting.model import Model
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree


@pytree
class Whitened:
    model: Model
    answer: jax.Array
    basis: jax.Array  # P
    idle: jax.Array  # The entries of z that move nothing.
    active: jax.Array

    @classmethod
    def around(
        cls, model: Model, x: jax.Array, grad: jax.Array, r_factor: jax.Array, norms: jax.Array
    ) -> "Whitened":
        idle = jnp.diagonal(r_factor) == 0
        basis = jnp.where(idle[None], 0, qr.inverse(r_factor)) / tree.unit_of(norms)[:, None]
        active = jax.lax.stop_gradient(model.active(x, grad))
        return cls(model, x, basis, idle, active)

    def x(self, z: jax.Array) -> jax.Array:
        x = self.answer + qr.times(self.basis, z)
        if (box := self.model.box) is None:
            return x
        return jnp.where(self.active, jnp.where(self.answer <= box.lower, box.lower, box.upper), x)

    def __call__(self, z: jax.Array) -> jax.Array:
        cost = self.model.loss.cost(self.model.residuals(self.x(z)))
        return cost + jnp.where(self.idle, z * z, 0).sum() / 2


@pytree
class Gradient:
    cost: Whitened

    def __call__(self, z: jax.Array) -> jax.Array:
        return (jax.grad if self.cost.model.is_reverse_only else jax.jacfwd)(self.cost)(z)
