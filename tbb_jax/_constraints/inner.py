"""The subproblem: Algorithm 2 on the augmented Lagrangian, from where the last one ended.

While the constraints do not hold, it ends as soon as its gradient is small beside ρ·‖v‖, by which
the next multipliers will change that gradient. Once they hold, it ends as `minimize` does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._constraints.lagrangian import Augmentation, ConstraintVector, Evaluation
from tbb_jax._constraints.optimality import allowed_residual
from tbb_jax._constraints.scaling import FACTOR, Scales
from tbb_jax._descent import descent
from tbb_jax._descent.directions.base import length_of
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._descent.stopping.termination import SETTLED
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Status, first_status

INEXACT = 100  # The status of a subproblem that has ended early, for an update of λ.
_UNBOUNDED_THRESHOLD = 1e15  # It has diverged if f has decreased by this multiple of its scale.
_SETTLED = 0.01  # Multipliers have settled if they change by this fraction of the greatest.
_FORCING = 0.3  # It may end once its gradient is this fraction of ρ·‖v‖,
_NOISE = 1e3  # or once it has settled within so many times ε·ρ, which the rounding of c can cause.


class Subproblem(NamedTuple):
    limits: ConstraintVector
    term: Augmentation
    scales: Scales
    accuracy: jax.Array  # The tolerance of the gaps, relative to their scales.
    least_value: jax.Array  # Below this it has diverged.
    is_exact: jax.Array  # Whether it must reach a minimum, even where the constraints are violated.
    first_step: jax.Array
    f_size: jax.Array  # |f| at the start of this subproblem.

    def widths(self, c: jax.Array) -> jax.Array:
        """What takes the place of |J|·|x| where that is greater, so that no origin enters.

        It is |J|·|x − x₀|, or the change of a constraint that would double f.
        The second needs multipliers that have settled, since too small a ρ leaves them too small.
        """
        multipliers = abs(self.term.next_multipliers(self.limits, c))
        change = self.term.rho * abs(self.term.gaps(self.limits, c))
        has_settled = change <= _SETTLED * (multipliers * self.term.scales).max(initial=0)
        by_f = jnp.where(has_settled, tree.divide(self.f_size, multipliers, jnp.inf), 0)
        return jnp.maximum(self.scales.travelled, by_f)

    def holds(self, c: jax.Array, scales: jax.Array) -> jax.Array:
        """Whether these values are feasible, and complementary to the multipliers."""
        gaps = abs(self.term.gaps(self.limits, c)) * self.term.scales
        return jnp.all(gaps <= allowed_residual(self.accuracy, c, scales, self.widths(c)))


def least_value(now: tuple[Evaluation, Scales], first: tuple[Evaluation, Scales]) -> jax.Array:
    """The scales grow as f diverges, so those of the start, times ε^(−⅓), set a limit too."""
    own, of_start = (abs(at.value) + s.least_rho.astype(at.value.dtype) for at, s in (now, first))
    decrease = _UNBOUNDED_THRESHOLD * jnp.minimum(own, of_start / tree.eps(now[0].x) ** (1 / 3))
    return -jnp.minimum(decrease, jnp.finfo(decrease.dtype).max ** 0.7)


def start(
    method: DescentSettings,
    last: DescentState,
    sub: Subproblem,
    at: Evaluation,
    jt_lambda: Tree,
    keeps_curvature: jax.Array,
    active: jax.Array,
) -> DescentState:
    """`jt_lambda` is Jᵀ times the next multipliers."""
    geometry, control = method.geometry, method.control
    value, grad = sub.term.added(sub.limits, at, jt_lambda)
    fresh = geometry.point(at.x, grad)
    first = control.first(*geometry.direction(fresh))
    if isinstance(control.initial_stepsize, str):
        first = control.clip(first * length_of(sub.scales.sizes) / FACTOR)
    kept = geometry.resumed(last.point, at.x, grad), last.proposed
    point, stepsize = tree.where(keeps_curvature, kept, (fresh, first))
    new = descent.resume(method, last, point, value, stepsize)

    # The tests are relative to the whole run, and to ‖∇f‖, which is ‖Jᵀλ‖ at a solution.
    norm = jnp.where(keeps_curvature, last.watch.start.grad_norm, 0)
    norm = jnp.maximum(norm, length_of(tree.finite_or_zero(at.grad)))
    # The fall of the augmentation does not count, since a great ρ would pass for a long way.
    f = geometry.penalised(at.value, at.x)
    origin = new.watch.start._replace(
        value=f + jnp.minimum(sub.scales.objective.astype(f.dtype), abs(f)),
        grad_norm=jnp.where(norm > 0, norm, new.watch.start.grad_norm),
    )
    # The search must allow for the rounding of the constraints, beside that of f.
    noise = tree.eps(at.x) * (abs(sub.term.multipliers) * sub.scales.accuracy).sum()
    values, status = new.recent_values.at[:-1].add(4 * noise.astype(value.dtype)), new.status
    if geometry.plain_box is not None and method.policy.verifies_minimum:
        # A zero gradient may be at a maximum in a corner of the box. Only a probe can tell.
        is_flat = (status == Status.CONVERGED.value) & ~method.budget.is_spent(new.num_steps)
        status = jnp.where(is_flat, SETTLED, status)
    status = jnp.where(active, status, Status.CONVERGED.value)
    return new._replace(watch=new.watch._replace(start=origin), recent_values=values, status=status)


def proceed(
    method: DescentSettings,
    old: DescentState,
    active: jax.Array,
    x: Tree,
    value: jax.Array,
    grad: Tree,
    f: jax.Array,
    c: jax.Array,
    sub: Subproblem,
) -> DescentState:
    method = method._replace(first_step=sub.first_step)
    new = descent.proceed(method, old, active, x, value, grad)
    moved = new.num_steps > old.num_steps
    if (record := new.history) is not None:  # It shows f, without the augmentation.
        k = jnp.where(moved, new.num_steps, len(record.value))
        values = record.value.at[k].set(method.geometry.penalised(f, x), mode="drop")
        new = new._replace(history=record._replace(value=values))
    return new._replace(status=jnp.where(moved, _status(method, sub, new, c), new.status))


def _status(
    method: DescentSettings, sub: Subproblem, state: DescentState, c: jax.Array
) -> jax.Array:
    status, rho = state.status, sub.term.rho
    change = rho * tree.max_abs(sub.term.gaps(sub.limits, c))
    noise = jnp.where(status == RUNNING, 0, _NOISE * tree.eps(c) * rho)
    goal = jnp.maximum(_FORCING * jnp.minimum(change, sub.scales.objective / FACTOR), noise)
    is_sound = (status == RUNNING) | (status == SETTLED) | (status == Status.CONVERGED.value)
    may_end_early = is_sound & ~sub.is_exact & ~sub.holds(c, sub.scales.accuracy)
    has_diverged = state.recent_values[-1] < sub.least_value
    ended = first_status(
        (has_diverged, Status.UNBOUNDED),
        (may_end_early & (scaled_gradient_norm(method, state, sub.scales.sizes) <= goal), INEXACT),
        (may_end_early & method.budget.is_spent(state.num_steps), Status.MAX_STEPS),
    )
    return jnp.where(has_diverged | may_end_early, ended, status)


def scaled_gradient_norm(method: DescentSettings, state: DescentState, sizes: Tree) -> jax.Array:
    """A norm of g∘u, for the sizes u and the part g of the gradient that x could follow."""
    residual = method.geometry.residual_near(state.point, state.proposed)
    changes = tree.multiply(residual(state.point.x, state.point.grad), sizes)
    # The 1-norm, capped because over many variables it outgrows the scales, which are 2-norms.
    return jnp.minimum(tree.dots((changes, None))[0], FACTOR * length_of(changes))


def last_point(_: DescentSettings, state: DescentState) -> Tree:
    """Where a subproblem has ended. After a failure, that is its best point."""
    is_sound = (state.status == Status.CONVERGED.value) | (state.status == INEXACT)
    return tree.where(is_sound, state.point.x, state.best.x)
