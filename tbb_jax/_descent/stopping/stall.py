"""Telling a run that has stalled from one that is only slow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent import line_search

# A smooth f falls in proportion to ‖g‖². At a kink g stays large while f creeps to a halt, which
# next to f = 0 would never show as rounding. There, this share of the whole fall counts as none.
_CREEP = 1e-5
_STEEP = 0.1  # It counts in full while ‖g‖² is this share of its greatest, and less below that.
_RECORD = 0.99  # The gradient creeps there too, so a record must be this share of the last.


class Stall(NamedTuple):
    """The last step that clearly lowered the reference value, or set a record gradient norm.

    In exact arithmetic the reference value falls at least every `memory` steps, however slow or
    erratic the run. So a long wait for either means that the precision has run out.
    """

    step: jax.Array
    reference: jax.Array
    least_norm: jax.Array
    greatest_norm: jax.Array

    def update(
        self, step: jax.Array, reference: jax.Array, grad_norm: jax.Array, first_value: jax.Array
    ) -> "Stall":
        steepness = (grad_norm / self.greatest_norm).astype(reference.dtype) ** 2
        creep = _CREEP * jnp.minimum(steepness / _STEEP, 1) * (first_value - reference)
        lower = reference < self.reference - jnp.maximum(line_search.rounding(reference), creep)
        is_record = grad_norm < _RECORD * self.least_norm
        return Stall(
            jnp.where(lower | is_record, step, self.step),
            jnp.where(lower, reference, self.reference),
            jnp.where(is_record, grad_norm, self.least_norm),
            jnp.maximum(grad_norm, self.greatest_norm),
        )

    def is_idle(self, step: jax.Array, memory: int) -> jax.Array:
        """True at every fourth step of a wait that is long enough to be worth a probe."""
        wait = step - self.step
        return (wait > memory) & (wait & 3 == 0)

    def has_stalled(self, step: jax.Array, memory: int, first: ArrayLike) -> jax.Array:
        # Long runs are badly conditioned, and their gradient norms set records more rarely. That
        # is no excuse where the gradient has never changed its length.
        patience = jnp.where(self.least_norm < self.greatest_norm, (self.step - first) >> 1, 0)
        return step - self.step > memory + 20 + patience
