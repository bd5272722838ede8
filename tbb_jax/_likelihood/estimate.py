"""`maximum_likelihood`: its arguments, its run and its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax import _checks as checks
from tbb_jax._inputs import bounds as boxes
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.nan_tangents import differentiable_if, without_derivative
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax._likelihood import information
from tbb_jax._minimize.minimize import minimize
from tbb_jax._result import Estimate, Result, Status
from tbb_jax._sets import Box

MOST_VARIABLES = 2_000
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

    This is `minimize(pairs="auto")` on its negative, and one Newton step with the Hessian H. It
    succeeds only if H is positive definite, gᵀH⁻¹g/2 ≤ 0.005, and the likelihood falls on both
    sides of each parameter about as H predicts. `x` and `value` can be differentiated.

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
    found = dataclasses.replace(result, x=vectors.split(result.x)[0])
    estimate = staging.call_compiled(_estimate, user, found, box, bool(sandwich))
    return dataclasses.replace(estimate, x=vectors.merge(estimate.x, carried))


@pytree
class _Negated:
    log_likelihood: Callable[..., Any]

    def __call__(self, x: Tree, *args: Any) -> jax.Array:
        return -jnp.sum(self.log_likelihood(x, *args))


def _terms(function: vectors.UserFunction, x: Tree) -> tracing.Hoisted:
    """The flat x -> the terms of minus the log-likelihood."""

    def terms(vector: jax.Array) -> jax.Array:
        output = function.evaluate(tree.unflat(vector, x))
        if not staging.is_numeric(output) or jnp.iscomplexobj(output):
            raise TypeError(f"log_likelihood must return a real number or array, got {output!r}")
        return -jnp.ravel(output).astype(vector.dtype)

    return tracing.hoist(terms, tree.flat(x))


def _check(function: vectors.UserFunction, x: Tree, sandwich: bool) -> None:
    """Refuse before the run what could be told only after it."""
    if not tree.is_real(x):
        raise TypeError("maximum_likelihood needs real variables, since each has a standard error")
    if (n := tree.size(x)) > MOST_VARIABLES:
        raise ValueError(
            f"maximum_likelihood takes at most {MOST_VARIABLES:,} variables, since it forms their "
            f'Hessian, and x0 has {n:,}; minimize(pairs="auto") finds the estimate alone'
        )
    terms, vector = _terms(function, x := vectors.as_floating(x)), tree.flat(x)
    if sandwich and (count := jax.eval_shape(terms, vector).size) <= n:
        raise ValueError(
            "sandwich=True needs a term for each observation, and more of them than variables; "
            f"log_likelihood returned {count}, so leave out its sum"
        )
    try:
        jax.eval_shape(lambda v: information.hessian(terms, v), vector)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            "maximum_likelihood needs second derivatives, and JAX cannot take those of this "
            f"function; minimize needs only the first. JAX says: {error}"
        ) from error


def _estimate(
    function: vectors.UserFunction, result: Result, box: Box | None, sandwich: bool
) -> Estimate:
    terms, x = _terms(function, result.x), tree.flat(result.x)
    box = boxes.flat(box, result.x)
    given = tree.stop_gradient((terms, x, box, result.status, sandwich))
    status, step, change, covariance = information.examine(*given)
    errors = jnp.sqrt(jnp.diagonal(covariance))
    covariance, errors = without_derivative((covariance, errors), tree.inexact_leaves((terms, box)))

    def shaped(vector: jax.Array) -> Tree:
        return tree.unflat(vector, result.x)

    grad = tree.flat(result.grad)
    moved = x + step, result.value + ((grad + change / 2) * step).sum().astype(result.value.dtype)
    x, value = differentiable_if(status == Status.CONVERGED.value, moved)
    norm = tree.norm(grad + change if box is None else box.residual(x, grad + change))
    fields = {"x": shaped(x), "value": value, "grad": shaped(grad + change), "grad_norm": norm}
    fields |= {"status": status, "covariance": covariance, "standard_errors": shaped(errors)}
    return Estimate(**vars(result) | fields)
