"""Whether H confirms a minimum of f, which parameters are at fault if not, and the covariance.

Where a parameter has run off, or f is mostly rounding, H can be positive and mean nothing. So the
slope is probed on both sides of each parameter, with the others following as the covariance says.
The first probes are half a standard error away, and each further pair is half as far.

A probe agrees with H if the slope has changed as H predicts, within a factor of four. Rounding
seldom does that at several lengths in a row, and the longest of those is the parameter's *radius*.
If that is over four Newton steps, the slope points back on both sides, so a minimum lies between.
A shallow minimum passes this at some length, and a tail like exp(−x) at none.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.tree import matmul
from tbb_jax._likelihood.expansion import ROUNDING, Expansion
from tbb_jax._likelihood.objective import Objective, for_each
from tbb_jax._result import Status, first_status
from tbb_jax._running import Runner
from tbb_jax._sets import Box
from tbb_jax._uncertainty import Flag, flagged

_MOST_DISTANCE = 0.1  # In standard errors. The log-likelihood could then still rise by 0.005.
_FIRST_PROBE = 0.5
_LAST_PROBE = 1e-10, 1e-4  # It is a quarter of the Newton step, within this range.
_FACTOR = 4
_IN_A_ROW = 3, 7  # From one of the first three lengths, and from a later one.
_CLOSE = 0.2  # If the first probes agree within this fraction, no more are needed.
_LEVEL, _STEEP = 0.1, 10  # Curvatures in z, where H predicts 1.


class Probes(NamedTuple):
    """The vectors have an entry for each parameter."""

    length: jax.Array
    in_a_row: jax.Array
    radius: jax.Array  # Zero until it is found.
    is_level: jax.Array  # On some side, outside the radius.
    is_steep: jax.Array  # On both sides at first, and never flatter than H, as on a ridge.
    curvature: jax.Array  # The greater of those that the last probes found.
    is_doubtful: jax.Array  # If not, the verdict is success.
    is_running: jax.Array


class Verdict(NamedTuple):
    status: jax.Array
    flags: jax.Array
    is_unknown: jax.Array  # The parameters that the data cannot determine.


def judge(runner: Runner, local: Expansion, box: Box) -> Verdict:
    def step(probes: Probes) -> Probes:
        known = runner.function(_changes, local, box, probes.length, directions)
        return runner.method(_compare, probes, local, *known)

    directions, probes, success = runner.method(_start, local)
    probes = runner.while_loop(lambda probes: probes.is_running, step, probes)
    return if_any_lane(
        probes.is_doubtful, lambda: runner.method(_diagnose, local, probes), lambda: success
    )


def _start(_: None, local: Expansion) -> tuple[jax.Array, Probes, Verdict]:
    covariance, zeros = local.covariance, jnp.zeros_like(local.x)
    directions = covariance * lax.rsqrt(tree.unit_of(jnp.diagonal(covariance)))[:, None]
    length, no, yes = (
        jnp.full((), _FIRST_PROBE, zeros.dtype),
        zeros != 0,
        ~tracing.false_like(zeros),
    )
    success = Verdict(first_status((yes, Status.CONVERGED)), jnp.zeros_like(zeros, jnp.int8), no)
    return directions, Probes(length, zeros, zeros, no, no, zeros, yes, yes), success


def _changes(
    f: Callable, local: Expansion, box: Box, length: jax.Array, directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each move s, and sᵀHs as the slopes show it, or else the values, which have fewer digits."""

    def change(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        def along(vector: jax.Array) -> jax.Array:
            return jnp.where(s == 0, 0, vector * s).sum()

        s = (point := box.project(local.x + move)) - local.x
        value, grad = jax.value_and_grad(f)(point)
        by_slopes = along(grad - local.grad)
        by_values = 2 * (value - local.value - along(local.grad))
        return s, jnp.where(jnp.isfinite(by_slopes + value), by_slopes, by_values)

    return for_each(change, length * jnp.concatenate([directions, -directions]))


def _compare(
    _: None, probes: Probes, local: Expansion, moves: jax.Array, changes: jax.Array
) -> Probes:
    squares = jnp.square(matmul(moves, local.inverse_root.T))
    size, predicted = squares.sum(axis=1), (squares * local.signs[None]).sum(axis=1)
    seen, predicted = (tree.divide(a, size).reshape(2, -1) for a in (changes, predicted))
    # A bound, or the rounding of x, may leave too little of a move to tell anything.
    is_blocked = (size < (probes.length / 8) ** 2).reshape(2, -1)

    is_first, is_open = probes.length == _FIRST_PROBE, probes.radius == 0
    ratio = tree.divide(seen * jnp.sign(predicted), abs(predicted))
    is_close = is_first & ((abs(ratio - 1) < _CLOSE) | is_blocked).all(axis=0)
    # Nearer probes should agree better, while the part of rounding in them grows.
    factor = jnp.where(probes.in_a_row < 2, _FACTOR, 2).astype(ratio.dtype)[None]
    agrees = ((ratio * factor > 1) & (ratio < factor) | is_blocked).all(axis=0)
    # Probes that tell nothing continue a run of agreement, but begin none.
    agrees &= (probes.in_a_row > 0) | ~is_blocked.all(axis=0)
    in_a_row = jnp.where(agrees, probes.in_a_row + 1, 0)
    longest = probes.length * 2 ** jnp.maximum(in_a_row - 1, 0)
    needed = jnp.where(longest >= _FIRST_PROBE / 4, *_IN_A_ROW)
    is_found = is_open & (is_close | (in_a_row >= needed))
    radius = jnp.where(is_found, longest, probes.radius)

    is_level = is_open & ((seen < _LEVEL) & ~is_blocked).any(axis=0)
    is_steep = probes.is_steep & ~(is_level & (predicted[0] > 0))
    is_steep |= is_first & ((seen > _STEEP) & (seen < jnp.inf)).all(axis=0)
    is_sound = (radius > _FACTOR * local.distance) & ~is_steep & (local.signs > 0)
    is_sound &= jnp.isfinite(local.value)
    last = jnp.clip(local.distance / _FACTOR, *_LAST_PROBE)
    return Probes(
        length=(length := probes.length / 2),
        in_a_row=in_a_row,
        radius=radius,
        is_level=probes.is_level | is_level,
        is_steep=is_steep,
        curvature=jnp.where(is_blocked.all(axis=0), probes.curvature, jnp.fmax(*seen)),
        is_doubtful=~is_sound.all() | ~(local.distance <= _MOST_DISTANCE),
        is_running=((radius == 0) & ((length > last) | agrees & ~is_blocked.all(axis=0))).any(),
    )


def _diagnose(_: None, local: Expansion, probes: Probes) -> Verdict:
    def greatest(values: jax.Array) -> jax.Array:
        return (values == values.max()) & (values > 0)

    variances = local.variances(local.signs != 0)
    is_unknown = (local.variances(local.signs == 0) > variances) | probes.is_steep
    is_finite = jnp.isfinite(local.grad + jnp.diagonal(local.hessian)) | ~local.free
    is_unconfirmed = (probes.radius <= _FACTOR * local.distance) & ~is_unknown
    runs_off = is_unconfirmed & probes.is_level
    is_concave = greatest(tree.divide(local.variances(local.signs < 0), variances)) & ~is_unknown
    has_kink = greatest(jnp.where((probes.radius == 0) & ~is_unknown, probes.curvature, 0))
    lags = greatest(tree.divide(local.newton_step**2, local.variances(jnp.ones_like(local.free))))

    failures = [
        (~tree.all_finite((local.value, local.distance)), ~is_finite, Status.NON_FINITE),
        (runs_off.any(), runs_off, Status.UNBOUNDED),
        (is_concave.any(), is_concave, Status.NOT_POSITIVE_DEFINITE),
        (((probes.radius == 0) & ~is_unknown).any(), has_kink, Status.STALLED),
        (is_unconfirmed.any() | (local.distance > _MOST_DISTANCE), lags, Status.STALLED),
        (is_unknown.any(), is_unknown, Status.UNDETERMINED),
    ]
    status = first_status(*((holds, code) for holds, _, code in failures), (True, Status.CONVERGED))
    at_fault = jnp.zeros_like(local.free)
    for holds, parameters, _code in reversed(failures):
        at_fault = jnp.where(holds, parameters, at_fault)
    has_kink &= status == Status.STALLED.value
    flags = flagged(Flag.AT_FAULT, at_fault) | flagged(Flag.KINK, has_kink)
    return Verdict(status, flags, is_unknown)


def covariance(
    local: Expansion, box: Box | None, is_unknown: jax.Array, scores: jax.Array | None
) -> jax.Array:
    """H⁻¹ of the free variables, or its sandwich round the gradients of the terms."""
    matrix = inverse = local.covariance
    if scores is not None:
        influences = matmul(jnp.where(local.free[None], scores, 0), inverse)
        matrix = matmul(influences.T, influences)
    variances = jnp.zeros_like(local.x)
    if box is not None:
        variances = _on_bounds(local, inverse, ~local.free & (box.lower != box.upper), scores)
    matrix = jnp.where(is_unknown[:, None] | is_unknown[None], 0, matrix)
    return matrix + jnp.diag(jnp.where(is_unknown, jnp.inf, variances))


def _on_bounds(
    local: Expansion, inverse: jax.Array, on_bound: jax.Array, scores: jax.Array | None
) -> jax.Array:
    """The variance that each variable on a bound would have if it alone were freed.

    That is one over its Schur complement in H, or infinite if f would then have no minimum.
    """
    coupling = jnp.where(on_bound[:, None] & local.free[None], local.hessian, 0)
    follows, diagonal = -matmul(coupling, inverse), jnp.diagonal(local.hessian)
    complement = diagonal + (follows * coupling).sum(axis=1)
    is_convex = on_bound & (complement > ROUNDING * tree.eps(local.x) * diagonal)
    variances = tree.divide(jnp.ones_like(complement), jnp.where(is_convex, complement, 0))
    if scores is not None:
        own = scores + matmul(jnp.where(local.free[None], scores, 0), follows.T)
        variances = jnp.square(jnp.where(is_convex[None], own, 0) * variances[None]).sum(axis=0)
    return jnp.where(on_bound & ~is_convex, jnp.inf, variances)


def sandwich(
    f: Objective, x: jax.Array, local: Expansion, box: Box | None, is_unknown: jax.Array
) -> jax.Array:
    return covariance(local, box, is_unknown, f.terms.jacobian(x))
