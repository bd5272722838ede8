"""One round: Algorithm 2 on f plus the augmentation, from where the last round ended.

While the constraints do not hold, it ends as soon as the gradient that is left is slight beside the
force that the next multipliers will add. Once they hold, it ends as `minimize` does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.lagrangian import Augmentation, Constraints, Sample
from tbb_jax._constraints.scaling import FACTOR, Scales
from tbb_jax._descent import descent
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings, State
from tbb_jax._descent.stopping.termination import SETTLED
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Status, first_status

INEXACT = 100  # The status of a round that has ended for the sake of new multipliers.
_UNBOUNDED_THRESHOLD = 1e15  # A round has diverged if f fell by this multiple of its scale.
_FOLLOW = 0.3  # A round may end once the gradient is this share of the next multipliers' force.
_NOISE = 1e3  # So many times ε·ρ is the gradient that the rounding of c may leave in a settled run.


class Round(NamedTuple):
    """All that stays the same during one."""

    limits: Constraints
    term: Augmentation
    scales: Scales
    accuracy: jax.Array  # The share of its scale by which a constraint may miss.
    floor: jax.Array  # The value below which it has diverged.
    is_exact: jax.Array  # Whether it must reach a minimum, even where the constraints are broken.
    first_step: jax.Array

    def holds(self, c: jax.Array, scales: jax.Array) -> jax.Array:
        """Whether these values are feasible, and complementary to the multipliers."""
        gaps = abs(self.term.gaps(self.limits, c)) * self.term.scales
        return jnp.all(gaps <= self.accuracy * scales + 4 * tree.eps(c) * abs(c))


def floor(now: tuple[Sample, Scales], first: tuple[Sample, Scales]) -> jax.Array:
    """The scales grow as f falls, so those of the start set a limit too, though a far one."""
    own, of_start = (
        abs(at.value) + s.least_penalty.astype(at.value.dtype) for at, s in (now, first)
    )
    fall = _UNBOUNDED_THRESHOLD * jnp.minimum(own, of_start / tree.eps(now[0].x) ** (1 / 3))
    return -jnp.minimum(fall, jnp.finfo(fall.dtype).max ** 0.7)


def begin(
    method: DescentSettings,
    last: State,
    this: Round,
    at: Sample,
    force: Tree,
    remember: jax.Array,
    active: jax.Array,
) -> State:
    """`force` is that of the next multipliers. The round may `remember` the curvature so far."""
    geometry, control = method.geometry, method.control
    value, grad = this.term.added(this.limits, at, force)
    fresh = geometry.point(at.x, grad)
    first = control.first(*geometry.direction(fresh))
    if isinstance(control.initial_stepsize, str):
        first = control.clip(first * length_of(this.scales.sizes) / FACTOR)
    kept = geometry.resumed(last.point, at.x, grad), last.proposed
    point, stepsize = tree.where(remember, kept, (fresh, first))
    new = descent.resume(method, last, point, value, stepsize)

    # The tests are relative to the whole run, in which ∇f is what the constraints balance.
    norm = jnp.where(remember, last.watch.start.grad_norm, 0)
    norm = jnp.maximum(norm, length_of(tree.finite_or_zero(at.grad)))
    start = new.watch.start._replace(
        value=new.watch.start.value + this.scales.objective.astype(value.dtype),
        grad_norm=jnp.where(norm > 0, norm, new.watch.start.grad_norm),
    )
    # The search must allow for the rounding of the constraints, beside that of f.
    noise = tree.eps(at.x) * (abs(this.term.multipliers) * this.scales.accuracy).sum()
    values, status = new.recent_values.at[:-1].add(4 * noise.astype(value.dtype)), new.status
    if geometry.plain_box is not None and method.xtol is not None:
        # No slope at all may be a corner of the box, behind which only a probe can look.
        is_flat = (status == Status.CONVERGED.value) & ~method.budget.is_spent(new.num_steps)
        status = jnp.where(is_flat, SETTLED, status)
    status = jnp.where(active, status, Status.CONVERGED.value)
    return new._replace(watch=new.watch._replace(start=start), recent_values=values, status=status)


def proceed(
    method: DescentSettings,
    old: State,
    x: Tree,
    value: jax.Array,
    grad: Tree,
    f: jax.Array,
    c: jax.Array,
    this: Round,
    active: jax.Array | bool = True,
) -> State:
    method = method._replace(first_step=this.first_step)
    new = descent.proceed(method, old, x, value, grad, jnp.asarray(active))
    moved = new.num_steps > old.num_steps
    if (record := new.history) is not None:  # It shows f, without the augmentation.
        k = jnp.where(moved, new.num_steps, len(record.value))
        values = record.value.at[k].set(method.geometry.penalised(f, x), mode="drop")
        new = new._replace(history=record._replace(value=values))
    return new._replace(status=jnp.where(moved, _status(method, this, new, c), new.status))


def _status(method: DescentSettings, this: Round, state: State, c: jax.Array) -> jax.Array:
    status, penalty = state.status, this.term.penalty
    force = penalty * tree.max_abs(this.term.gaps(this.limits, c))
    noise = jnp.where(status == RUNNING, 0, _NOISE * tree.eps(c) * penalty)
    goal = jnp.maximum(_FOLLOW * jnp.minimum(force, this.scales.objective / FACTOR), noise)
    is_content = (status == RUNNING) | (status == SETTLED) | (status == Status.CONVERGED.value)
    is_open = is_content & ~this.is_exact & ~this.holds(c, this.scales.accuracy)
    has_diverged = state.recent_values[-1] < this.floor
    ended = first_status(
        (has_diverged, Status.UNBOUNDED),
        (is_open & (gradient_left(method, state, this.scales.sizes) <= goal), INEXACT),
        (is_open & method.budget.is_spent(state.num_steps), Status.MAX_STEPS),
    )
    return jnp.where(has_diverged | is_open, ended, status)


def gradient_left(method: DescentSettings, state: State, sizes: Tree) -> jax.Array:
    """The scale of that part of the gradient which x could follow."""
    residual = method.geometry.residual_near(state.point, state.proposed)
    changes = tree.multiply(residual(state.point.x, state.point.grad), sizes)
    # Over many variables a sum outgrows the scales, which are 2-norms.
    return jnp.minimum(tree.dots((changes, None))[0], FACTOR * length_of(changes))


def last_point(_: DescentSettings, state: State) -> Tree:
    """Where a round has ended. After a failure, that is its best point."""
    is_sound = (state.status == Status.CONVERGED.value) | (state.status == INEXACT)
    return tree.where(is_sound, state.point.x, state.best.x)
