"""The observed information H, which judges a run as in Minuit, and gives its covariance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import matmul
from tbb_jax._result import Status, first_status
from tbb_jax._sets import Box

_MOST_DISTANCE = 0.005  # Of gᵀH⁻¹g/2, which is how much the log-likelihood could still rise.
_RESOLVED = 30  # An eigenvalue of the scaled H must be this many times ε.
_PROBE, _MOST_RATIO = 0.25, 10  # So many standard errors away, the slope must be this near to H's.
_AT_ONCE = 16  # So many products are taken together, which bounds the memory.


def hessian(terms: tracing.Hoisted, x: jax.Array) -> jax.Array:
    gradient = _gradient(terms)
    if terms.has_custom_vjp():
        rows = _for_each(lambda v: jax.vjp(gradient, x)[1](v)[0], tracing.unit_vectors(x))
    else:
        rows = _for_each(lambda v: jax.jvp(gradient, (x,), (v,))[1], tracing.unit_vectors(x))
    return (rows + rows.T) / 2


def examine(
    terms: tracing.Hoisted, x: jax.Array, bounds: Box | None, status: jax.Array, sandwich: bool
) -> tuple[jax.Array, ...]:
    """The status, a last Newton step, the change of gradient that it brings, and the covariance."""
    box = bounds or Box(-jnp.inf, jnp.inf)
    grad, matrix, eps = _gradient(terms)(x), hessian(terms, x), tree.eps(x)
    free, fixed = ~box.active(x, grad), jnp.broadcast_to(box.lower == box.upper, x.shape)
    inverse, least = _inverse(matrix, free)
    matrix_free, grad = _within(matrix, free), jnp.where(free, grad, 0)
    newton = -matmul(inverse, grad)
    flattest, steepest = _slope_ratios(terms, x, box, grad, matrix_free, inverse)

    ended = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
    verdict = first_status(
        (~jnp.isfinite(least), Status.NON_FINITE),
        (least < -(eps ** (1 / 3)), Status.NOT_POSITIVE_DEFINITE),
        (least < _RESOLVED * eps, Status.UNDETERMINED),
        (flattest < 1 / _MOST_RATIO, Status.UNBOUNDED),
        (~(-(grad * newton).sum() / 2 <= _MOST_DISTANCE), Status.STALLED),
        (steepest > _MOST_RATIO, Status.UNDETERMINED),
        (True, Status.CONVERGED),
    )
    success = (status := jnp.where(ended, verdict, status)) == Status.CONVERGED.value
    step = jnp.where(success, box.project(x + newton) - x, 0)

    # As if there were no bounds, unless the likelihood would then have no maximum.
    whole, least = (inverse, least) if bounds is None else _inverse(matrix, ~fixed)
    is_unknown = ~free & ~fixed & ~(least >= _RESOLVED * eps)
    covariance = jnp.where(is_unknown.any(), inverse, whole)
    if sandwich:
        scores = (jax.jacrev if terms.has_custom_vjp() else jax.jacfwd)(terms)(x)
        influences = matmul(jnp.where(fixed[None], 0, scores), covariance)
        covariance = matmul(influences.T, influences)
    covariance = jnp.where(jnp.diag(is_unknown), jnp.inf, covariance)
    change = jnp.where(success, matmul(matrix_free, step), 0)
    return status, step, change, tree.nan_unless(success, covariance)


def _inverse(matrix: jax.Array, chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
    """That of the chosen block, and its least eigenvalue once it is scaled by its diagonal."""
    matrix = _within(matrix, chosen) + jnp.diag((~chosen).astype(matrix.dtype))
    scales = lax.rsqrt(tree.unit_of(abs(jnp.diagonal(matrix))))
    values, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales[None])
    root = scales[:, None] * vectors * lax.rsqrt(tree.unit_of(values))[None]
    return _within(matmul(root, root.T), chosen), values[0]


def _slope_ratios(
    terms: Callable, x: jax.Array, box: Box, grad: jax.Array, matrix: jax.Array, inverse: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest change of slope, over H's, on both sides of each parameter.

    Where a parameter has run off, H is tiny and yet positive. Its standard error then spans ground
    on which the likelihood is nothing like a parabola.
    """

    def ratio(move: jax.Array) -> jax.Array:
        s = (there := box.project(x + move)) - x
        seen = jnp.where(s == 0, 0, (_gradient(terms)(there) - grad) * s).sum()
        predicted = (s * matmul(matrix, s)).sum()
        # A bound may leave too little of the move, and the function may be undefined there.
        return jnp.where(
            (predicted > _PROBE**2 / 4) & jnp.isfinite(seen), seen / tree.unit_of(predicted), 1
        )

    moves = _PROBE * inverse * lax.rsqrt(tree.unit_of(jnp.diagonal(inverse)))[:, None]
    ratios = _for_each(ratio, jnp.concatenate([moves, -moves]))
    return ratios.min(), ratios.max()


def _gradient(terms: Callable) -> Callable[[jax.Array], jax.Array]:
    return jax.grad(lambda x: terms(x).sum())


def _for_each(function: Callable, rows: jax.Array) -> jax.Array:
    if len(rows) <= 2 * _AT_ONCE:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=_AT_ONCE)


def _within(matrix: jax.Array, chosen: jax.Array) -> jax.Array:
    return jnp.where(chosen[:, None] & chosen[None], matrix, 0)
