"""`maximum_likelihood`: its arguments, its run and its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax import _checks as checks
from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.optimality import ImplicitProblem
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._descent.directions.projected import Projected
from tbb_jax._inputs import bounds as boxes
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree, matmul
from tbb_jax._likelihood import expansion, newton, objective, verdict
from tbb_jax._likelihood.newton import NewtonSettings, NewtonState
from tbb_jax._minimize.minimize import minimize
from tbb_jax._result import Estimate, Result, Status
from tbb_jax._running import Fused, Runner, hosted, vmap_rule
from tbb_jax._running.budget import Budget, budget
from tbb_jax._sets import Box
from tbb_jax._uncertainty import bound_flags

MOST_VARIABLES = 2_000
_SAME = 0.005  # Log-likelihoods that differ by less are equally good.
_REFUSED = "constraints", "projection", "penalty", "multipliers", "has_aux", "value_and_grad"


def maximum_likelihood(
    log_likelihood: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    sandwich: bool = False,
    **options: Any,
) -> Estimate:
    """Maximise a log-likelihood, and give the standard errors of the estimate.

    This is `minimize(pairs="auto")` on its negative, and then Newton's method for as long as the
    Hessian H finds that the run ended short or on a saddle. It succeeds only if H is positive
    definite, gᵀH⁻¹g/2 ≤ 0.005, and the likelihood falls on both sides of each parameter as H
    predicts. `x` and `value` can be differentiated.

    Args:
        log_likelihood: `log_likelihood(x, *args)` returns a number, or an array of terms to sum.
        x0: The start: any pytree of real arrays, or a whole Equinox or NNX module.
        args: Further arguments of `log_likelihood`.
        bounds: As in `minimize`. Equal bounds fix a variable.
        sandwich: Whether the covariance is H⁻¹(Σgᵢgᵢᵀ)H⁻¹ over the gradients of the terms, in
            place of H⁻¹. That holds if the model is wrong, and needs a term for each observation.
        **options: Further arguments of `minimize`, such as `max_steps`, `history` and `callback`.

    >>> def poisson(p, counts):
    ...     return counts * jnp.log(p["rate"]) - p["rate"]
    >>> counts = jnp.array([3.0, 5.0, 4.0, 4.0])
    >>> estimate = maximum_likelihood(poisson, {"rate": 1.0}, (counts,), bounds={"rate": (0, None)})
    >>> print(f"{estimate.x['rate']:.2f} ± {estimate.standard_errors['rate']:.2f}")
    4.00 ± 1.00
    """
    checks.function("log_likelihood", log_likelihood, "log_likelihood(x, *args)")
    checks.arguments(args)
    if refused := [name for name in _REFUSED if name in options]:
        raise TypeError(f"maximum_likelihood takes no {refused[0]}; for that, call minimize")
    (x, carried), function = vectors.split(x0), staging.opened_within(log_likelihood)
    box = None if bounds is None else boxes.check(bounds, x, warn=False)
    user = vectors.UserFunction(function, carried, args)
    staging.call_compiled(_check, user, x, bool(sandwich))
    options.setdefault("pairs", "auto")
    result = minimize(_Negated(function), x0, args, bounds=bounds, **options)
    result = dataclasses.replace(result, x=vectors.split(result.x)[0])
    given = result, box, x, options.get("atol", 0.0), bool(sandwich)
    if hosted.is_chosen(None):
        estimate = _estimate(objective.hosted_runner(objective.trace, user, result.x), *given)
    else:
        limits = budget(None, 0.0, 0, False, False, options.get("chunk_size"))
        estimate = staging.call_compiled(_differentiable_estimate, user, limits, *given)
    return dataclasses.replace(estimate, x=vectors.merge(estimate.x, carried))


@pytree
class _Negated:
    log_likelihood: Callable[..., Any]

    def __call__(self, x: Tree, *args: Any) -> jax.Array:
        return -jnp.sum(self.log_likelihood(x, *args))


def _check(function: vectors.UserFunction, x: Tree, sandwich: bool) -> None:
    """Refuse before the run what could be told only after it."""
    if not tree.is_real(x):
        raise TypeError("maximum_likelihood needs real variables, since each has a standard error")
    if (n := tree.size(x)) > MOST_VARIABLES:
        raise ValueError(
            f"maximum_likelihood takes at most {MOST_VARIABLES:,} variables, since it forms their "
            f'Hessian, and x0 has {n:,}; minimize(pairs="auto") finds the estimate alone'
        )
    f, vector = objective.trace(function, x), tree.flat(vectors.as_floating(x))
    if sandwich and (count := jax.eval_shape(f.terms, vector).size) <= n:
        raise ValueError(
            "sandwich=True needs a term for each observation, and more of them than variables; "
            f"log_likelihood returned {count}, so leave out its sum"
        )
    try:
        jax.eval_shape(lambda v: expansion.derivatives(f, v, expansion.empty(v)), vector)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            "maximum_likelihood needs second derivatives, and JAX cannot take those of this "
            f"function; minimize needs only the first. JAX says: {error}"
        ) from error


def _estimate(
    runner: Runner, result: Result, box: Box | None, x0: Tree, atol: Any, sandwich: bool
) -> Estimate:
    state, settings = runner.method(_start, result, box, x0, atol)
    state = newton.run(runner, state, settings)
    found = verdict.judge(runner, state.local, settings.box)
    scores = runner.function(verdict.scores, state.x) if sandwich else None
    return runner.method(_finish, result, box, settings.box, state, found, scores)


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
    scores: jax.Array | None,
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
    covariance = verdict.covariance(local, None if given is None else inner, is_unknown, scores)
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


def _differentiable_estimate(
    function: vectors.UserFunction,
    limits: Budget,  # For its `chunk_size`.
    result: Result,
    given: Box | None,
    x0: Tree,
    *rest: Any,
) -> Estimate:
    f, history = objective.trace(function, result.x), result.history
    fixed_f, result, *fixed = tree.stop_gradient((f, result, given, x0, *rest))
    loop = tracing.hoist(lambda: _estimate(Fused(None, fixed_f), result, *fixed))
    estimate = tree.stop_gradient(vmap_rule.call_with_rule(loop, limits.chunk_size, 0))

    # The Newton steps may have moved x far, so the derivatives of `minimize` do not hold there.
    geometry: Any = Euclidean()
    x = inside = tree.flat(estimate.x)
    if given is not None:
        geometry = Projected(inner := _inner_box(result, given, fixed[1]))
        inside = tree.stop_gradient(inner.project(x))
    problem = ImplicitProblem(f, tracing.hoist(jax.grad(f), x), geometry)
    value, one = estimate.value.astype(x.dtype), jnp.ones_like(estimate.grad_norm)
    # With this norm, no run that stalled is taken to be near enough.
    flat = dataclasses.replace(
        result, x=inside, value=value, grad=tree.flat(estimate.grad), grad_norm=jnp.inf * one
    )
    flat = dataclasses.replace(flat, status=estimate.status)
    flat = implicit.differentiable(flat, one, problem, vectors.as_floating(x0))
    errors = estimate.covariance, estimate.standard_errors
    covariance, errors = without_derivative(errors, tree.inexact_leaves((f, given)))
    return dataclasses.replace(
        estimate,
        x=tree.unflat(flat.x - (inside - x), result.x),
        value=flat.value.astype(result.value.dtype),
        grad=tree.unflat(flat.grad, result.x),
        history=history,
        covariance=covariance,
        standard_errors=errors,
    )
