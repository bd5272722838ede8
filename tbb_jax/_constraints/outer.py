"""The augmented Lagrangian method, after Birgin and Martínez (2014). An outer iteration does

    x ← argmin f(x) + v·(ρ·v/2 − λ),    λ ← λ − ρ·v(x),

in scaled units. The gap v of a constraint measures its violation and its lack of complementarity,
and ρ grows while v does not shrink. The minimisation is the subproblem.
"""

from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._constraints import inner, optimality, scaling, termination
from tbb_jax._constraints.estimates import Estimates, grown
from tbb_jax._constraints.inner import Subproblem
from tbb_jax._constraints.lagrangian import Augmentation, ConstraintVector, Evaluation
from tbb_jax._constraints.scaling import FACTOR
from tbb_jax._constraints.state import SUSPICIOUS_IDLE, Counters, Origin, Outcome, OuterState
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, History, Result, Status, first_status

_ACCURACY = 1.75  # Gaps must reach this power of `tol`, since f is linear in them, not quadratic.


def first_term(_: DescentSettings, x0: Tree, guess: jax.Array) -> tuple[Tree, Augmentation]:
    """The sizes of the variables at x₀, and a term that adds nothing."""
    zeros = jnp.zeros_like(guess)
    return scaling.first_sizes(x0), Augmentation(zeros, zeros.sum(), zeros + 1)


def start(
    method: DescentSettings, limits: ConstraintVector, first: Estimates, guess: Tree, *nearer: Tree
) -> tuple[OuterState, Origin]:
    """`nearer` is the point that `scaling.towards_limits` gave, and ∇f and c there."""
    at, scales = first.at, scaling.at_start(method, limits, first, *nearer)
    status = first_status(
        (jnp.any(limits.lower > limits.upper), Status.INFEASIBLE),
        (~jnp.isfinite(at.value) | ~tree.all_finite(limits.excess(at.c)), Status.NON_FINITE),
    )
    no, is_feasible = jnp.array(False), termination.is_feasible(method, limits, first)
    # Far from the origin that test is loose, and a start that breaks a constraint would be best.
    is_broken = optimality.is_violated(method, limits.excess(at.c), first, abs(at.c)).any()
    value = jnp.where(~is_broken, method.geometry.penalised(at.value, at.x), jnp.inf)
    rest = scales, no, no, ~no, is_feasible, Counters(*[jnp.int32(0)] * 4), status
    return OuterState(at, at.x, guess, scales.least_rho, *rest), Origin(at, scales, value)


def first_run(method: DescentSettings, at: Evaluation) -> DescentState:
    run = descent.start(method, at.x, at.value, at.grad)
    return run._replace(num_evaluations=run.num_evaluations + 1)


def plan(
    method: DescentSettings,
    limits: ConstraintVector,
    state: OuterState,
    origin: Origin,
    run: Tree,
    least_size: Any,
) -> tuple[Subproblem, jax.Array, Augmentation, jax.Array]:
    """The next subproblem, the multipliers at its start, the term that gives those at its end,
    and whether it takes any step."""
    eps, tol = tree.eps(state.at.x), jnp.asarray(method.budget.tol, state.rho.dtype)
    loose = optimality.tolerances(method, state.at.x)[1]
    strict, counters = jnp.maximum(tol**_ACCURACY, 100 * eps), state.counters
    # Finite differences have half the digits, and a search for more would only fail.
    strict = jnp.where(least_size > 0, jnp.maximum(strict, eps**0.5), strict)
    accuracy = jnp.where(counters.idle >= SUSPICIOUS_IDLE, loose, strict)
    least, term = inner.least_value((state.at, state.scales), origin[:2]), state.term
    is_exact = counters.infeasible > 0
    so_far = run.num_steps, abs(state.at.value).astype(state.rho.dtype)
    sub = Subproblem(limits, term, state.scales, accuracy, least, is_exact, *so_far)
    last_term = term._replace(rho=jnp.where(state.only_tests, 0, state.rho))
    active = (state.status == RUNNING) & ~state.only_tests
    return sub, term.next_multipliers(limits, state.at.c), last_term, active


def _errors(
    method: DescentSettings, sub: Subproblem, run: DescentState, new: Estimates, curvature: Tree
) -> optimality.Errors:
    return optimality.errors(method, sub.limits, new, curvature, run.proposed, sub.widths(new.at.c))


def probes(
    method: DescentSettings, state: OuterState, sub: Subproblem, run: DescentState, new: Estimates
) -> tuple[jax.Array, Tree, tuple]:
    """How many probes of the curvature the optimality test needs, the sizes of the variables in
    them, and zeros for their result."""
    zeros = tree.zeros_like(new.jt_lambda_terms)
    passes_without = _errors(method, sub, run, new, zeros).is_solution
    may_be_infeasible = (state.counters.idle >= SUSPICIOUS_IDLE) & ~state.was_feasible
    is_due = termination.is_done(state, sub, run, new) & ~passes_without | may_be_infeasible
    count = jnp.where(is_due & (state.status == RUNNING), optimality.num_probes(new.at.x), 0)
    return count.astype(jnp.int32), optimality.probe_sizes(method, new), (zeros, zeros)


def update(
    method: DescentSettings,
    state: OuterState,
    origin: Origin,
    sub: Subproblem,
    run: DescentState,
    end: Estimates,
    curvatures: tuple,
) -> OuterState:
    """Test the point at which a subproblem has ended, and update λ, ρ and the scales."""
    errors = _errors(method, sub, run, end, curvatures[0])
    last = termination.outcome(method, state, origin, sub, run, end, errors, curvatures[1])
    counters = state.counters.after(last)
    status = termination.status(last, counters, method.budget.is_spent(run.num_steps))
    goes_on, new = status == RUNNING, _usual_update(method, state, sub, run, end, last, errors)

    # A point that fails the test is tested again with its zeros made exact, and with new sizes.
    x, multipliers = _with_zeros(method, state, errors, end)
    sizes = scaling.fresh_sizes(new.scales.sizes, x, end, curvatures[0])
    zeroed = new._replace(at=new.at._replace(x=x), multipliers=multipliers)
    zeroed = zeroed._replace(scales=new.scales._replace(sizes=sizes))
    new = tree.where(last.is_retested & goes_on, zeroed._replace(unzeroed=end.at.x), new)
    # Where that has raised f, as beside a logarithm, those entries were no noise.
    restored = state._replace(at=state.at._replace(x=state.unzeroed))

    # A subproblem that diverged is repeated with a greater ρ. One that ended at a degenerate point
    # also gets λ = 0 and a short first step, and a run that ended above its start returns there.
    at = tree.where(state.only_tests, end.at, state.at)  # Only now is f known at the zeros.
    again = state._replace(at=at, rho=FACTOR * state.rho)
    short = state.scales._replace(sizes=scaling.first_sizes(state.at.x))
    cautious = again._replace(multipliers=0 * multipliers, rho=FACTOR * again.rho, scales=short)
    rho = FACTOR ** counters.restarts.astype(state.rho.dtype) * origin.scales.least_rho
    from_start = cautious._replace(at=origin.at, rho=rho, scales=origin.scales)
    new = tree.where(last.is_degenerate & goes_on, cautious, new)
    new = tree.where(last.has_diverged & goes_on, again, tree.where(last.is_worse, from_start, new))
    return tree.where(last.is_spoilt, restored, new)._replace(
        keeps_curvature=~(last.has_failed | last.is_degenerate | last.restarts),
        only_tests=last.is_retested | last.is_spoilt,
        has_new_scales=last.restarts,
        was_feasible=state.was_feasible | termination.is_feasible(method, sub.limits, end),
        counters=counters,
        status=status,
    )


def _usual_update(
    method: DescentSettings,
    state: OuterState,
    sub: Subproblem,
    run: DescentState,
    end: Estimates,
    last: Outcome,
    errors: optimality.Errors,
) -> OuterState:
    scales = scaling.updated(method, sub.limits, state.scales, end, last.restarts)
    # Gaps under new scales cannot be compared with the last ones, so they say nothing of ρ.
    is_too_small = ~last.improved & ~state.has_new_scales & errors.constraints.any()
    factor = jnp.where(last.holds, 1 / FACTOR, jnp.where(is_too_small, FACTOR, 1))
    rho = jnp.maximum(jnp.where(last.restarts, 0, factor) * state.rho, scales.least_rho)
    # λ − ρ·v estimates the multipliers only near a minimum of the subproblem, where ∇f = Jᵀλ.
    is_far = inner.scaled_gradient_norm(method, run, scales.sizes) > scales.objective
    keeps = last.has_failed & is_far & ~last.is_solution
    multipliers = jnp.where(keeps, state.multipliers, end.multipliers)
    return state._replace(at=end.at, multipliers=multipliers, rho=rho, scales=scales)


def _with_zeros(
    method: DescentSettings, state: OuterState, errors: optimality.Errors, new: Estimates
) -> tuple[Tree, jax.Array]:
    """An entry may be zero if it is within its last change, or within δ times its scale."""
    delta, scales = optimality.tolerances(method, new.at.x)[0], state.scales
    x_noise = grown(tree.scale(delta, scales.sizes), tree.sub(new.at.x, state.at.x))
    least = delta * scales.least_rho / FACTOR / scales.constraints
    noise = jnp.maximum(least, abs(new.multipliers - state.multipliers))
    return optimality.nearest_zeros(method, errors, new, x_noise, noise)


def finish(method: DescentSettings, state: OuterState, run: DescentState) -> Result:
    at, counts = state.at, (run.num_steps, run.num_evaluations)
    value, norm = method.geometry.penalised(at.value, at.x), run.point.grad_norm
    if (record := run.history) is not None:
        last = History(value, norm, run.stepsize, run.num_evaluations)
        record = jax.tree.map(lambda column, new: column.at[run.num_steps].set(new), record, last)
    return Result(at.x, value, at.grad, norm, None, state.status, *counts, record)
