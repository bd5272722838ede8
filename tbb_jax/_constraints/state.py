"""What is kept from one round to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import Estimates
from tbb_jax._constraints.inner import Round
from tbb_jax._constraints.lagrangian import Augmentation, Sample
from tbb_jax._constraints.scaling import Scales
from tbb_jax._descent.state import State as Run

IDLE_TO_DOUBT = 2  # After so many idle rounds, rounding or the constraints are at fault.


class RoundEnd(NamedTuple):
    round: Round
    run: Run
    new: Estimates


class Outcome(NamedTuple):
    """What a round has brought about."""

    status: jax.Array  # Its own.
    holds: jax.Array  # The constraints are met, and complementary to the multipliers.
    improved: jax.Array
    has_moved: jax.Array
    has_failed: jax.Array
    has_diverged: jax.Array
    is_cornered: jax.Array
    is_worse: jax.Array  # Than a feasible start.
    is_solution: jax.Array
    is_infeasible: jax.Array
    is_unbounded: jax.Array
    is_retested: jax.Array  # It ended as if at a solution, and the test refused that once,
    restarts: jax.Array  # or for good.


class Counters(NamedTuple):
    rounds: jax.Array
    idle: jax.Array  # Rounds since the gaps last improved.
    restarts: jax.Array
    blocked: jax.Array  # Rounds in a row that ended at what looks like a point of least violation.

    def after(self, last: Outcome) -> "Counters":
        idle = jnp.where(last.holds, self.idle, jnp.where(last.improved, 0, self.idle + 1))
        blocked = jnp.where(last.is_infeasible & (idle >= IDLE_TO_DOUBT), self.blocked + 1, 0)
        restarts = self.restarts + last.restarts.astype(jnp.int32)
        return Counters(self.rounds + 1, idle, restarts, blocked)


class Origin(NamedTuple):
    """The start, to which a run returns if it has found something worse."""

    at: Sample
    scales: Scales
    value: jax.Array  # With any penalty, or infinite if the start is infeasible.


class State(NamedTuple):
    at: Sample
    multipliers: jax.Array
    penalty: jax.Array  # ρ
    scales: Scales
    remember: jax.Array  # Whether the next round keeps the curvature that the last one learnt.
    only_tests: jax.Array  # Whether it takes no step, since x and λ have just been given zeros.
    is_fresh: jax.Array  # Whether it is the first with these scales.
    was_feasible: jax.Array
    counters: Counters
    status: jax.Array

    @property
    def term(self) -> Augmentation:
        return Augmentation(self.multipliers, self.penalty, self.scales.constraints)
