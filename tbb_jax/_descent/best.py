"""The point of least value, which a failed run returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.directions.base import Point
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Status


class Best(NamedTuple):
    x: Tree
    value: jax.Array
    grad_norm: jax.Array


class BestWithGradient(NamedTuple):
    """With one more vector, the end of a failed run need not evaluate f, or compile it again."""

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


def final_point(
    last: Point, best: Any, best_grad: Tree, status: jax.Array, threshold: jax.Array | None
) -> tuple[Point, jax.Array]:
    """The point to return, which after a failure is the best, and its status."""
    converged, other = status == Status.CONVERGED.value, (best.x, best_grad, best.grad_norm)
    x, grad, grad_norm = tree.where(converged, last[:3], other)
    if threshold is not None:  # A stalled run whose best point passes the gradient test succeeds.
        is_small = (status == Status.STALLED.value) & (grad_norm <= threshold)
        status = jnp.where(is_small, Status.CONVERGED.value, status)
    status = jnp.where(status == RUNNING, Status.MAX_STEPS.value, status)
    finite = jnp.isfinite(*tree.dots((x, tree.zeros_like(x))))
    return Point(x, grad, grad_norm), jnp.where(finite, status, Status.NON_FINITE.value)
