"""When a run of Algorithm 2 ends, and with what status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._geometry.base import Move, Point
from tbb_jax._jax import tree
from tbb_jax._loops import settling
from tbb_jax._loops.audit import Audit, Grounds
from tbb_jax._loops.driver import first_status
from tbb_jax._loops.method import Method
from tbb_jax._loops.settling import Start
from tbb_jax._loops.stall import Stall
from tbb_jax._method.pair import Pair
from tbb_jax._result import Status


class Trial(NamedTuple):
    """What one trip found."""

    move: Move
    value: jax.Array
    rise: jax.Array  # Over the value at the last point.
    active: jax.Array  # If the trial was neither accepted nor rejected, it was an audit's probe.
    accepted: jax.Array
    rejected: jax.Array
    exhausted: jax.Array  # Whether the search can shorten the step no more.
    unchanged: jax.Array  # Whether f and its gradient are exactly as they were.
    finite: jax.Array
    shorter: jax.Array  # The next stepsize, unless the trial was accepted.


class Watch(NamedTuple):
    start: Start
    stall: Stall
    path: jax.Array | None  # The length of all the steps. This and `audit` need a lenient budget.
    audit: Audit | None


def start(method: Method, point: Point, value: jax.Array) -> tuple[Watch, jax.Array]:
    budget, norm, zero = method.budget, point.grad_norm, jnp.int32(0)
    settles = method.xtol is not None or budget.lenient
    (square,) = tree.dots((point.x, point.x)) if settles else (jnp.zeros_like(norm),)
    first = Start(value, norm, jnp.sqrt(jnp.where(square < jnp.inf, square, 0)))
    stall = Stall(zero, value, norm, norm)
    path, audit = (jnp.zeros_like(norm), Audit.none(norm.dtype)) if budget.lenient else (None, None)
    return Watch(first, stall, path, audit), first_status(
        (~jnp.isfinite(value) | ~jnp.isfinite(norm), Status.NON_FINITE),
        (norm <= budget.threshold(norm), Status.CONVERGED),
        (method.geometry.ascends(point), Status.NOT_POSITIVE_DEFINITE),
        (budget.is_spent(zero), Status.MAX_STEPS),
    )


def update(
    method: Method,
    watch: Watch,
    point: Point,
    recent_values: jax.Array,
    k: jax.Array,
    trial: Trial,
    pair: Pair,
) -> tuple[Watch, jax.Array]:
    """The watch and the status after a trial, which left the run at `point` after k steps."""
    budget, value, (first, stall, path, audit) = method.budget, recent_values[-1], watch
    stall = stall.update(k, recent_values.max(), point.grad_norm, first.value)
    stuck = trial.exhausted | stall.has_stalled(k, method.memory)
    small = point.grad_norm <= budget.threshold(first.grad_norm)

    speed, step = method.geometry.speed(point), jnp.where(trial.accepted, trial.move.step_norm, 0)
    rise = jnp.where(trial.accepted, trial.rise, 0)
    motion = settling.motion(rise, step, pair.reach, speed, point.grad_norm, trial.move.x_size)
    settled = settling.is_settled(
        motion, value, first, budget.tol if method.xtol is None else method.xtol
    )
    converged = small
    if method.xtol is not None:
        converged = small & (trial.accepted & settled | stuck)
        converged |= point.grad_norm <= jnp.asarray(budget.atol, point.grad_norm.dtype)

    if audit is not None and path is not None:
        path, tried = path + step, trial.accepted | trial.rejected
        warm = settling.is_as_good_as_cold(motion, value, point.grad_norm, first, path, budget.tol)
        warm &= trial.accepted & settled & (method.xtol is not None)
        grounds = Grounds(settled, warm, idle=stuck | stall.is_idle(k, method.memory))
        audit, passed = audit.judge(point, trial.move.point.grad_norm, trial.active & ~tried)
        audit = tree.where(tried, audit.schedule(point, value, motion, k, grounds), audit)
        converged, stuck = converged | passed, stuck & ~audit.is_due

    status = first_status(
        (converged, Status.CONVERGED),
        (method.geometry.ascends(point), Status.NOT_POSITIVE_DEFINITE),
        (trial.exhausted & ~trial.finite, Status.NON_FINITE),
        (stuck, Status.STALLED),
        (budget.is_spent(k), Status.MAX_STEPS),
    )
    return Watch(first, stall, path, audit), status
