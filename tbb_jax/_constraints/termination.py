"""Which status follows a round? Each condition has a name, and the first that holds decides."""

import jax
import jax.numpy as jnp

from tbb_jax._constraints import optimality
from tbb_jax._constraints.estimates import Estimates, grown
from tbb_jax._constraints.inner import INEXACT, Round
from tbb_jax._constraints.lagrangian import Constraints
from tbb_jax._constraints.state import Counters, Origin, Outcome, RoundEnd, State
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import Status, first_status

_SHRINKAGE = 0.25  # A round has improved if it leaves at most this share of the greatest gap.
_VANISHED = 1e-4  # A slope has vanished if a round leaves this share of it.
_MOST_IDLE, _MOST_RESTARTS, _MOST_ROUNDS = 20, 8, 100


def outcome(
    method: DescentSettings,
    state: State,
    origin: Origin,
    end: RoundEnd,
    errors: optimality.Errors,
    curvature: Tree,
) -> Outcome:
    """`curvature` is that of the constraints alone."""
    (this, run, new), at, sizes = end, end.new.at, grown(state.scales.sizes, end.new.at.x)
    converged, diverged = (run.status == s.value for s in (Status.CONVERGED, Status.UNBOUNDED))
    is_cornered = _is_in_a_corner(method, this.limits, state, new)
    is_kept = ~(diverged | is_cornered)
    done = is_kept & is_done(state, end)
    is_worse = done & _is_worse(method, origin, new)
    is_retested = done & ~(state.only_tests | errors.is_solution | is_worse)
    is_blocked = optimality.cannot_hold(method, this.limits, new, curvature, sizes, run.proposed)
    is_near = jnp.all(abs(this.limits.excess(at.c)) <= tree.eps(at.x) ** 0.5 * new.scales)
    return Outcome(
        status=run.status,
        holds=is_kept & this.holds(at.c, state.scales.accuracy),
        improved=is_kept & _has_improved(method, this, state.at.c, new),
        has_moved=tree.max_abs(tree.sub(at.x, state.at.x)) > 0,
        has_failed=~converged & (run.status != INEXACT),
        has_diverged=diverged,
        is_cornered=is_cornered,
        is_worse=is_worse,
        is_solution=done & (converged | method.budget.lenient) & errors.is_solution & ~is_worse,
        is_infeasible=is_kept & is_blocked & ~state.was_feasible,
        is_unbounded=diverged & is_near,
        is_retested=is_retested,
        restarts=done & ~is_retested,
    )


def after_round(last: Outcome, counters: Counters, is_spent: jax.Array) -> jax.Array:
    def ended_as(status: Status) -> jax.Array:
        return last.status == status.value

    is_futile = (counters.idle >= _MOST_IDLE) | (counters.restarts >= _MOST_RESTARTS)
    gives_up = is_futile | (counters.rounds >= _MOST_ROUNDS)
    return first_status(
        (last.is_solution, Status.CONVERGED),
        (last.is_unbounded, Status.UNBOUNDED),
        (ended_as(Status.NON_FINITE) & (~last.has_moved | gives_up), Status.NON_FINITE),
        (ended_as(Status.NOT_POSITIVE_DEFINITE), Status.NOT_POSITIVE_DEFINITE),
        (is_spent, Status.MAX_STEPS),
        (counters.blocked > 1, Status.INFEASIBLE),
        (gives_up & ended_as(Status.BADLY_SCALED), Status.BADLY_SCALED),
        (gives_up, Status.STALLED),
    )


def is_done(state: State, end: RoundEnd) -> jax.Array:
    """Whether the round can do no more, and the constraints hold as far as its scales can tell."""
    endings = jnp.array([Status.CONVERGED, Status.STALLED, Status.BADLY_SCALED], jnp.int32)
    holds = end.round.holds(end.new.at.c, state.scales.accuracy)
    return state.only_tests | jnp.any(end.run.status == endings) & holds


def _has_improved(
    method: DescentSettings, this: Round, old: jax.Array, new: Estimates
) -> jax.Array:
    """Near the precision's limit a greater ρ would drown ∇f in rounding, so any fall counts."""
    before, gap = (tree.max_abs(this.term.gaps(this.limits, c)) for c in (old, new.at.c))
    is_near = gap <= optimality.tolerances(method, new.at.x)[0]
    return gap <= jnp.where(is_near, _SHRINKAGE**0.25, _SHRINKAGE) * before


def is_feasible(method: DescentSettings, limits: Constraints, new: Estimates) -> jax.Array:
    return ~optimality.is_broken(method, limits.excess(new.at.c), new).any()


def _is_worse(method: DescentSettings, origin: Origin, new: Estimates) -> jax.Array:
    """Whether f is above that of a feasible start, by more than the misses of the two explain."""
    value, share = method.geometry.penalised(new.at.value, new.at.x), optimality.tolerances
    misses = 2 * share(method, new.at.x)[1] * (abs(new.multipliers) * new.local_scales).sum()
    slack = tree.eps(new.at.x) ** (2 / 3) * abs(value) + misses.astype(value.dtype)
    return value > origin.value + slack


def _is_in_a_corner(
    method: DescentSettings, limits: Constraints, state: State, new: Estimates
) -> jax.Array:
    """Whether a round has leapt onto bounds where a product has no slope, and no way leads back.

    That product is a broken constraint, or f itself, which has then not fallen.
    """
    if (box := method.geometry.plain_box) is None:
        return jnp.array(False)
    (x, value, grad, c), old, sizes = new.at, state.at, state.scales.sizes
    slope, before = (length_of(tree.multiply(g, sizes)) for g in (grad, old.grad))
    is_broken = optimality.is_broken(method, limits.excess(c), new)
    of_c = jnp.any(is_broken & (new.scales < _VANISHED * state.scales.measured))
    on_bound = optimality.any_of(jax.tree.map(lambda x, a, b: (x <= a) | (x >= b), x, *box))
    return on_bound & (of_c | (slope < _VANISHED * before) & (value >= old.value))
