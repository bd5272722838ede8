"""The augmented Lagrangian method, after Birgin and Martínez (2014). Each round does

    x ← argmin f(x) + v·(ρ·v/2 − λ),    λ ← λ − ρ·v(x),

where v is the gap of each constraint in the unit of its scale, and ρ grows while v does not shrink.
`loops.py` calls these steps in order.
"""

import jax
import jax.numpy as jnp

from tbb_jax._constraints import inner, optimality, scaling, termination
from tbb_jax._constraints.estimates import Estimates, grown
from tbb_jax._constraints.inner import Round
from tbb_jax._constraints.lagrangian import Constraints, Sample
from tbb_jax._constraints.scaling import FACTOR
from tbb_jax._constraints.state import IDLE_TO_DOUBT, Counters, Origin, Outcome, RoundEnd, State
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings
from tbb_jax._descent.state import State as Run
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, History, Result, Status, first_status

_ACCURACY = 1.75  # Gaps are closed to this power of `tol`: f is linear in them, not quadratic.


def start(
    method: DescentSettings, limits: Constraints, first: Estimates, guess: jax.Array, *nearer: Tree
) -> tuple[State, Origin]:
    """`nearer` is the point that `scaling.towards_limits` gave, and ∇f and c there."""
    at, scales = first.at, scaling.at_start(method, limits, first, *nearer)
    status = first_status(
        (jnp.any(limits.lower > limits.upper), Status.INFEASIBLE),
        (~jnp.isfinite(at.value) | ~tree.all_finite(limits.excess(at.c)), Status.NON_FINITE),
    )
    no, is_feasible = jnp.array(False), termination.is_feasible(method, limits, first)
    value = jnp.where(is_feasible, method.geometry.penalised(at.value, at.x), jnp.inf)
    rest = scales, no, no, ~no, is_feasible, Counters(*[jnp.int32(0)] * 4), status
    return State(at, guess, scales.least_penalty, *rest), Origin(at, scales, value)


def first_run(method: DescentSettings, at: Sample) -> Run:
    run = descent.start(method, at.x, at.value, at.grad)
    return run._replace(num_evaluations=run.num_evaluations + 1)


def plan(
    method: DescentSettings, limits: Constraints, state: State, origin: Origin, run: Run
) -> Round:
    eps, tol = tree.eps(state.at.x), jnp.asarray(method.budget.tol, state.penalty.dtype)
    loose = optimality.tolerances(method, state.at.x)[1]
    strict = jnp.maximum(tol**_ACCURACY, 100 * eps)
    accuracy = jnp.where(state.counters.idle >= IDLE_TO_DOUBT, loose, strict)
    floor = inner.floor((state.at, state.scales), origin[:2])
    return Round(
        limits, state.term, state.scales, accuracy, floor, state.counters.blocked > 0, run.num_steps
    )


def probes(method: DescentSettings, state: State, end: RoundEnd) -> jax.Array:
    """How many probes of the curvature it takes to judge this round. Most need none."""
    (this, run, new), flat = end, tree.zeros_like(end.new.force_terms)
    is_plain = optimality.errors(method, this.limits, new, flat, run.proposed).is_solution
    is_doubted = (state.counters.idle >= IDLE_TO_DOUBT) & ~state.was_feasible
    is_due = (termination.is_done(state, end) & ~is_plain | is_doubted) & (state.status == RUNNING)
    return jnp.where(is_due, optimality.num_probes(new.at.x), 0).astype(jnp.int32)


def update(
    method: DescentSettings, state: State, origin: Origin, end: RoundEnd, curvatures: tuple
) -> State:
    """Judge the point at which a round has ended, and prepare the next round."""
    errors = optimality.errors(method, end.round.limits, end.new, curvatures[0], end.run.proposed)
    last = termination.outcome(method, state, origin, end, errors, curvatures[1])
    counters = state.counters.after(last)
    status = termination.after_round(last, counters, method.budget.is_spent(end.run.num_steps))
    goes_on, new = status == RUNNING, _onward(method, state, end, last, errors)

    # A point that fails the test is tested again with its zeros made exact, and with fresh sizes.
    x, multipliers = _with_zeros(method, state, errors, end.new)
    sizes = scaling.fresh_sizes(new.scales.sizes, x, end.new, curvatures[0])
    zeroed = new._replace(at=new.at._replace(x=x), multipliers=multipliers)
    zeroed = zeroed._replace(scales=new.scales._replace(sizes=sizes))
    new = tree.where(last.is_retested & goes_on, zeroed, new)

    # A round that was too soft to hold x is taken again. So is the run, if it ends above its start.
    at = tree.where(state.only_tests, end.new.at, state.at)  # Only now is f known at the zeros.
    again = state._replace(at=at, penalty=FACTOR * state.penalty)
    short = state.scales._replace(sizes=scaling.first_sizes(state.at.x))  # For a short first step.
    gently = again._replace(
        multipliers=0 * multipliers, penalty=FACTOR * again.penalty, scales=short
    )
    penalty = FACTOR ** counters.restarts.astype(state.penalty.dtype) * origin.scales.least_penalty
    anew = gently._replace(at=origin.at, penalty=penalty, scales=origin.scales)
    new = tree.where(last.is_cornered & goes_on, gently, new)
    new = tree.where(last.has_diverged & goes_on, again, tree.where(last.is_worse, anew, new))
    return new._replace(
        remember=~(last.has_failed | last.is_cornered | last.restarts),
        only_tests=last.is_retested,
        is_fresh=last.restarts,
        was_feasible=state.was_feasible
        | termination.is_feasible(method, end.round.limits, end.new),
        counters=counters,
        status=status,
    )


def _onward(
    method: DescentSettings, state: State, end: RoundEnd, last: Outcome, errors: optimality.Errors
) -> State:
    """The usual way on: from where the round ended, with its multipliers and a new ρ."""
    scales = scaling.after_round(method, end.round.limits, state.scales, end.new, last.restarts)
    # A round with fresh scales may begin anywhere, so its gaps say nothing of ρ.
    is_too_soft = ~last.improved & ~state.is_fresh & errors.constraints.any()
    factor = jnp.where(last.holds, 1 / FACTOR, jnp.where(is_too_soft, FACTOR, 1))
    penalty = jnp.maximum(jnp.where(last.restarts, 0, factor) * state.penalty, scales.least_penalty)
    # The estimates are multipliers only near a minimum of the round, where they balance ∇f.
    is_far = inner.gradient_left(method, end.run, scales.sizes) > scales.objective
    is_astray = last.has_failed & is_far & ~last.is_solution
    multipliers = jnp.where(is_astray, state.multipliers, end.new.multipliers)
    return state._replace(at=end.new.at, multipliers=multipliers, penalty=penalty, scales=scales)


def _with_zeros(
    method: DescentSettings, state: State, errors: optimality.Errors, new: Estimates
) -> tuple[Tree, jax.Array]:
    """An entry is noise if this round changed it by as much, or it is nothing beside its scale."""
    share, scales = optimality.tolerances(method, new.at.x)[0], state.scales
    x_noise = grown(tree.scale(share, scales.sizes), tree.sub(new.at.x, state.at.x))
    noise = jnp.maximum(
        share * scales.least_penalty / FACTOR / scales.constraints,
        abs(new.multipliers - state.multipliers),
    )
    return optimality.nearest_zeros(method, errors, new, x_noise, noise)


def finish(method: DescentSettings, state: State, run: Run) -> Result:
    at, counts = state.at, (run.num_steps, run.num_evaluations)
    value, norm = method.geometry.penalised(at.value, at.x), run.point.grad_norm
    if (record := run.history) is not None:
        last = History(value, norm, run.stepsize, run.num_evaluations)
        record = jax.tree.map(lambda column, new: column.at[run.num_steps].set(new), record, last)
    return Result(at.x, value, at.grad, norm, None, state.status, *counts, record)
