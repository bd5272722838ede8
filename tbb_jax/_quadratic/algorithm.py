"""Algorithm 1 of the paper: no search, and one product a step.

That product gives the true gradient A·x − b, so no recurrence can drift away from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._descent.best import final_point
from tbb_jax._descent.directions.base import Geometry, Point
from tbb_jax._descent.stepsize import StepControl, Taken
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane, over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, History, Result, Status, first_status
from tbb_jax._running import history
from tbb_jax._running.budget import Budget

# With `tol` left out, a residual passes within this many times what rounding x causes.
_NOISE_MARGIN = 2.0
# A run that has stalled passes within this many.
_STALLED_MARGIN = 32.0


class QuadraticSettings(NamedTuple):
    """All that stays the same during a run."""

    product: Callable[[Tree], Tree]
    b: Tree
    geometry: Geometry
    control: StepControl
    budget: Budget

    def gradient(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.subtract, self.product(x), self.b)


class LeastResidual(NamedTuple):
    x: Tree
    grad_norm: jax.Array
    step: jax.Array


class QuadraticState(NamedTuple):
    point: Point
    stepsize: jax.Array
    rule_state: Any
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    best: LeastResidual
    scale: jax.Array  # The greater of ‖g₀‖ and ‖b‖.
    threshold: jax.Array
    noise: jax.Array  # What rounding x does to the residual, once that is measured.
    history: History | None


def value_at(x: Tree, grad: Tree, b: Tree) -> jax.Array:
    """½x·Ax − b·x, with no product."""
    return tree.dot(x, tree.sub(grad, b)) / 2


def start(method: QuadraticSettings, x0: Tree) -> QuadraticState:
    _, b, geometry, control, budget = method
    point, zero = geometry.point(x0, method.gradient(x0)), jnp.int32(0)
    if isinstance(control.initial_stepsize, str) and control.initial_stepsize == "cauchy":
        stepsize, products = _cauchy(method, point)[0], jnp.int32(2)
    else:
        stepsize, products = control.first(*geometry.direction(point)), jnp.int32(1)
    # From zero ‖g₀‖ is ‖b‖, so a warm start is held to what a cold one would have reached.
    scale = jnp.maximum(point.grad_norm, tree.norm(b))
    threshold = budget.threshold(scale if budget.is_default_tol else point.grad_norm)
    status = first_status(
        (~jnp.isfinite(point.grad_norm), Status.NON_FINITE),
        (point.grad_norm <= threshold, Status.CONVERGED),
        (geometry.ascends(point) | (stepsize < 0), Status.NOT_POSITIVE_DEFINITE),
        (budget.is_spent(zero), Status.MAX_STEPS),
    )
    stepsize = jnp.where(point.grad_norm == 0, 0, stepsize)
    entry = History(value_at(x0, point.grad, b), point.grad_norm, stepsize, products)
    return QuadraticState(
        point=point,
        stepsize=stepsize,
        rule_state=control.init(x0),
        num_steps=zero,
        num_evaluations=products,
        status=status,
        best=LeastResidual(x0, point.grad_norm, zero),
        scale=scale,
        threshold=threshold,
        noise=jnp.zeros_like(scale),
        history=history.start(entry, budget.history_length),
    )


def iteration(
    method: QuadraticSettings, state: QuadraticState, active: jax.Array
) -> QuadraticState:
    _, b, geometry, control, budget = method
    old, stepsize = state.point, jnp.where(active, state.stepsize, 0)
    x = geometry.trial(old, stepsize, stepsize)
    new, _, pair, *_ = geometry.move(old, stepsize, x, method.gradient(x))
    new = new._replace(grad_norm=jnp.where(active, new.grad_norm, old.grad_norm))
    k = state.num_steps + active.astype(jnp.int32)
    record = active & (new.grad_norm < state.best.grad_norm)
    state = state._replace(
        point=new,
        num_steps=k,
        num_evaluations=state.num_evaluations + active.astype(jnp.int32),
        best=tree.where(record, LeastResidual(x, new.grad_norm, k), state.best),
        status=first_status(
            (~jnp.isfinite(new.grad_norm), Status.NON_FINITE),
            (new.grad_norm <= state.threshold, Status.CONVERGED),
            (geometry.ascends(new), Status.NOT_POSITIVE_DEFINITE),
            status=state.status,
        ),
    )
    if budget.is_default_tol and not tree.is_double(b):
        state = _measure_noise(method, state)

    value, length = value_at(x, new.grad, b), geometry.length(new)
    taken = Taken(value, new.grad_norm, stepsize, False, (new.grad, old.grad))
    proposed, rule_state, _ = control.next(pair, k, length, stepsize, state.rule_state, taken)
    state = _diagnose(method, state._replace(stepsize=proposed), old, stepsize, uphill=pair.sy <= 0)
    entry = History(value, new.grad_norm, state.stepsize, state.num_evaluations)
    return state._replace(
        rule_state=rule_state,
        status=first_status((budget.is_spent(k), Status.MAX_STEPS), status=state.status),
        history=history.record(state.history, k, entry, active),
    )


def _cauchy(method: QuadraticSettings, point: Point) -> tuple[jax.Array, Tree]:
    """g·d / d·Ad, which is −1 if d·Ad is not positive, and the A·d/‖d‖ that it cost."""
    direction, length = method.geometry.direction(point)
    d = tree.cast_like(tree.scale(1 / tree.unit_of(length), direction), direction)
    image = method.product(d)
    gd, curvature = tree.dots((tree.scale(1 / tree.unit_of(length), point.grad), d), (d, image))
    return jnp.where(curvature <= 0, -1, gd / jnp.where(curvature <= 0, 1, curvature)), image


def _diagnose(
    method: QuadraticSettings,
    state: QuadraticState,
    old: Point,
    stepsize: jax.Array,
    uphill: jax.Array,
) -> QuadraticState:
    """s·y ≤ 0 comes from an indefinite matrix or from rounding, and a long wait for a record from
    bad conditioning or from rounding. Only a real product tells which."""
    k, best = state.num_steps, state.best
    overdue = k - best.step > 100 + best.step // 2
    # Rounding can explain a standstill only below this, for condition numbers up to about 1e7.
    ceiling = 1e7 * tree.eps(method.b) * state.scale
    probe = overdue & (best.grad_norm <= ceiling) & (k % 16 == 0)
    suspect = (state.status == RUNNING) & (uphill | probe)

    def examine() -> tuple[jax.Array, jax.Array]:
        exact, image = _cauchy(method, old)
        true_y = tree.scale(-stepsize * method.geometry.length(old), image)
        error = tree.sub(tree.sub(state.point.grad, old.grad), true_y)
        return exact, tree.norm(error) > tree.norm(true_y) / 4

    exact, noisy = lax.cond(over_lanes(suspect), examine, lambda: (stepsize, suspect))
    return state._replace(
        stepsize=jnp.where(suspect & uphill, exact, state.stepsize),
        num_evaluations=state.num_evaluations + suspect.astype(jnp.int32),
        status=first_status(
            (suspect & (exact < 0), Status.NOT_POSITIVE_DEFINITE),
            (suspect & overdue & noisy, Status.STALLED),
            status=state.status,
        ),
    )


def _measure_noise(method: QuadraticSettings, state: QuadraticState) -> QuadraticState:
    """Raise the threshold to what rounding allows, for one product whenever the steps double."""
    k = state.num_steps
    due = (state.status == RUNNING) & (k >= 32) & (k & (k - 1) == 0)

    def measure() -> jax.Array:
        def perturb(x: jax.Array, grad: jax.Array) -> jax.Array:
            return jnp.abs(x).astype(x.dtype) * jnp.sign(grad)

        perturbed = jax.tree.map(perturb, state.best.x, state.point.grad)
        return tree.eps(method.b) * tree.norm(method.product(perturbed))

    noise = jnp.where(due, lax.cond(over_lanes(due), measure, lambda: state.noise), state.noise)
    return state._replace(
        noise=noise,
        threshold=_allowed(method, state._replace(noise=noise), _NOISE_MARGIN),
        num_evaluations=state.num_evaluations + due.astype(jnp.int32),
    )


def _allowed(method: QuadraticSettings, state: QuadraticState, margin: float) -> jax.Array:
    # On a singular system x grows, and the noise with it. So a third of the digits must be right.
    most = tree.eps(method.b) ** (1 / 3) * tree.norm(method.b)
    return jnp.maximum(
        method.budget.threshold(state.scale), jnp.minimum(margin * state.noise, most)
    )


def finish(method: QuadraticSettings, state: QuadraticState) -> tuple[Result, jax.Array]:
    """The result, and the scale of the gradient."""
    is_default_tol = method.budget.is_default_tol
    threshold = _allowed(method, state, _STALLED_MARGIN) if is_default_tol else state.threshold
    failed = state.status != Status.CONVERGED.value
    grad = if_any_lane(failed, lambda: method.gradient(state.best.x), lambda: state.point.grad)
    point, status = final_point(state.point, state.best, grad, state.status, threshold)
    return Result(
        x=point.x,
        value=value_at(point.x, point.grad, method.b),
        grad=point.grad,
        grad_norm=point.grad_norm,
        aux=None,
        status=status,
        num_steps=state.num_steps,
        num_evaluations=state.num_evaluations + failed.astype(jnp.int32),
        history=state.history,
    ), state.scale
