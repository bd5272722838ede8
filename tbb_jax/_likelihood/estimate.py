"""`maximum_likelihood`: its arguments, and its run of `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax import _checks as checks
from tbb_jax._inputs import bounds as boxes
from tbb_jax._inputs import vectors
from tbb_jax._inputs.padding import OneVector
from tbb_jax._jax import staging, tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax._likelihood import expansion, finishing, objective
from tbb_jax._minimize.minimize import minimize
from tbb_jax._result import Estimate, Result
from tbb_jax._running import hosted
from tbb_jax._running.ahead import compile_ahead
from tbb_jax._running.budget import budget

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
    _check_variables(x)
    options.setdefault("pairs", "auto")
    check, rest = _Check(bool(sandwich)), (options.get("atol", 0.0), bool(sandwich))

    def first_run() -> Result:
        result = minimize(_Negated(function), x0, args, bounds=bounds, **options)
        return dataclasses.replace(result, x=vectors.split(result.x)[0])

    if hosted.is_chosen(None):
        vector = OneVector.of(x, tree.size(x))
        runner = objective.hosted_runner(objective.trace, user, x)
        runner.function.shapes(check, start := vector.join(x))
        result = first_run()
        result = dataclasses.replace(result, x=vector.join(result.x), grad=vector.join(result.grad))
        given = result, vector.join_box(box), start, *rest
        compile_ahead(lambda dry: finishing.estimate(dry, *given), runner.method, runner.function)
        estimate = vector.for_user(finishing.estimate(runner, *given))
    else:
        staging.call_compiled(_trace_and_check, user, x, check)
        limits = budget(None, 0.0, 0, False, False, options.get("chunk_size"))
        inputs = limits, first_run(), box, x, *rest
        estimate = staging.call_compiled(finishing.differentiable_estimate, user, *inputs)
    return dataclasses.replace(estimate, x=vectors.merge(estimate.x, carried))


@pytree
class _Negated:
    log_likelihood: Callable[..., Any]

    def __call__(self, x: Tree, *args: Any) -> jax.Array:
        return -jnp.sum(self.log_likelihood(x, *args))


def _check_variables(x: Tree) -> None:
    if not tree.is_real(x):
        raise TypeError("maximum_likelihood needs real variables, since each has a standard error")
    if (n := tree.size(x)) > MOST_VARIABLES:
        raise ValueError(
            f"maximum_likelihood takes at most {MOST_VARIABLES:,} variables, since it forms their "
            f'Hessian, and x0 has {n:,}; minimize(pairs="auto") finds the estimate alone'
        )


class _Check(NamedTuple):
    """A piece that refuses before the run what could be told only after it."""

    sandwich: bool

    def __call__(self, f: objective.Objective, vector: jax.Array) -> None:
        if self.sandwich and (count := jax.eval_shape(f.terms, vector).size) <= len(vector):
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


def _trace_and_check(function: vectors.UserFunction, x: Tree, check: _Check) -> None:
    check(objective.trace(function, x), tree.flat(vectors.as_floating(x)))
