"""Minimisers behind one signature, all stopping at ‖g‖ ≤ tol·‖g₀‖.

Each is `(fun, x0, args, tol, max_steps) -> (x, evaluations, ...)`. With bounds, g is the
projected gradient. All but SciPy's can be compiled and batched.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import tbb_jax

Answer = tuple[Any, ...]


def stationarity(x: Any, grad: Any, bounds: tuple | None) -> Any:
    xp = jnp if isinstance(grad, jax.Array) else np
    return xp.linalg.norm(grad if bounds is None else xp.clip(grad, x - bounds[1], x - bounds[0]))


def ours(fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int, **options: Any) -> Answer:
    result = tbb_jax.minimize(fun, x0, args, tol=tol, xtol=np.inf, max_steps=max_steps, **options)
    rest = dataclasses.replace(result, x=None, num_evaluations=None)
    return result.x, result.num_evaluations, rest  # All of it, so that XLA can drop none.


def default_call(fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int) -> Answer:
    """As the README writes it. It stops by its own tests, which ask more than the peers' does."""
    result = tbb_jax.minimize(fun, x0, args, pairs="auto")
    return result.x, result.num_evaluations, result


def ours_x_alone(fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int) -> Answer:
    """With the two outputs that the peers give, in place of the seven of a `Result`."""
    return ours(fun, x0, args, tol, max_steps)[:2]


def plain_steps(fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int) -> Answer:
    """No solver: the least that `max_steps` values and gradients cost."""

    def step(_: int, carry: tuple) -> tuple:
        x, total = carry
        value, grad = jax.value_and_grad(fun)(x, *args)
        return x - 1e-6 * grad, total + value

    x, total = jax.lax.fori_loop(0, max_steps, step, (x0, jnp.zeros((), x0.dtype)))
    return x, max_steps, total


def optax_lbfgs(
    fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int, pairs: int = 10
) -> Answer:
    def loss(x: Any) -> jax.Array:
        return fun(x, *args)

    def unfinished(carry: tuple) -> jax.Array:
        _, state, _ = carry
        norm = optax.tree.norm(optax.tree.get(state, "grad"))
        return (norm > threshold) & (optax.tree.get(state, "count") < max_steps)

    def step(carry: tuple) -> tuple:
        x, state, evaluations = carry
        # Read directly: under vmap, `value_and_grad_from_state` would evaluate again.
        value, grad = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        evaluations += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, evaluations

    optimizer = optax.lbfgs(memory_size=pairs)
    value, grad = jax.value_and_grad(loss)(x0)
    threshold = tol * optax.tree.norm(grad)
    state = optax.tree.set(optimizer.init(x0), value=value, grad=grad)
    x, _, evaluations = jax.lax.while_loop(unfinished, step, (x0, state, 1))
    return x, evaluations


def _optimistix(
    method: type, fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int, **options: Any
) -> Answer:
    class StopsOnTheGradient(method):
        def terminate(
            self, fn: Any, y: Any, args: Any, options: dict, state: Any, tags: Any
        ) -> Any:
            small = optax.tree.norm(state.f_info.grad) <= options["threshold"]
            return small & ~state.first_step, state.result

    solution = optimistix.minimise(
        lambda x, args: fun(x, *args),
        StopsOnTheGradient(rtol=0, atol=0, **options),
        x0,
        args,
        {"threshold": tol * optax.tree.norm(jax.grad(fun)(x0, *args))},
        max_steps=max_steps,
        throw=False,
    )
    return solution.value, solution.stats["num_steps"]  # Each of its steps is one evaluation.


optimistix_lbfgs = functools.partial(_optimistix, optimistix.LBFGS)
LBFGS = {"optax L-BFGS": optax_lbfgs, "optimistix L-BFGS": optimistix_lbfgs}
DEEP_LBFGS = {
    "optax, 32 pairs": functools.partial(optax_lbfgs, pairs=32),
    "optimistix, 32 pairs": functools.partial(optimistix_lbfgs, history_length=32),
}
optimistix_bfgs = functools.partial(_optimistix, optimistix.BFGS)


def jaxopt_projected(
    fun: Callable, x0: Any, args: tuple, tol: float, max_steps: int, bounds: tuple
) -> Answer:
    """JAXopt does not count evaluations, so this gives its steps, each of two or more."""
    with warnings.catch_warnings(action="ignore"):  # It warns that it is not maintained.
        import jaxopt

    solver = jaxopt.ProjectedGradient(fun, lambda x, _: jnp.clip(x, *bounds), maxiter=max_steps)

    def error(x: Any) -> jax.Array:
        return stationarity(x, jax.grad(fun)(x, *args), bounds)

    def unfinished(carry: tuple) -> jax.Array:
        x, state = carry
        # The true test costs a gradient, so it waits until the solver's own estimate is near.
        near = state.error < 2 * threshold
        done = jax.lax.cond(near, lambda: error(x) <= threshold, lambda: False)
        return ~done & (state.iter_num < max_steps)

    threshold = tol * error(x0)
    start = (x0, solver.init_state(x0, None, *args))
    x, state = jax.lax.while_loop(
        unfinished, lambda c: tuple(solver.update(*c, None, *args)), start
    )
    return x, state.iter_num


def scipy_lbfgsb(
    value_and_grad: Callable,
    x0: Any,
    args: tuple,
    tol: float,
    max_steps: int,
    bounds: tuple | None = None,
    pairs: int = 10,
) -> Answer:
    """This one takes a compiled `value_and_grad` in place of `fun`."""
    norms = []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x, *args)
        grad = np.asarray(grad, float)
        norms.append(stationarity(x, grad, bounds))
        return float(value), grad

    def stop(intermediate_result: Any) -> None:
        if norms[-1] <= tol * norms[0]:
            raise StopIteration

    result = scipy.optimize.minimize(
        evaluate,
        np.asarray(x0, float),
        jac=True,
        method="L-BFGS-B",
        bounds=None if bounds is None else scipy.optimize.Bounds(*bounds),
        callback=stop,
        options={
            "ftol": 0,
            "gtol": 0,
            "maxiter": max_steps,
            "maxfun": 10 * max_steps,
            "maxcor": pairs,
        },
    )
    return result.x, len(norms)
