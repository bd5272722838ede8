"""From the result of `minimize` to an `Estimate`: Newton steps, a verdict and derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.optimality import ImplicitProblem
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._descent.directions.projected import Projected
from tbb_jax._inputs import vectors
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree, matmul
from tbb_jax._likelihood import newton, objective, verdict
from tbb_jax._likelihood.newton import NewtonSettings, NewtonState
from tbb_jax._result import Estimate, Result, Status
from tbb_jax._running import Fused, Runner, vmap_rule
from tbb_jax._running.budget import Budget
from tbb_jax._sets import Box
from tbb_jax._uncertainty import bound_flags

_SAME = 0.005  # Log-likelihoods that differ by less are equally good.


def estimate(
    runner: Runner, result: Result, box: Box | None, x0: Tree, atol: Any, sandwich: bool
) -> Estimate:
    state, settings = runner.method(_start, result, box, x0, atol)
    state = newton.run(runner, state, settings)
    found = verdict.judge(runner, state.local, settings.box)
    inner = None if box is None else settings.box
    known = state.x, state.local, inner, found.is_unknown
    robust = runner.function(verdict.sandwich, *known) if sandwich else None
    return runner.method(_finish, result, box, settings.box, state, found, robust)


def _start(
    _: None, result: Result, given: Box | None, x0: Tree, atol: Any
) -> tuple[NewtonState, NewtonSettings]:
    x, box = tree.flat(result.x), _inner_box(result, given, x0)
    is_enough = (atol > 0) & (result.grad_norm <= jnp.asarray(atol, result.grad_norm.dtype))
    max_steps = jnp.where(_was_cut_short(result) | is_enough, 0, jnp.int32(newton.MOST_STEPS))
    noise = newton.noise(result.value.astype(x.dtype))
    restart = box.project(tree.flat(vectors.as_floating(x0)).astype(x.dtype))
    settings = NewtonSettings(box, max_steps, jnp.zeros_like(noise), noise, restart)
    return newton.start(None, box.project(x)), settings


def _inner_box(result: Result, given: Box | None, x0: Tree) -> Box:
    """The box without the faces that the run has not reached, since it may have been unable to."""
    x, box = tree.flat(result.x), objective.flat_box(given, result.x)
    inner = newton.interior(box, tree.flat(vectors.as_floating(x0)).astype(x.dtype))
    is_safe = jnp.isfinite(tree.flat(result.grad))
    return Box(*(jnp.where((x == a) & is_safe, a, b) for a, b in zip(box, inner, strict=True)))


def _was_cut_short(result: Result) -> jax.Array:
    return (result.status == Status.MAX_STEPS.value) | (result.status == Status.STOPPED.value)


def _finish(
    _: None,
    result: Result,
    given: Box | None,
    inner: Box,
    state: NewtonState,
    found: verdict.Verdict,
    sandwich: jax.Array | None,
) -> Estimate:
    local, box = state.local, objective.flat_box(given, result.x)
    status, flags, is_unknown = found
    # After a restart the Newton steps may have ended lower than the run had, and then that stands.
    run_value = result.value.astype(local.value.dtype)
    is_worse = (state.num_edges > 0) & (local.value > run_value + newton.noise(run_value) + _SAME)
    is_stuck = is_worse | (state.num_edges > 1) & (status != Status.NON_FINITE.value)
    status = jnp.where(is_stuck, Status.STALLED.value, status)
    status = jnp.where(_was_cut_short(result), result.status, status)
    flags = jnp.where(is_stuck | _was_cut_short(result), 0, flags)
    success = status == Status.CONVERGED.value
    if (covariance := sandwich) is None:
        covariance = verdict.covariance(local, None if given is None else inner, is_unknown, None)
    covariance = tree.nan_unless(success | (status == Status.UNDETERMINED.value), covariance)

    # The last Newton step is so short that the expansion gives f and its gradient after it.
    step = jnp.where(success, inner.project(local.x + local.newton_step) - local.x, 0)
    change = matmul(step, jnp.where((step != 0)[:, None] & local.free[None], local.hessian, 0))
    value = local.value + jnp.where(step == 0, 0, (local.grad + change / 2) * step).sum()
    x, grad = newton.onto_faces(box, inner, local.x + step), local.grad + change
    of_run = tree.flat(result.x), run_value, tree.flat(result.grad)
    x, value, grad = tree.where(is_worse, of_run, (x, value, grad))

    return Estimate(
        x=tree.unflat(x, result.x),
        value=value.astype(result.value.dtype),
        grad=tree.unflat(grad, result.x),
        grad_norm=tree.norm(box.residual(x, grad)),
        aux=None,
        status=status,
        num_steps=result.num_steps,
        num_evaluations=result.num_evaluations + state.num_evaluations,
        history=result.history,
        covariance=covariance,
        standard_errors=tree.unflat(jnp.sqrt(jnp.diagonal(covariance)), result.x),
        _flags=bound_flags(box, x) | flags,
    )


def differentiable_estimate(
    function: vectors.UserFunction,
    limits: Budget,  # For its `chunk_size`.
    result: Result,
    given: Box | None,
    x0: Tree,
    *rest: Any,
) -> Estimate:
    f, history = objective.trace(function, result.x), result.history
    fixed_f, result, *fixed = tree.stop_gradient((f, result, given, x0, *rest))
    loop = tracing.hoist(lambda: estimate(Fused(None, fixed_f), result, *fixed))
    found = tree.stop_gradient(vmap_rule.call_with_rule(loop, limits.chunk_size, 0))

    # The Newton steps may have moved x far, so the derivatives of `minimize` do not hold there.
    geometry: Any = Euclidean()
    x = inside = tree.flat(found.x)
    if given is not None:
        geometry = Projected(inner := _inner_box(result, given, fixed[1]))
        inside = tree.stop_gradient(inner.project(x))
    problem = ImplicitProblem(f, tracing.hoist(jax.grad(f), x), geometry)
    value, one = found.value.astype(x.dtype), jnp.ones_like(found.grad_norm)
    # With this norm, no run that stalled is taken to be near enough.
    flat = dataclasses.replace(
        result,
        x=inside,
        value=value,
        grad=tree.flat(found.grad),
        grad_norm=jnp.inf * one,
        status=found.status,
    )
    flat = implicit.differentiable(flat, one, problem, vectors.as_floating(x0))
    errors = found.covariance, found.standard_errors
    covariance, errors = without_derivative(errors, tree.inexact_leaves((f, given)))
    return dataclasses.replace(
        found,
        x=tree.unflat(flat.x - (inside - x), result.x),
        value=flat.value.astype(result.value.dtype),
        grad=tree.unflat(flat.grad, result.x),
        history=history,
        covariance=covariance,
        standard_errors=errors,
    )
