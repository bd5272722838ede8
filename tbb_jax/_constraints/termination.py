"""The status after an outer iteration. The first condition that holds decides."""

import jax
import jax.numpy as jnp

from tbb_jax._constraints import optimality
from tbb_jax._constraints.estimates import Estimates, grown
from tbb_jax._constraints.inner import INEXACT, Subproblem
from tbb_jax._constraints.lagrangian import ConstraintVector
from tbb_jax._constraints.state import Counters, Origin, Outcome, OuterState
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import Status, first_status

_SHRINKAGE = 0.25  # An outer iteration improves if it leaves this fraction of the greatest gap.
_VANISHED = 1e-4  # A gradient has vanished if one subproblem leaves this fraction of it.
_SPOILT = 1e-3  # Zeros have spoilt a point if they raise f by this fraction of its size.
_MOST_IDLE, _MOST_RESTARTS, _MOST_OUTER = 20, 8, 100


def outcome(
    method: DescentSettings,
    state: OuterState,
    origin: Origin,
    sub: Subproblem,
    run: DescentState,
    new: Estimates,
    errors: optimality.Errors,
    curvature: Tree,
) -> Outcome:
    """`curvature` is that of the constraints alone."""
    at, sizes = new.at, grown(state.scales.sizes, new.at.x)
    converged, diverged = (run.status == s.value for s in (Status.CONVERGED, Status.UNBOUNDED))
    is_degenerate = _is_degenerate(method, sub.limits, state, new)
    rise = (at.value - state.at.value).astype(sub.f_size.dtype)
    is_spoilt = state.only_tests & ~(rise <= _SPOILT * sub.f_size) & ~errors.is_solution
    is_kept = ~(diverged | is_degenerate | is_spoilt)
    done = is_kept & is_done(state, sub, run, new)
    is_worse = done & _is_worse(method, origin, new)
    is_retested = done & ~(state.only_tests | errors.is_solution | is_worse)
    limits, stepsize = sub.limits, run.proposed
    is_least = optimality.is_least_violation(method, limits, new, curvature, sizes, stepsize)
    is_near = jnp.all(abs(limits.excess(at.c)) <= tree.eps(at.x) ** 0.5 * new.scales)
    return Outcome(
        status=run.status,
        holds=is_kept & sub.holds(at.c, state.scales.accuracy),
        improved=is_kept & _has_improved(method, sub, state.at.c, new),
        has_moved=tree.max_abs(tree.sub(at.x, state.at.x)) > 0,
        has_failed=~converged & (run.status != INEXACT),
        has_diverged=diverged,
        is_degenerate=is_degenerate,
        is_worse=is_worse,
        is_solution=done
        & (converged | method.policy.allows_rounding)
        & errors.is_solution
        & ~is_worse,
        is_infeasible=is_kept & is_least & ~state.was_feasible,
        is_unbounded=diverged & is_near,
        is_retested=is_retested,
        restarts=done & ~is_retested,
        is_spoilt=is_spoilt,
    )


def status(last: Outcome, counters: Counters, is_spent: jax.Array) -> jax.Array:
    def ended_as(status: Status) -> jax.Array:
        return last.status == status.value

    is_stuck = (counters.idle >= _MOST_IDLE) | (counters.restarts >= _MOST_RESTARTS)
    gives_up = is_stuck | (counters.outer >= _MOST_OUTER)
    return first_status(
        (last.is_solution, Status.CONVERGED),
        (last.is_unbounded, Status.UNBOUNDED),
        (ended_as(Status.NON_FINITE) & (~last.has_moved | gives_up), Status.NON_FINITE),
        (ended_as(Status.NOT_POSITIVE_DEFINITE), Status.NOT_POSITIVE_DEFINITE),
        (is_spent, Status.MAX_STEPS),
        (counters.infeasible > 1, Status.INFEASIBLE),
        (gives_up & ended_as(Status.BADLY_SCALED), Status.BADLY_SCALED),
        (gives_up, Status.STALLED),
    )


def is_done(state: OuterState, sub: Subproblem, run: DescentState, new: Estimates) -> jax.Array:
    """Whether the subproblem can do no more, and the constraints hold to its tolerance."""
    endings = jnp.array([Status.CONVERGED, Status.STALLED, Status.BADLY_SCALED], jnp.int32)
    holds = sub.holds(new.at.c, state.scales.accuracy)
    return state.only_tests | jnp.any(run.status == endings) & holds


def _has_improved(
    method: DescentSettings, sub: Subproblem, old: jax.Array, new: Estimates
) -> jax.Array:
    """Near the limit of the precision a greater ρ only adds rounding error, so less is asked."""
    before, gap = (tree.max_abs(sub.term.gaps(sub.limits, c)) for c in (old, new.at.c))
    is_near = gap <= optimality.tolerances(method, new.at.x)[0]
    return gap <= jnp.where(is_near, _SHRINKAGE**0.25, _SHRINKAGE) * before


def is_feasible(method: DescentSettings, limits: ConstraintVector, new: Estimates) -> jax.Array:
    return ~optimality.is_violated(method, limits.excess(new.at.c), new).any()


def _is_worse(method: DescentSettings, origin: Origin, new: Estimates) -> jax.Array:
    """Whether f is above that of a feasible start, by more than their violations explain."""
    value = method.geometry.penalised(new.at.value, new.at.x)
    delta = optimality.tolerances(method, new.at.x)[1]
    effect = 2 * delta * (abs(new.multipliers) * new.local_scales).sum()
    slack = tree.eps(new.at.x) ** (2 / 3) * abs(value) + effect.astype(value.dtype)
    return value > origin.value + slack


def _is_degenerate(
    method: DescentSettings, limits: ConstraintVector, state: OuterState, new: Estimates
) -> jax.Array:
    """Whether x is on a bound where the gradient of a violated constraint has vanished, or that of
    an f which has not decreased. A product of variables at zero does that, and no step leaves it.

    """
    if (box := method.geometry.plain_box) is None:
        return jnp.array(False)
    (x, value, grad, c), old, sizes = new.at, state.at, state.scales.sizes
    slope, before = (length_of(tree.multiply(g, sizes)) for g in (grad, old.grad))
    is_violated = optimality.is_violated(method, limits.excess(c), new)
    of_c = jnp.any(is_violated & (new.scales < _VANISHED * state.scales.measured))
    on_bound = tree.any_of(jax.tree.map(lambda x, a, b: (x <= a) | (x >= b), x, *box))
    return on_bound & (of_c | (slope < _VANISHED * before) & (value >= old.value))
