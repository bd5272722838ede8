"""The point of least value, which a failed run returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._descent.directions.base import Point
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Status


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


def final_point(
    last: Point,
    best: Any,
    status: jax.Array,
    threshold: jax.Array | None,
    gradient: Callable[[Tree], Tree],
) -> tuple[Point, jax.Array]:
    """The point to return, and its status.

    `gradient` is asked only after a failure, for that of the best point.
    """
    converged = status == Status.CONVERGED.value
    x, grad_norm = tree.where(converged, (last.x, last.grad_norm), (best.x, best.grad_norm))
    grad = lax.cond(
        over_lanes(~converged),
        lambda: tree.where(converged, last.grad, gradient(x)),
        lambda: last.grad,
    )
    if threshold is not None:  # A run that has met it and can move no further has converged.
        rested = (status == Status.STALLED.value) & (grad_norm <= threshold)
        status = jnp.where(rested, Status.CONVERGED.value, status)
    status = jnp.where(status == RUNNING, Status.MAX_STEPS.value, status)
    finite = jnp.isfinite(*tree.dots((x, tree.zeros_like(x))))
    return Point(x, grad, grad_norm), jnp.where(finite, status, Status.NON_FINITE.value)
