"""`solve_quadratic`: argument checks, compilation and derivatives around Algorithm 1."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.optimality import ImplicitProblem
from tbb_jax._descent.directions.base import Geometry
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._descent.directions.preconditioned import Preconditioned
from tbb_jax._descent.stepsize import FIRST_STEPS, StepControl, step_control
from tbb_jax._inputs import matrices, vectors
from tbb_jax._inputs.objective import Part
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._quadratic import algorithm
from tbb_jax._result import Result
from tbb_jax._running import Fused
from tbb_jax._running.budget import Budget, budget
from tbb_jax.rules import Rule


def solve_quadratic(
    A: Any,
    b: Tree,
    x0: Tree = None,
    *,
    rule: Rule | str = "abb_bon",
    tol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | jax.Array = 50_000,
    initial_stepsize: ArrayLike | str = "cauchy",
    preconditioner: Callable[[Tree], Tree] | str | None = None,
    history: bool = False,
    progress: bool = False,
    chunk_size: int | str | None = None,
) -> Result:
    """Solve A·x = b by minimising ½x·Ax − b·x with harmonic steps (Algorithm 1).

    Each step is x₊ = x − β·(A·x − b), with no line search and one product with A. `x` and `value`
    of the result are differentiable with respect to A, b and what a function A closes over.

    Args:
        A: A symmetric (or Hermitian) positive definite matrix: a dense array, a SciPy or JAX sparse
            matrix, a `LinearOperator`, or a function `x -> A x`. A sparse one is never made dense.
        b: A vector, or for a function A any pytree of arrays.
        x0: The start, like `b`. The default is zero.
        rule: A rule from `tbb_jax.rules`, a name in `rules.PAPER`, or your own.
        tol: Stop at ‖A·x − b‖ ≤ max(atol, tol·‖A·x₀ − b‖). None is 1e-6 of that or of ‖b‖,
            whichever is greater, or as near to it as the precision allows.
        atol: See `tol`.
        max_steps: The most steps.
        initial_stepsize: A number, "cauchy" (the exact minimiser along the first direction, for one
            more product), "inverse_norm" (1/‖g₀‖₂) or "inverse_max" (1/‖g₀‖∞). The paper takes 1.
        preconditioner: A fixed symmetric positive definite map `g -> M⁻¹g`, or for an explicit
            matrix "jacobi", which divides by the diagonal.
        history: Whether to record `result.history`.
        progress: Whether to show a progress bar.
        chunk_size: How many lanes of an enclosing `vmap` run together. None chooses, and "off"
            leaves the batch to plain `vmap`.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> result = solve_quadratic(A, jnp.array([4.0, 7.0]))
    >>> print(result.success, result.x.round(3))
    True [1. 2.]
    """
    b = vectors.as_arrays("b", b)
    if x0 is not None:
        x0 = vectors.as_arrays("x0", x0)
        if not vectors.same_shapes(x0, b):
            raise ValueError(
                f"x0 must have the shape of b, {vectors.shapes(b)}, got {vectors.shapes(x0)}"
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
        "abb_bon" if rule is None else staging.opened_within(rule),
        initial_stepsize,
        "geometric",
        0.0,
        math.inf,
        first_steps=["cauchy", *FIRST_STEPS],
    )
    control.check_beside(preconditioner=preconditioner is not None)
    limits = budget(tol, atol, max_steps, history, progress, chunk_size)
    A = staging.opened(A) if callable(A) else matrices.as_matrix(A, b)
    as_in_paper = type(control.initial_stepsize) is float and control.initial_stepsize == 1
    operators = A, staging.opened(preconditioner)
    return staging.call_compiled(_solve_quadratic, operators, b, x0, control, limits, as_in_paper)


def _solve_quadratic(
    operators: tuple, b: Tree, x0: Tree, control: StepControl, limits: Budget, as_in_paper: bool
) -> Result:
    A, preconditioner = operators
    b, x0 = _in_one_dtype(A, b, x0)
    if as_in_paper and tree.is_double(b):
        limits = dataclasses.replace(limits, is_default_tol=False)
    if isinstance(preconditioner, str):
        preconditioner = _jacobi(A, b)

    def build(b: Tree) -> tuple[tracing.Hoisted, Geometry]:
        product = vectors.hoist_map("A", matrices.as_function(A), b)
        if preconditioner is None:
            return product, Euclidean(measures_x=not tree.is_double(b), reproducible=True)
        apply = vectors.hoist_map("preconditioner", matrices.as_function(preconditioner), b)
        return product, Preconditioned(apply)

    b, (product, geometry) = tracing.with_varying_axes(
        build, tracing.vary_like(b, b, x0, control, limits)
    )
    x0 = tracing.vary_like(x0, b)
    method = algorithm.QuadraticSettings(product, b, geometry, control, limits)

    def solve(runner: Fused) -> tuple[Result, jax.Array]:
        iteration = functools.partial(algorithm.iteration, method)
        runner.close_bar(state := runner.iterate(iteration, algorithm.start(method, x0)))
        return algorithm.finish(method, state)

    evaluate = Partial(_evaluate, product, b)
    problem = ImplicitProblem(Part(evaluate, 0), Part(evaluate, 1), geometry)
    return implicit.differentiable(*Fused(method).run(solve), problem, (x0, control, limits))


def _in_one_dtype(A: Any, b: Tree, x0: Tree) -> tuple[Tree, Tree]:
    b = vectors.as_floating(b)
    x0 = jax.tree.map(jnp.zeros_like, b) if x0 is None else vectors.as_floating(x0)
    has_dtype = isinstance(A, matrices.Matrix) or matrices.is_operator(A)
    matrix_dtypes = [jax.dtypes.canonicalize_dtype(A.dtype)] if has_dtype else []

    def promote(leaf: jax.Array, other: jax.Array) -> jax.Array:
        with jax.numpy_dtype_promotion("standard"):
            return leaf.astype(jnp.result_type(leaf, other, *matrix_dtypes))

    return jax.tree.map(promote, b, x0), jax.tree.map(promote, x0, b)


def _jacobi(A: matrices.Matrix, b: jax.Array) -> Callable[[Tree], Tree]:
    inverse_diagonal = 1 / A.diagonal().astype(b.dtype).real
    # A diagonal that is not positive proves that A is indefinite, and the loop reports that.
    inverse_diagonal = jnp.where(jnp.all(A.diagonal().real > 0), inverse_diagonal, -1)
    return Partial(jnp.multiply, inverse_diagonal.astype(b.dtype))


def _evaluate(product: Callable[[Tree], Tree], b: Tree, x: Tree) -> tuple[jax.Array, Tree]:
    grad = jax.tree.map(jnp.subtract, product(x), b)
    return algorithm.value_at(x, grad, b), grad
