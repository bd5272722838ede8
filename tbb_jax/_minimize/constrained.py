"""`minimize` with general constraints, under each runner."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._constraints import loop, outer, saddle
from tbb_jax._constraints.inputs import laid_out
from tbb_jax._constraints.lagrangian import ConstrainedProblem, ConstraintVector
from tbb_jax._constraints.state import OuterState
from tbb_jax._inputs import vectors
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree, inexact_leaves
from tbb_jax._minimize import traces
from tbb_jax._minimize.hosting import Hosting
from tbb_jax._minimize.options import Functions, Inputs
from tbb_jax._minimize.traces import Callables
from tbb_jax._result import ConstrainedResult, Result
from tbb_jax._running import Fused, Hosted
from tbb_jax._running.ahead import compile_ahead


def solve_fused(functions: Functions, inputs: Inputs, guess: Tree) -> ConstrainedResult:
    def trace(x0: Tree) -> tuple[traces.Traced, ConstraintVector, Tree]:
        traced = traces.trace(functions, inputs._replace(x0=x0))
        return traced, *traces.trace_constraints(functions, traced.method.layout, traced.x)

    x0 = vectors.as_floating(inputs.x0)
    x0 = tracing.vary_like(x0, functions.constraints, guess, functions.args)
    _, (traced, constraints, zeros) = tracing.with_varying_axes(trace, x0)
    method, first = traced.method, laid_out("multipliers", guess, zeros)

    def solve(runner: Fused) -> tuple[Result, saddle.SaddlePoint, jax.Array]:
        state, run = loop.solve(runner, constraints, method.geometry.enter(traced.x), first)
        solution = saddle.SaddlePoint.of(state, run.point.grad, constraints)
        return outer.finish(method, state, run), solution, constraints.violation(state.at.c)

    runner = Fused(method, ConstrainedProblem(traced.evaluate, constraints))
    (result, solution, violation), problem = runner.run(solve), traced.problem
    grad = without_derivative(result.grad, inexact_leaves((problem, constraints)))
    settings = traced.settings, first
    result, multipliers = saddle.differentiable(result, solution, problem, constraints, settings)
    fields = vars(traced.for_user(dataclasses.replace(result, grad=grad)))
    multipliers = tree.shaped(multipliers, zeros)
    return ConstrainedResult(**fields, multipliers=multipliers, violation=violation)


def solve_hosted(
    functions: Functions, inputs: Inputs, guess: Tree, callback: Callable | None
) -> Result:
    def solve(runner: Hosted) -> Result:
        limits, zeros, first = runner.function(_limits, guess)
        state, run = loop.solve(runner, limits, hosting.x0, first)
        return runner.with_status(runner.method(_result, state, run, limits, zeros), state)

    hosting = Hosting(functions, inputs)
    compile_ahead(solve, hosting.method, function := hosting.function())
    return hosting.run(solve, function, callback)


def _limits(callables: Callables, guess: Tree) -> tuple:
    zeros = callables.constraint_zeros
    return callables.constraints._replace(values=None), zeros, laid_out("multipliers", guess, zeros)


def _result(method: Any, state: OuterState, run: Any, limits: Any, zeros: Tree) -> Result:
    fields = vars(method.layout.part_within(outer.finish(method, state, run)))
    multipliers, violation = tree.shaped(state.multipliers, zeros), limits.violation(state.at.c)
    return ConstrainedResult(**fields, multipliers=multipliers, violation=violation)


def with_no_constraints(result: Result) -> ConstrainedResult:
    """For an empty list of them."""
    return ConstrainedResult(**vars(result), multipliers=[], violation=jnp.zeros_like(result.value))
