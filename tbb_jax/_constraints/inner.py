"""One round: Algorithm 2 on f plus the augmentation, from where the last round ended.

While the constraints do not hold, it ends as soon as the gradient that is left is slight beside the
force that the next multipliers will add. Once they hold, it ends as `minimize` does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.estimates import ScaleEstimates
from tbb_jax._constraints.lagrangian import Augmentation, Constraints
from tbb_jax._descent import descent
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings
from tbb_jax._descent.stopping.termination import SETTLED
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Status, first_status
from tbb_jax._running import driver, progress_bar

INEXACT = 100  # The status of a round that has ended for the sake of new multipliers.
_UNBOUNDED_THRESHOLD = 1e15  # A round has diverged if f fell by this multiple of its scale.
_FOLLOW = 0.3  # A round may end once the gradient is this share of the next multipliers' force,
_MOST_FORCE = 0.1  # which counts as no more than this share of the scale of f.
_NOISE = 1e3  # So many times ε·ρ is the gradient that the rounding of c may leave in a settled run.
_REACH = 0.1  # The first step moves x by this share of its size.


class Round(NamedTuple):
    """All that stays the same during one."""

    method: DescentSettings  # For f alone.
    constraints: Constraints
    term: Augmentation
    estimates: ScaleEstimates
    objective_scale: jax.Array  # The scale of f.
    accuracy: jax.Array  # The share of its scale by which a constraint may miss.

    def evaluate(self, x: Tree) -> tuple[jax.Array, Tree]:
        return self.term.added(self.constraints, x, *self.method.evaluate(x))[:2]

    def holds(self, c: jax.Array, at: ScaleEstimates) -> jax.Array:
        """Whether these values are feasible, and complementary to the multipliers."""
        gaps = abs(self.term.gaps(self.constraints, c)) * self.term.scales
        return jnp.all(gaps <= self.accuracy * at.local_scales + 4 * tree.eps(c) * abs(c))

    def begin(self, last: descent.State, remember: jax.Array, active: jax.Array) -> descent.State:
        at = self.estimates
        value, grad, _ = self.term.added(self.constraints, at.x, at.value, at.grad)
        point, stepsize = self._first_step(last, grad, remember)
        new = descent.resume(self.method, last, point, value, stepsize)
        # The tests are relative to the whole run, in which ∇f is what the constraints balance.
        norm = jnp.maximum(last.watch.start.grad_norm, length_of(tree.finite_or_zero(at.grad)))
        start = new.watch.start._replace(
            value=new.watch.start.value + at.objective_scale.astype(value.dtype),
            grad_norm=jnp.where(norm > 0, norm, new.watch.start.grad_norm),
        )
        # The search must allow for the rounding of the constraints, beside that of f.
        noise = tree.eps(at.x) * (abs(self.term.multipliers) * at.local_scales).sum()
        values = new.recent_values.at[:-1].add(4 * noise.astype(value.dtype))
        status = jnp.where(active, new.status, last.status)
        watch = new.watch._replace(start=start)
        return new._replace(watch=watch, recent_values=values, status=status)

    def _first_step(self, last: descent.State, grad: Tree, remember: jax.Array) -> tuple:
        """The point and the stepsize: with all that was learnt, or afresh in the units of x."""
        geometry, control, x = self.method.geometry, self.method.control, self.estimates.x
        fresh = geometry.point(x, grad)
        first = control.first(*geometry.direction(fresh))
        if isinstance(control.initial_stepsize, str):
            first = control.clip(first * _REACH * length_of(self.estimates.sizes))
        kept = geometry.resumed(last.point, x, grad), last.proposed
        return tree.where(remember, kept, (fresh, first))

    def run(self, state: descent.State) -> descent.State:
        review = descent.reviewer(self.method._replace(evaluate=self.evaluate), state)
        return driver.iterate(functools.partial(Round.iteration, self), state, False, review=review)

    def iteration(self, state: descent.State, active: jax.Array) -> descent.State:
        state = self.proceed(state, descent.trial_point(self.method, state), active)
        if self.method.budget.progress:
            progress_bar.report(state.num_steps, state.num_evaluations, state.point.grad_norm)
        return state

    def proceed(self, old: descent.State, x: Tree, active: jax.Array) -> descent.State:
        f, grad = self.method.evaluate(x)
        value, grad, c = self.term.added(self.constraints, x, f, grad)
        new = descent.proceed(self.method, old, x, value, grad, active)
        moved = new.num_steps > old.num_steps
        if (record := new.history) is not None:  # It shows f, without the augmentation.
            k = jnp.where(moved, new.num_steps, len(record.value))
            values = record.value.at[k].set(self.method.geometry.penalised(f, x), mode="drop")
            new = new._replace(history=record._replace(value=values))
        return new._replace(status=jnp.where(moved, self._status(new, c), new.status))

    def _status(self, state: descent.State, c: jax.Array) -> jax.Array:
        status, value, penalty = state.status, state.recent_values[-1], self.term.penalty
        pull = penalty * tree.max_abs(self.term.gaps(self.constraints, c))
        noise = jnp.where(status == RUNNING, 0, _NOISE * tree.eps(c) * penalty)
        goal = jnp.maximum(_FOLLOW * jnp.minimum(pull, _MOST_FORCE * self.objective_scale), noise)
        is_content = (status == RUNNING) | (status == SETTLED) | (status == Status.CONVERGED.value)
        is_open = is_content & ~self.holds(c, self.estimates)
        has_diverged = value < -_UNBOUNDED_THRESHOLD * (
            abs(self.estimates.value) + penalty.astype(value.dtype)
        )
        ended = first_status(
            (has_diverged, Status.UNBOUNDED),
            (is_open & (self.left(state) <= goal), INEXACT),
            (is_open & self.method.budget.is_spent(state.num_steps), Status.MAX_STEPS),
        )
        return jnp.where(has_diverged | is_open, ended, status)

    def left(self, state: descent.State, grad: Tree = None) -> jax.Array:
        """The scale of that part of the gradient, or of another, which x could follow."""
        residual = self.method.geometry.residual_near(state.point, state.proposed)
        free = residual(state.point.x, state.point.grad if grad is None else grad)
        changes = tree.multiply(free, self.estimates.sizes)
        # Over many variables a sum outgrows the scales, which are 2-norms.
        return jnp.minimum(tree.dots((changes, None))[0], 10 * length_of(changes))


def last_point(state: descent.State) -> Tree:
    """Where a round has ended. After a failure, that is its best point."""
    is_sound = (state.status == Status.CONVERGED.value) | (state.status == INEXACT)
    return tree.where(is_sound, state.point.x, state.best.x)
