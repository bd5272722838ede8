"""SciPy's losses. The cost is ½·C²·Σρ(z), with z = (r/C)² for the `f_scale` C."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._jax.pytrees import pytree, static

RHO: dict[str, Callable[[jax.Array], jax.Array]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@pytree
class Loss:
    f_scale: ArrayLike
    name: str = static()

    def cost(self, r: jax.Array) -> jax.Array:
        scale = jnp.asarray(self.f_scale, r.dtype)
        return scale**2 * RHO[self.name]((r / scale) ** 2).sum() / 2

    def roots(self, r: jax.Array) -> jax.Array:
        """Residuals whose plain cost is this one. Their norm stays in range if it does not."""
        if self.name == "linear":
            return r
        z = jnp.maximum(self._z(r), jnp.finfo(r.dtype).eps)
        return r * jnp.sqrt(RHO[self.name](z) / z)

    def weighted(self, r: jax.Array, jacobian: jax.Array, least: float) -> tuple[jax.Array, ...]:
        """The plain problem with the same gradient and curvature, and the weights of its rows.

        A residual has the curvature ρ′ + 2z·ρ″, which counts as at least `least` times ρ′.
        """
        if self.name == "linear":
            return r, jacobian, jnp.ones_like(r)
        z = self._z(r)
        slope, curvature = jax.jvp(jax.grad(lambda z: RHO[self.name](z).sum()), (z,), (z,))
        weights = jnp.sqrt(jnp.maximum(slope + 2 * curvature, least * slope))
        return r * slope / jnp.where(weights > 0, weights, 1), jacobian * weights[None], weights

    def _z(self, r: jax.Array) -> jax.Array:
        return (r / jnp.asarray(self.f_scale, r.dtype)) ** 2
