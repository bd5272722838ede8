"""The user's residuals as a map between two real vectors, and its derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax._fitting.losses import Loss
from tbb_jax._jax import fusion, tracing
from tbb_jax._jax.pytrees import pytree
from tbb_jax._sets import Box


@pytree
class Model:
    residuals: tracing.Hoisted
    loss: Loss
    box: Box | None

    @property
    def is_reverse_only(self) -> bool:
        return self.residuals.has_custom_vjp()

    def enter(self, x: jax.Array) -> jax.Array:
        return x if self.box is None else self.box.project(x)

    def active(self, x: jax.Array, grad: jax.Array) -> jax.Array:
        return jnp.zeros_like(x, bool) if self.box is None else self.box.active(x, grad)

    def linearised(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """r, and the Jacobian with a row for each variable."""
        if self.is_reverse_only:
            r, pull = jax.vjp(self.residuals, x)
            return r, jax.vmap(pull, out_axes=1)(_basis(r))[0]
        r, push = jax.linearize(self.residuals, x)
        return r, jax.vmap(fusion.stored(push))(_basis(x))

    def second_derivative(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """r″ along v, which needs forward mode."""
        return _along(lambda x: _along(self.residuals, x)(v)[1], x)(v)[1]


def _along(function: Callable, x: jax.Array) -> Callable[[jax.Array], tuple]:
    return lambda v: jax.jvp(function, (x,), (v,))


def _basis(like: jax.Array) -> jax.Array:
    return tracing.vary_like(jnp.eye(len(like), dtype=like.dtype), like)
