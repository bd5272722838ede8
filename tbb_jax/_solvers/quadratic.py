"""`solve_quadratic`: argument checks, compilation and derivatives around Algorithm 1."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._derivatives import implicit
from tbb_jax._geometry.base import Euclidean, Geometry, Preconditioned
from tbb_jax._inputs import matrices
from tbb_jax._inputs import vectors as inputs
from tbb_jax._jax import staging
from tbb_jax._jax.tree import Tree
from tbb_jax._loops.driver import Budget, Outcome
from tbb_jax._loops.quadratic import iterate_quadratic, value_at
from tbb_jax._method.stepsize import FIRST_STEPS, StepControl, step_control
from tbb_jax._result import Result
from tbb_jax.rules import Rule


def solve_quadratic(
    A: Any,
    b: Tree,
    x0: Tree = None,
    *,
    rule: Rule | str = "abb_bon",
    tol: ArrayLike = 1e-6,
    atol: ArrayLike = 0.0,
    max_steps: int | jax.Array = 50_000,
    initial_stepsize: ArrayLike | str = "cauchy",
    preconditioner: Callable[[Tree], Tree] | str | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Solve A·x = b by minimising ½x·Ax − b·x with harmonic steps (Algorithm 1).

    Each step is x₊ = x − β·(A·x − b), with no line search and one product with A. `x` and `value`
    of the result are differentiable with respect to A, b and what a function A closes over.

    Args:
        A: A symmetric (or Hermitian) positive definite matrix: a dense array, a SciPy or JAX sparse
            matrix, or a function `x -> A x`. A sparse matrix is never made dense.
        b: A vector, or for a function A any pytree of arrays.
        x0: The start, like `b`. The default is zero.
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own.
        tol: Stop at ‖A·x − b‖ ≤ max(atol, tol·‖A·x₀ − b‖).
        atol: See `tol`.
        max_steps: The most steps.
        initial_stepsize: A number, "cauchy" (the exact minimiser along the first direction, for one
            more product), "inverse_norm" (1/‖g₀‖₂) or "inverse_max" (1/‖g₀‖∞). The paper takes 1.
        preconditioner: A fixed symmetric positive definite map `g -> M⁻¹g`, or for an explicit
            matrix "jacobi", which divides by the diagonal.
        history: Whether to record `result.history`.
        progress: Whether to show a progress bar.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> result = solve_quadratic(A, jnp.array([4.0, 7.0]))
    >>> print(result.success, result.x.round(3))
    True [1. 2.]
    """
    b = inputs.as_arrays("b", b)
    if x0 is not None:
        x0 = inputs.as_arrays("x0", x0)
        if inputs.shapes(x0) != inputs.shapes(b):
            raise ValueError(
                f"x0 must have the shape of b, {inputs.shapes(b)}, got {inputs.shapes(x0)}"
            )
    if isinstance(preconditioner, str):
        checks.choice("preconditioner", preconditioner, ["jacobi"])
        if callable(A):
            raise ValueError(
                'preconditioner="jacobi" needs an explicit matrix; '
                "for a function A, pass lambda g: g / diagonal"
            )
    elif preconditioner is not None:
        checks.function("preconditioner", preconditioner, 'g -> M⁻¹g or "jacobi"')
    # Where a target gives no positive step, ‖s‖/‖y‖ stands in: its inverse lies in the spectrum.
    control = step_control(
        rule, initial_stepsize, "geometric", 0.0, math.inf, first_steps=["cauchy", *FIRST_STEPS]
    )
    budget = inputs.budget(tol, atol, max_steps, history, progress)
    if not callable(A):
        A = matrices.as_matrix(A, b)
    return staging.call_compiled(_solve_quadratic, A, b, x0, preconditioner, control, budget)


def _solve_quadratic(
    A: Any, b: Tree, x0: Tree, preconditioner: Any, control: StepControl, budget: Budget
) -> Result:
    b = inputs.as_floating(b)
    x0 = jax.tree.map(jnp.zeros_like, b) if x0 is None else inputs.as_floating(x0)
    matrix_dtypes = [A.dtype] if isinstance(A, matrices.Matrix) else []

    def promote(leaf: jax.Array, other: jax.Array) -> jax.Array:
        with jax.numpy_dtype_promotion("standard"):
            return leaf.astype(jnp.result_type(leaf, other, *matrix_dtypes))

    b, x0 = jax.tree.map(promote, b, x0), jax.tree.map(promote, x0, b)
    if isinstance(preconditioner, str):
        inverse_diagonal = 1 / A.diagonal().astype(b.dtype).real
        # A diagonal that is not positive proves that A is indefinite, and the loop reports that.
        inverse_diagonal = jnp.where(jnp.all(A.diagonal().real > 0), inverse_diagonal, -1)
        preconditioner = Partial(jnp.multiply, inverse_diagonal.astype(b.dtype))
    geometry: Geometry = Euclidean()
    if preconditioner is not None:
        geometry = Preconditioned(inputs.hoist_map("preconditioner", preconditioner, b))

    problem = implicit.Problem(Partial(_evaluate, inputs.hoist_map("A", A, b), b), geometry)
    return implicit.solve(_loop, problem, (x0, control, budget))


def _evaluate(product: Callable[[Tree], Tree], b: Tree, x: Tree) -> tuple[jax.Array, Tree]:
    grad = jax.tree.map(jnp.subtract, product(x), b)
    return value_at(x, grad, b), grad


def _loop(problem: Any, x0: Tree, control: StepControl, budget: Budget) -> Outcome:
    product, b = problem.evaluate.args
    return iterate_quadratic(product, b, x0, problem.geometry, control, budget)
