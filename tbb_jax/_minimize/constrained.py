"""`minimize` with constraints: its inputs, its rounds and its derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._constraints import inputs as inputs
from tbb_jax._constraints import rounds, saddle
from tbb_jax._constraints.lagrangian import Constraints
from tbb_jax._derivatives.nan_tangents import without_derivative
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.tree import Tree, inexact_leaves
from tbb_jax._minimize import building
from tbb_jax._minimize.options import Functions, Options
from tbb_jax._result import ConstrainedResult, Result
from tbb_jax._running import running
from tbb_jax._sets import Box


def solve(constraints: Any, multipliers: Tree, ours: tuple, theirs: tuple) -> Result:
    first = 0.0 if multipliers is None else vectors.as_arrays("multipliers", multipliers)
    return staging.call_compiled(_solve, (*ours, first), (inputs.check(constraints), *theirs))


def _solve(
    settings: Options,
    box: Box | None,
    x: Tree,
    first_multipliers: Tree,
    given: Any,
    functions: Functions,
    carried: Tree,
    args: tuple,
) -> ConstrainedResult:
    def trace(x: Tree) -> tuple[building.Traced, Constraints, Tree]:
        traced = building.trace(settings, box, x, functions, carried, args)

        def bind(fun: Any) -> Any:
            return lambda x: vectors.of_variables(fun, carried, args)(traced.method.layout.part(x))

        return traced, *inputs.trace(given, bind, traced.x)

    x = tracing.vary_like(vectors.as_floating(x), given, first_multipliers, args)
    _, (traced, constraints, zeros) = tracing.settled(trace, x)
    (x, method, objective), layout = traced, traced.method.layout
    first = inputs.laid_out("multipliers", first_multipliers, zeros)

    def loop() -> tuple[Result, saddle.Answer, jax.Array]:
        state = rounds.solve(method, constraints, method.geometry.enter(x), first)
        violation = constraints.violation(state.estimates.c)
        return rounds.finish(method, state), saddle.Answer.of(state, constraints), violation

    result, answer, violation = running.run(loop, method.budget)
    knobs = x, first, method.control, method.search, method.budget, method.xtol
    grad = without_derivative(result.grad, inexact_leaves((traced.problem, constraints)))
    result, multipliers = saddle.differentiable(result, answer, traced.problem, constraints, knobs)
    aux = objective.value_and_aux(result.x)[1] if objective.has_aux else None
    fields = vars(
        dataclasses.replace(result, x=layout.part(result.x), grad=layout.part(grad), aux=aux)
    )
    return ConstrainedResult(
        **fields, multipliers=tree.shaped(multipliers, zeros), violation=violation
    )


def with_no_constraints(result: Result) -> ConstrainedResult:
    """For an empty list of them."""
    return ConstrainedResult(**vars(result), multipliers=[], violation=jnp.zeros_like(result.value))
