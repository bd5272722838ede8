"""Any optax optimiser on a problem, with the paper's test and its way of counting."""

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
    others = "bounds", "projection", "penalty", "constraints", "has_aux", "value_and_grad"
    if names := [name for name in others if options.get(name) not in (None, False)]:
        raise ValueError(f"an optax optimiser cannot solve {problem.name}, which has {names[0]}")
    given = options["tol"], options.get("atol", 0.0), options.get("max_steps", 50_000)
    x, carried = vectors.split(problem.x0)
    ours = optax.with_extra_args_support(optimiser), budget(*given, False, False, None), x
    return staging.call_compiled(_solve, ours, (problem.fun, carried, problem.args))


def _solve(optimiser: Any, limits: Budget, x: Tree, *theirs: Any) -> Result:
    fun, calls = vectors.of_variables(*theirs), list[None]()

    def at(x: Tree, steps: jax.Array, count: jax.Array, first: jax.Array | None) -> Result:
        value, grad = jax.value_and_grad(fun)(x)
        norm = tree.norm(grad)
        status = first_status(
            (~jnp.isfinite(value) | ~jnp.isfinite(norm), Status.NON_FINITE),
            (norm <= limits.threshold(norm if first is None else first), Status.CONVERGED),
            (limits.is_spent(steps), Status.MAX_STEPS),
        )
        return Result(x, value, grad, norm, None, status, steps, count, None)

    def value_fn(x: Tree) -> jax.Array:
        calls.append(None)
        return fun(x)

    def step(carry: tuple[Result, Any]) -> tuple[Result, Any]:
        old, state = carry
        known = {"value": old.value, "grad": old.grad, "value_fn": value_fn}
        updates, state = optimiser.update(tree.conj(old.grad), state, old.x, **known)
        # A search's last trial is the new point, so that is counted once, as in `minimize`.
        trials = [count for _, count in optax.tree.get_all_with_path(state, "num_linesearch_steps")]
        if calls and not trials:
            raise ValueError("compare cannot count this optimiser's own calls of the objective")
        count = old.num_evaluations + jnp.maximum(sum(trials), 1).astype(jnp.int32)
        return at(
            optax.apply_updates(old.x, updates), old.num_steps + 1, count, start.grad_norm
        ), state

    start = at(x := vectors.as_floating(x), jnp.int32(0), jnp.int32(1), None)
    return jax.lax.while_loop(lambda c: c[0].status == RUNNING, step, (start, optimiser.init(x)))[0]
