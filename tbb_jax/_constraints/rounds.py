"""The augmented Lagrangian method, after Birgin and Martínez (2014). Each round does

    x ← argmin f(x) + v·(ρ·v/2 − λ),    λ ← λ − ρ·v(x),

where v is the gap of each constraint in the unit of its scale, and ρ grows while v does not shrink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints import estimates, inner, scaling, termination
from tbb_jax._constraints.estimates import ScaleEstimates
from tbb_jax._constraints.inner import Round
from tbb_jax._constraints.lagrangian import Augmentation, Constraints
from tbb_jax._constraints.termination import Counters
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings
from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import in_lanes, over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, History, Result
from tbb_jax._running import progress_bar

_LEAST_PENALTY = 10  # ρ is at least this multiple of the scale of f,
_GROWTH = 10  # and rises or falls by this factor.


class State(NamedTuple):
    descent: descent.State
    estimates: ScaleEstimates
    term: Augmentation
    objective_scale: jax.Array  # The scale of f.
    remember: jax.Array  # Whether the next round keeps the curvature that the last one learnt.
    counters: Counters
    status: jax.Array


def solve(
    method: DescentSettings, constraints: Constraints, x0: Tree, multipliers: jax.Array
) -> State:
    def one_round(state: State) -> State:
        active, this = in_lanes(state.status == RUNNING), round_of(method, constraints, state)
        ended = this.run(this.begin(state.descent, state.remember, active))
        return tree.where(active, update(this, state, ended), state)

    first = estimates.at(method, constraints, x0)
    nearer = scaling.towards_limits(method, constraints, first)
    state = start(method, constraints, first, (nearer, method.evaluate(nearer)[1]), multipliers)
    state = tracing.vary_like(state, state)
    state = packing.while_loop(lambda s: over_lanes(s.status == RUNNING), one_round, state)
    if method.budget.progress:
        progress_bar.close(state.descent.num_steps, state.descent.point.grad_norm, jnp.array(False))
    return state


def update(this: Round, state: State, ended: descent.State) -> State:
    """New multipliers, scales and ρ, from where a round has ended."""
    method, constraints, term, old, *_ = this
    new = estimates.at(method, constraints, inner.last_point(ended), old.extent)
    ended = ended._replace(num_evaluations=ended.num_evaluations + 1)
    outcome = termination.outcome(this, ended, new, state.descent.num_steps)
    counters = state.counters.after(outcome)
    status = termination.after_round(outcome, counters, method.budget.is_spent(ended.num_steps))

    # The first round had no multipliers to go by, so its gaps say nothing of ρ.
    is_too_soft = ~outcome.improved & (state.counters.rounds > 0)
    factor = jnp.where(outcome.holds, 1 / _GROWTH, jnp.where(is_too_soft, _GROWTH, 1))
    penalty = jnp.maximum(factor * term.penalty, _LEAST_PENALTY * new.objective_scale)
    objective_scale, scales = scaling.after_round(
        constraints, new, state.objective_scale, term.scales
    )
    # The estimates are multipliers only near a minimum of the round, where they balance ∇f.
    is_astray = outcome.failed & (this._replace(estimates=new).left(ended) > objective_scale)
    multipliers = jnp.where(is_astray, term.multipliers, term.next_multipliers(constraints, new.c))
    onward = new, Augmentation(multipliers, penalty, scales), objective_scale

    # Where f falls faster than the term rises, a round diverges. It is tried again, stiffer.
    again = old, term._replace(penalty=_GROWTH * term.penalty), state.objective_scale
    new, term, objective_scale = tree.where(outcome.diverged & (status == RUNNING), again, onward)
    return State(ended, new, term, objective_scale, ~outcome.failed, counters, status)


def start(
    method: DescentSettings,
    constraints: Constraints,
    at: ScaleEstimates,
    nearer: tuple,
    multipliers: jax.Array,
) -> State:
    """`nearer` is the point that `scaling.towards_limits` gave, and ∇f there."""
    objective_scale, scales = scaling.at_start(constraints, at, *nearer)
    run = descent.start(method, at.x, at.value, at.grad)
    run = run._replace(num_evaluations=run.num_evaluations + 1)
    term, status = (
        Augmentation(multipliers, _LEAST_PENALTY * objective_scale, scales),
        termination.at_start(constraints, at),
    )
    return State(run, at, term, objective_scale, jnp.array(False), Counters.empty(), status)


def round_of(method: DescentSettings, constraints: Constraints, state: State) -> Round:
    accuracy = termination.accuracy(method.budget, state.estimates, state.counters)
    return Round(method, constraints, state.term, state.estimates, state.objective_scale, accuracy)


def finish(method: DescentSettings, state: State) -> Result:
    at, run = state.estimates, state.descent
    value, norm = method.geometry.penalised(at.value, at.x), run.point.grad_norm
    counts = run.num_steps, run.num_evaluations
    if (record := run.history) is not None:
        last = History(value, norm, run.stepsize, run.num_evaluations)
        record = jax.tree.map(lambda column, new: column.at[run.num_steps].set(new), record, last)
    return Result(at.x, value, at.grad, norm, None, state.status, *counts, record)
