"""The point of least value, which a failed run returns."""

from typing import NamedTuple

import jax

from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree


class Best(NamedTuple):
    x: Tree
    value: jax.Array
    grad_norm: jax.Array

    def update(self, new: "Best", accepted: jax.Array) -> "Best":
        # Near a minimum values tie, and the gradient still tells the points apart.
        tie = (new.value == self.value) & (new.grad_norm < self.grad_norm)
        return tree.where(accepted & ((new.value < self.value) | tie), new, self)
