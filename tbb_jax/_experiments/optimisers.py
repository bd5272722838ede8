"""Any optax optimiser on a problem, with the paper's test and its way of counting."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from tbb_jax._inputs import matrices, vectors
from tbb_jax._jax import staging, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Result, Status, first_status
from tbb_jax._running.budget import Budget, budget
from tbb_jax.problems import Problem, Quadratic

# With one of these options, a problem is more than a plain function to minimise.
_BEYOND_OPTAX = "bounds", "projection", "penalty", "constraints", "has_aux", "value_and_grad"


def as_function(problem: Problem | Quadratic) -> Problem:
    if isinstance(problem, Problem):
        return problem
    b = vectors.as_floating(vectors.as_arrays("b", problem.b))
    A = staging.opened(problem.A) if callable(problem.A) else matrices.as_matrix(problem.A, b)
    return Problem(
        problem.name, _quadratic, tree.zeros_like(b) if problem.x0 is None else problem.x0, (A, b)
    )


def _quadratic(x: Tree, A: Any, b: Tree) -> jax.Array:
    return tree.dot(x, matrices.as_function(A)(x)) / 2 - tree.dot(x, b)


def solve(problem: Problem, optimiser: Any, options: dict[str, Any]) -> Result:
    for name in _BEYOND_OPTAX:
        if options.get(name) is not None and options[name] is not False:
            raise ValueError(f"an optax optimiser cannot solve {problem.name}, which has {name}")
    tol, atol = options["tol"], options.get("atol", 0.0)
    max_steps = options.get("max_steps", 50_000)
    limits = budget(tol, atol, max_steps, history=False, progress=False, chunk_size=None)
    x, carried = vectors.split(problem.x0)
    fun = vectors.UserFunction(problem.fun, carried, problem.args)
    return staging.call_compiled(_solve, fun, optax.with_extra_args_support(optimiser), limits, x)


def _solve(user: vectors.UserFunction, optimiser: Any, limits: Budget, x0: Tree) -> Result:
    fun, x0 = user.evaluate, vectors.as_floating(x0)

    def result_at(x: Tree, steps: jax.Array, count: jax.Array, first_norm: Any = None) -> Result:
        value, grad = jax.value_and_grad(fun)(x)
        norm = tree.norm(grad)
        threshold = limits.threshold(norm if first_norm is None else first_norm)
        status = first_status(
            (~jnp.isfinite(value) | ~jnp.isfinite(norm), Status.NON_FINITE),
            (norm <= threshold, Status.CONVERGED),
            (limits.is_spent(steps), Status.MAX_STEPS),
        )
        return Result(x, value, grad, norm, None, status, steps, count, None)

    def step(carry: tuple[Result, Any]) -> tuple[Result, Any]:
        old, state = carry
        updates, state, evaluations = _update(optimiser, fun, old, state)
        x, count = optax.apply_updates(old.x, updates), old.num_evaluations + evaluations
        return result_at(x, old.num_steps + 1, count, start.grad_norm), state

    def is_running(carry: tuple[Result, Any]) -> jax.Array:
        return carry[0].status == RUNNING

    start = result_at(x0, jnp.int32(0), jnp.int32(1))
    return jax.lax.while_loop(is_running, step, (start, optimiser.init(x0)))[0]


def _is_zoom(state: Any) -> bool:
    return isinstance(state, optax.ScaleByZoomLinesearchState)


def _update(optimiser: Any, fun: Callable, at: Result, state: Any) -> tuple[Tree, Any, jax.Array]:
    """The optimiser's update and state, and the evaluations that they cost with the new point."""
    calls_fun = False

    def value_fn(x: Tree) -> jax.Array:
        nonlocal calls_fun
        calls_fun = True
        return fun(x)

    # Of a complex gradient, optax's zoom search takes the conjugate, and the others JAX's own.
    ascent, zooms = tree.conj(at.grad), any(map(_is_zoom, jax.tree.leaves(state, _is_zoom)))
    updates, state = optimiser.update(
        ascent, state, at.x, value=at.value, grad=ascent if zooms else at.grad, value_fn=value_fn
    )
    trials = [count for _, count in optax.tree.get_all_with_path(state, "num_linesearch_steps")]
    if calls_fun and not trials:
        raise ValueError("compare cannot count this optimiser's own calls of the objective")
    # A search's last trial is the new point, so that is counted once, as in `minimize`.
    return updates, state, jnp.maximum(sum(trials), 1).astype(jnp.int32)
