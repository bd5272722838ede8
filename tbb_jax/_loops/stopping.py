"""When a run of Algorithm 2 ends, and with what status.

After each trial, `update` applies the tests that cost nothing. Where they suggest that the run is
over, it pauses, and `review` decides from what a probe finds.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._geometry.base import Move, Point
from tbb_jax._jax import tree
from tbb_jax._loops import settling
from tbb_jax._loops.audit import Audit
from tbb_jax._loops.driver import RUNNING, first_status
from tbb_jax._loops.method import Method
from tbb_jax._loops.probe import Findings, Probe
from tbb_jax._loops.settling import Start
from tbb_jax._loops.stall import Stall
from tbb_jax._method.pair import Pair
from tbb_jax._result import Status

# Why a run has paused. No state that a user sees has these.
SETTLED, STUCK, SLOW = -2, -3, -4

# A run that fails blames the units if its curvatures differ by this factor.
_WIDE_SPREAD = 1e4
# Steps along the gradient give up on such a spread once they have used this share of their budget,
_PATIENCE = {_WIDE_SPREAD: 1 / 4, 1e8: 1 / 32}
# but never before they have taken this many.
_LEAST_STEPS = 1024


class Trial(NamedTuple):
    """What one trip found."""

    move: Move
    value: jax.Array
    rise: jax.Array  # Over the value at the last point.
    first: jax.Array  # Whether the step is as the rule proposed it.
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


class Position(NamedTuple):
    """Where a run stands."""

    point: Point
    recent_values: jax.Array
    stepsize: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array


def start(method: Method, at: Position) -> tuple[Watch, jax.Array]:
    budget, point, value, norm = method.budget, at.point, at.recent_values[-1], norm_of(method, at)
    (square,) = tree.dots((point.x, point.x)) if method.probes else (jnp.zeros_like(norm),)
    first = Start(value, norm, jnp.sqrt(jnp.where(square < jnp.inf, square, 0)))
    stall = Stall(at.num_steps, value, norm, norm)
    path, audit = (
        (jnp.zeros_like(norm), Audit.blank(norm.dtype)) if budget.lenient else (None, None)
    )
    return Watch(first, stall, path, audit), first_status(
        (~jnp.isfinite(value) | ~jnp.isfinite(point.grad_norm), Status.NON_FINITE),
        ((norm <= budget.threshold(norm)) | budget.is_enough(point.grad_norm), Status.CONVERGED),
        (method.geometry.ascends(point), Status.NOT_POSITIVE_DEFINITE),
        (budget.is_spent(at.num_steps), Status.MAX_STEPS),
    )


def update(
    method: Method, watch: Watch, at: Position, trial: Trial, pair: Pair
) -> tuple[Watch, jax.Array]:
    """The watch and the status after a trial."""
    budget, k, value, norm = method.budget, at.num_steps, at.recent_values[-1], norm_of(method, at)
    stall = watch.stall.update(k, at.recent_values.max(), norm, watch.start.value)
    stuck = trial.exhausted | stall.has_stalled(k, method.memory)
    small = norm <= budget.threshold(watch.start.grad_norm)

    rise, step = tree.where(trial.accepted, (trial.rise, trial.move.step_norm), (0, 0))
    speed = method.geometry.speed(at.point, norm)
    motion = settling.motion(rise, step, pair.reach, speed, norm, trial.move.x_size)
    settled = settling.is_settled(motion, value, watch.start, _xtol(method))
    # After a step that lands on the answer, the next would be noise and might fling x away. The
    # probe tells such a landing from a steep slope.
    lost = settling.is_lost(motion, tree.eps(at.point.x))
    settled |= small & lost
    promising, idle = small & trial.accepted, jnp.array(False)
    if (path := watch.path) is not None:
        path += step
        warm = settling.is_as_good_as_cold(motion, value, norm, watch.start, path, budget.tol)
        promising |= warm & trial.accepted & (method.xtol is not None)
        promising |= lost
        idle = stall.is_idle(k, method.memory)
    # Probes cost evaluations, so they wait for a record or for one of a few round steps.
    due = (norm < watch.stall.least_norm) | _is_round(k) | budget.is_spent(k)
    # A start at the answer has no step to accept, so a search's first trial counts too.
    claim = promising & settled & due & (trial.accepted | trial.rejected & trial.first)

    return watch._replace(stall=stall, path=path), first_status(
        (budget.is_enough(at.point.grad_norm) | small & (method.xtol is None), Status.CONVERGED),
        (method.geometry.ascends(at.point), Status.NOT_POSITIVE_DEFINITE),
        (trial.exhausted & ~trial.finite, Status.NON_FINITE),
        (stuck, STUCK if method.probes else Status.STALLED),
        (method.probes and claim | trial.accepted & idle, SETTLED),
        (method.probes and trial.accepted & _is_slow(method, at), SLOW),
        (budget.is_spent(k), Status.MAX_STEPS),
    )


def question(method: Method, watch: Watch, at: Position, status: jax.Array) -> Probe:
    """The probe that a run needs, if it has paused."""
    geometry, value, norm = method.geometry, at.recent_values[-1], norm_of(method, at)
    small, stuck = norm <= method.budget.threshold(watch.start.grad_norm), status == STUCK
    about_rounding = (status != SLOW) & ~small & method.budget.lenient
    # Noise in f shows even where x is zero, once a step should change the last place of f.
    last_place = (jnp.finfo(value.dtype).eps * jnp.abs(value)).astype(norm.dtype)
    idle = stuck | watch.stall.is_idle(at.num_steps, method.memory)
    accuracy = value, watch.start, _xtol(method), tree.eps(at.point.x)
    return Probe(
        at.point,
        norm,
        residual=geometry.residual_near(at.point, at.stepsize),
        enter=geometry.enter,
        tolerated_fall=functools.partial(settling.tolerated_fall, *accuracy),
        valley_fall=None if method.xtol is None else settling.valley_fall(*accuracy),
        asked=status < RUNNING,
        about_rounding=about_rounding,
        in_full=stuck | _is_slow(method, at),
        nudge=jnp.where(idle & about_rounding, last_place, 0),
    )


def review(
    method: Method, watch: Watch, at: Position, status: jax.Array, found: Findings, fresh: ArrayLike
) -> tuple[Watch, jax.Array]:
    """End a run that has paused, or let it go on. It is not stuck if it has a `fresh` direction."""
    budget, norm = method.budget, norm_of(method, at)
    paused, stuck = status < RUNNING, (status == STUCK) & jnp.logical_not(fresh)
    small = norm <= budget.threshold(watch.start.grad_norm)
    passed = paused & (status != SLOW) & (small | (found.is_rounding > 0))
    refuted = (found.spread > 0) & (method.xtol is not None)
    hopeless = stuck & (found.spread > _WIDE_SPREAD)
    for spread, share in _PATIENCE.items():
        hopeless |= (found.spread > spread) & _is_slow(method, at, share)
    verdict = first_status(
        (passed & ~refuted, Status.CONVERGED),
        (refuted & hopeless, Status.BADLY_SCALED),
        (stuck, Status.STALLED),
        (budget.is_spent(at.num_steps), Status.MAX_STEPS),
    )
    # The next record, and with it the next probe, must halve the gradient.
    least = jnp.minimum(watch.stall.least_norm, jnp.where(passed, norm / 2, jnp.inf))
    watch = watch._replace(stall=watch.stall._replace(least_norm=least))
    return watch, jnp.where(paused, verdict, status)


def norm_of(method: Method, at: Position) -> jax.Array:
    """What the gradient test measures."""
    if method.xtol is None:
        return at.point.grad_norm
    return method.geometry.stationarity(at.point, at.stepsize)


def _xtol(method: Method) -> ArrayLike:
    return method.budget.tol if method.xtol is None else method.xtol


def _is_round(k: jax.Array) -> jax.Array:
    """Whether k has three significant bits at most, as four steps in each doubling do."""
    return (k & -k) << 3 >= k


def _is_slow(
    method: Method, at: Position, share: float = min(_PATIENCE.values())
) -> jax.Array | bool:
    """True at the round steps of a long run along the gradient."""
    if method.geometry.has_metric or method.xtol is None:
        return False
    allowed = jnp.asarray(method.budget.max_steps, jnp.int32) // round(1 / share)
    k = at.num_steps
    return (k >= _LEAST_STEPS) & _is_round(k) & (at.num_evaluations >= allowed)
