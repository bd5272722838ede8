"""What is kept from one outer iteration to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.lagrangian import Augmentation, Evaluation
from tbb_jax._constraints.scaling import Scales
from tbb_jax._jax.tree import Tree

# If so many outer iterations have not reduced the gaps, suspect rounding error or infeasibility.
SUSPICIOUS_IDLE = 2


class Outcome(NamedTuple):
    """The verdicts on one outer iteration."""

    status: jax.Array  # Of its subproblem.
    holds: jax.Array  # The constraints are feasible, and complementary to the multipliers.
    improved: jax.Array  # The greatest gap has shrunk enough.
    has_moved: jax.Array
    has_failed: jax.Array
    has_diverged: jax.Array
    is_degenerate: jax.Array  # It ended on bounds where a gradient vanishes.
    is_worse: jax.Array  # f is above that of a feasible start.
    is_solution: jax.Array
    is_infeasible: jax.Array
    is_unbounded: jax.Array
    is_retested: jax.Array  # It can do no more, and failed the optimality test for the first time,
    restarts: jax.Array  # or for the second.
    is_spoilt: jax.Array  # The zeros of that second test have raised f.


class Counters(NamedTuple):
    outer: jax.Array  # Outer iterations: all of them,
    idle: jax.Array  # those since the gaps last shrank,
    restarts: jax.Array
    infeasible: jax.Array  # and those in a row that ended at a point of least violation.

    def after(self, last: Outcome) -> "Counters":
        idle = jnp.where(last.holds, self.idle, jnp.where(last.improved, 0, self.idle + 1))
        is_infeasible = last.is_infeasible & (idle >= SUSPICIOUS_IDLE)
        infeasible = jnp.where(is_infeasible, self.infeasible + 1, 0)
        restarts = self.restarts + last.restarts.astype(jnp.int32)
        return Counters(self.outer + 1, idle, restarts, infeasible)


class Origin(NamedTuple):
    """The start, to which a run returns if it has found something worse."""

    at: Evaluation
    scales: Scales
    value: jax.Array  # With any penalty, or infinite if the start is infeasible.


class OuterState(NamedTuple):
    at: Evaluation
    unzeroed: Tree  # x, before entries were last set to 0.
    multipliers: jax.Array
    rho: jax.Array
    scales: Scales
    keeps_curvature: jax.Array  # Whether the next subproblem starts with the pairs of the last.
    only_tests: jax.Array  # Whether it takes no step, since entries of x and λ were just set to 0.
    has_new_scales: jax.Array
    was_feasible: jax.Array
    counters: Counters
    status: jax.Array

    @property
    def term(self) -> Augmentation:
        return Augmentation(self.multipliers, self.rho, self.scales.constraints)
