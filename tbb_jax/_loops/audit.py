"""A record that stored states of `Minimizer` hold. Nothing reads it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Audit(NamedTuple):
    """Checkpoints look for these fields, and pickles for the class in this module."""

    probes: jax.Array
    distance: jax.Array
    stepsize: jax.Array
    bar: jax.Array
    noise: jax.Array
    last_idle: jax.Array

    @classmethod
    def blank(cls, dtype: jnp.dtype) -> "Audit":
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        return cls(count, zero, zero, zero, zero, count)
