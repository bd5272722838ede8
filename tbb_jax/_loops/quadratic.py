"""Algorithm 1 of the paper: no search, and one product a step.

That product gives the true gradient A·x − b, so no recurrence can drift away from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._geometry.base import Geometry, Point
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._loops import driver as run
from tbb_jax._loops import progress_bar as monitor
from tbb_jax._method.stepsize import StepControl
from tbb_jax._result import History, Result, Status


class Best(NamedTuple):
    x: Tree
    grad_norm: jax.Array
    step: jax.Array


class State(NamedTuple):
    point: Point
    stepsize: jax.Array
    rule_state: Any
    best: Best
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    history: History | None


class Audit(NamedTuple):
    """What one more product says of a suspect pair."""

    cauchy: jax.Array  # The exact minimiser along the step. Not positive if A is not.
    noisy: jax.Array  # Whether y was mostly rounding error.


def value_at(x: Tree, grad: Tree, b: Tree) -> jax.Array:
    """½x·Ax − b·x, with no product."""
    return tree.dot(x, tree.sub(grad, b)) / 2


def iterate_quadratic(
    product: Callable[[Tree], Tree],
    b: Tree,
    x0: Tree,
    geometry: Geometry,
    control: StepControl,
    budget: run.Budget,
) -> run.Outcome:
    def gradient(x: Tree) -> Tree:
        return jax.tree.map(jnp.subtract, product(x), b)

    def cauchy(point: Point) -> tuple[jax.Array, Tree]:
        """g·d / d·Ad, and the A·d/‖d‖ that it cost."""
        direction, length = geometry.direction(point)
        d = tree.cast_like(tree.scale(1 / length, direction), direction)
        image = product(d)
        gd, curvature = tree.dots((tree.scale(1 / length, point.grad), d), (d, image))
        return jnp.where(curvature <= 0, -1, gd / curvature), image

    def audit(old: Point, stepsize: jax.Array, new_grad: Tree) -> Audit:
        exact, image = cauchy(old)
        true_y = tree.scale(-stepsize * geometry.direction(old)[1], image)
        error = tree.sub(tree.sub(new_grad, old.grad), true_y)
        return Audit(exact, noisy=tree.norm(error) > tree.norm(true_y) / 4)

    start = geometry.point(x0, gradient(x0))
    threshold = budget.threshold(start.grad_norm)
    # Rounding can explain a standstill only below this, for condition numbers up to about 1e7.
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(b))
    noise_ceiling = 1e7 * eps * jnp.maximum(start.grad_norm, tree.norm(b))

    def step(state: State) -> State:
        running = state.status == run.RUNNING
        old, stepsize = state.point, jnp.where(running, state.stepsize, 0)
        x = geometry.trial(old, stepsize, stepsize)
        new, _, pair = geometry.move(old, stepsize, x, gradient(x))
        new = new._replace(grad_norm=jnp.where(running, new.grad_norm, old.grad_norm))
        num_steps = state.num_steps + running.astype(jnp.int32)
        record = running & (new.grad_norm < state.best.grad_norm)
        best = tree.where(record, Best(x, new.grad_norm, num_steps), state.best)
        status = run.first_status(
            (~jnp.isfinite(new.grad_norm), Status.NON_FINITE),
            (new.grad_norm <= threshold, Status.CONVERGED),
            (~geometry.descends(new), Status.NOT_POSITIVE_DEFINITE),
            status=state.status,
        )

        # s·y ≤ 0 comes from an indefinite matrix or from rounding, and a long wait for a record
        # from bad conditioning or from rounding. Only a real product tells which.
        uphill = pair.sy <= 0
        overdue = num_steps - best.step > 100 + best.step // 2
        probe = overdue & (best.grad_norm <= noise_ceiling) & (num_steps % 16 == 0)
        audited = (status == run.RUNNING) & (uphill | probe)
        verdict = lax.cond(
            over_lanes(audited),
            lambda: audit(old, stepsize, new.grad),
            lambda: Audit(stepsize, audited),
        )
        status = run.first_status(
            (audited & (verdict.cauchy < 0), Status.NOT_POSITIVE_DEFINITE),
            (audited & overdue & verdict.noisy, Status.STALLED),
            (budget.is_spent(num_steps), Status.MAX_STEPS),
            status=status,
        )

        length = geometry.direction(new)[1]
        stepsize, rule_state = control.next(pair, num_steps, length, stepsize, state.rule_state)
        stepsize = jnp.where(audited & uphill, verdict.cauchy, stepsize)
        products = state.num_evaluations + running.astype(jnp.int32) + audited.astype(jnp.int32)
        history = state.history
        if history is not None:
            entry = History(value_at(x, new.grad, b), new.grad_norm, stepsize, products)
            history = monitor.record(history, num_steps, entry, running)
        return State(new, stepsize, rule_state, best, num_steps, products, status, history)

    if isinstance(control.initial_stepsize, str) and control.initial_stepsize == "cauchy":
        stepsize, products = cauchy(start)[0], jnp.int32(2)
    else:
        stepsize, products = control.first(geometry.direction(start)[0]), jnp.int32(1)
    zero = jnp.int32(0)
    status = run.first_status(
        (~jnp.isfinite(start.grad_norm), Status.NON_FINITE),
        (start.grad_norm <= threshold, Status.CONVERGED),
        (~geometry.descends(start) | (stepsize < 0), Status.NOT_POSITIVE_DEFINITE),
        (budget.is_spent(zero), Status.MAX_STEPS),
    )
    stepsize = jnp.where(start.grad_norm == 0, 0, stepsize)
    history = None
    if budget.history_length is not None:
        first = History(value_at(x0, start.grad, b), start.grad_norm, stepsize, products)
        history = monitor.start_history(first, budget.history_length)
    rule_state, best = control.rule.init(stepsize.dtype), Best(x0, start.grad_norm, zero)

    state = State(start, stepsize, rule_state, best, zero, products, status, history)
    state = run.iterate(step, state, budget)
    point, status = run.settle(
        state.point, state.best.x, state.status, threshold, gradient, geometry
    )
    failed = state.status != Status.CONVERGED.value
    result = Result(
        x=point.x,
        value=value_at(point.x, point.grad, b),
        grad=point.grad,
        grad_norm=point.grad_norm,
        aux=None,
        status=status,
        num_steps=state.num_steps,
        num_evaluations=state.num_evaluations + failed.astype(jnp.int32),
        history=state.history,
    )
    return run.Outcome(result, start.grad_norm)
