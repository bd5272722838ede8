"""The point of least value, which a failed run returns."""

from typing import NamedTuple

import jax

from tbb_jax._geometry.base import Point
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree


class Best(NamedTuple):
    x: Tree
    value: jax.Array
    grad_norm: jax.Array


class BestWithGradient(NamedTuple):
    """One more vector spares compiling f once more, for the end of a failed run."""

    x: Tree
    value: jax.Array
    grad_norm: jax.Array
    grad: Tree


AnyBest = Best | BestWithGradient


def of(point: Point, value: jax.Array, with_gradient: bool) -> AnyBest:
    best = Best(point.x, value, point.grad_norm)
    return BestWithGradient(*best, point.grad) if with_gradient else best


def update(old: AnyBest, point: Point, value: jax.Array, accepted: jax.Array) -> AnyBest:
    # Near a minimum values tie, and the gradient still tells the points apart.
    better = (value < old.value) | (value == old.value) & (point.grad_norm < old.grad_norm)
    return tree.where(accepted & better, of(point, value, isinstance(old, BestWithGradient)), old)
