"""Which status follows a round? Each condition has a name, and the first that holds decides."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import ScaleEstimates
from tbb_jax._constraints.inner import INEXACT, Round
from tbb_jax._constraints.lagrangian import Constraints
from tbb_jax._descent import descent
from tbb_jax._jax import tree
from tbb_jax._result import Status, first_status
from tbb_jax._running.budget import Budget

_SHRINKAGE = 0.25  # A round has improved if it leaves at most this share of the greatest gap.
_DWARFS = 1e3  # A force dwarfs another if it is so many times as great.
_ACCURACY = 1.75  # Gaps are closed to this power of `tol`: f is linear in them, not quadratic.
_IDLE_TO_LOOSEN, _IDLE_TO_BLAME = 2, 3  # Rounds, before rounding or the constraints are at fault.
_MOST_IDLE, _MOST_FAILURES, _MOST_ROUNDS = 20, 4, 100


class Outcome(NamedTuple):
    """What a round has brought about."""

    status: jax.Array  # Its own.
    holds: jax.Array  # The constraints are met, and complementary to the multipliers.
    improved: jax.Array
    is_stationary: jax.Array
    is_blocked: jax.Array  # The broken constraints pull against each other, or against the bounds.
    is_far_outside: jax.Array
    has_moved: jax.Array

    @property
    def diverged(self) -> jax.Array:
        return self.status == Status.UNBOUNDED.value

    @property
    def failed(self) -> jax.Array:
        return ~self.is_stationary & (self.status != INEXACT)


class Counters(NamedTuple):
    rounds: jax.Array
    idle: jax.Array  # Rounds since the gaps last improved.
    failures: jax.Array  # Rounds that met the constraints, but found no minimum.

    @classmethod
    def empty(cls) -> "Counters":
        return cls(*[jnp.int32(0)] * 3)

    def after(self, last: Outcome) -> "Counters":
        idle = jnp.where(last.holds, self.idle, jnp.where(last.improved, 0, self.idle + 1))
        return Counters(
            self.rounds + 1, idle, self.failures + (last.failed & last.holds).astype(jnp.int32)
        )


def at_start(constraints: Constraints, at: ScaleEstimates) -> jax.Array:
    return first_status(
        (jnp.any(constraints.lower > constraints.upper), Status.INFEASIBLE),
        (~jnp.isfinite(at.value) | ~tree.all_finite(constraints.excess(at.c)), Status.NON_FINITE),
    )


def after_round(last: Outcome, counters: Counters, is_spent: jax.Array) -> jax.Array:
    def ended_as(status: Status) -> jax.Array:
        return last.status == status.value

    is_futile = (counters.idle >= _MOST_IDLE) | (counters.failures >= _MOST_FAILURES)
    gives_up = is_futile | (counters.rounds >= _MOST_ROUNDS)
    return first_status(
        (last.is_stationary & last.holds, Status.CONVERGED),
        (last.diverged & ~last.is_far_outside, Status.UNBOUNDED),
        (ended_as(Status.NON_FINITE) & (~last.has_moved | gives_up), Status.NON_FINITE),
        (ended_as(Status.NOT_POSITIVE_DEFINITE), Status.NOT_POSITIVE_DEFINITE),
        (is_spent, Status.MAX_STEPS),
        (last.is_blocked & (counters.idle >= _IDLE_TO_BLAME), Status.INFEASIBLE),
        (gives_up & ended_as(Status.BADLY_SCALED), Status.BADLY_SCALED),
        (gives_up, Status.STALLED),
    )


def accuracy(budget: Budget, at: ScaleEstimates, counters: Counters) -> jax.Array:
    """The share of its scale by which a constraint may miss."""
    eps, tol = tree.eps(at.x), jnp.asarray(budget.tol, at.c.dtype)
    strict, loose = jnp.maximum(tol**_ACCURACY, 16 * eps), jnp.maximum(tol, eps ** (2 / 3))
    return jnp.where(counters.idle >= _IDLE_TO_LOOSEN, loose, strict)


def outcome(
    this: Round, ended: descent.State, new: ScaleEstimates, steps_before: jax.Array
) -> Outcome:
    def greatest_gap(at: ScaleEstimates) -> jax.Array:
        return abs(this.term.gaps(this.constraints, at.c)).max(initial=0)

    holds, excess = this.holds(new.c, new), this.constraints.excess(new.c)
    return Outcome(
        status=ended.status,
        holds=holds,
        improved=greatest_gap(new) <= _SHRINKAGE * greatest_gap(this.estimates),
        is_stationary=_is_stationary(this, ended, new),
        is_blocked=~holds & (ended.status != Status.UNBOUNDED.value) & _cancel(this, ended, new),
        is_far_outside=jnp.any(abs(excess) > tree.eps(new.x) ** 0.5 * new.scales),
        has_moved=ended.num_steps > steps_before,
    )


def _is_stationary(this: Round, ended: descent.State, new: ScaleEstimates) -> jax.Array:
    """A round's own success is doubted if its term was so stiff as to hide the slope of f."""
    _, constraints, term, *_ = this
    budget, eps = this.method.budget, tree.eps(new.x)
    objective_scale, left = jnp.maximum(new.objective_scale, this.objective_scale), this.left(ended)
    is_active = term.next_multipliers(constraints, new.c) != 0
    penalty = term.penalty * jnp.where(is_active, new.scales / term.scales, 0).max(initial=0) ** 2
    share = jnp.maximum(jnp.asarray(budget.tol, left.dtype) ** 0.5, eps ** (1 / 3))
    is_credible = (left <= share * objective_scale) | (penalty <= _DWARFS * objective_scale)
    is_rounding = (left <= eps**0.5 * objective_scale) & budget.lenient
    converged, stalled = (ended.status == s.value for s in (Status.CONVERGED, Status.STALLED))
    return converged & is_credible | stalled & is_rounding


def _cancel(this: Round, ended: descent.State, new: ScaleEstimates) -> jax.Array:
    """Whether the constraints' gradients cancel, as they do at a point of least violation."""
    next_multipliers, excess = (
        this.term.next_multipliers(this.constraints, new.c),
        this.constraints.excess(new.c),
    )
    push = this.left(ended, this.constraints.pull(new.x)[1](-next_multipliers))
    needed, apart = -(next_multipliers * excess).sum(), (abs(next_multipliers) * new.scales).sum()
    return _DWARFS * push <= jnp.minimum(needed, apart)
