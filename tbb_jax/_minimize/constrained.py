"""`minimize` with constraints: its inputs, its rounds and its derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._constraints import inputs as inputs
from tbb_jax._constraints import loops, rounds, saddle
from tbb_jax._constraints.lagrangian import Constraints, Problem
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree, inexact_leaves
from tbb_jax._minimize import building, from_host
from tbb_jax._minimize.options import Options
from tbb_jax._result import ConstrainedResult, Result
from tbb_jax._running import host, running
from tbb_jax._sets import Box


def solve(given: Any, multipliers: Tree, ours: tuple, theirs: tuple, callback: Any) -> Result:
    first = 0.0 if multipliers is None else vectors.as_arrays("multipliers", multipliers)
    if host.can_drive(callback):
        return _from_host(inputs.check(given), first, ours, theirs, callback)
    return staging.call_compiled(_fused, (*ours, first), (inputs.check(given), *theirs))


def _constraints(given: Any, layout: Any, x: Tree, *rest: Any) -> tuple[Constraints, Tree]:
    def bind(fun: Any) -> Any:
        return lambda x: vectors.of_variables(fun, *rest)(layout.part(x))

    return inputs.trace(given, bind, x)


def _fused(
    settings: Options, box: Box | None, x: Tree, guess: Tree, given: Any, *theirs: Any
) -> ConstrainedResult:
    def trace(x: Tree) -> tuple[building.Traced, Constraints, Tree]:
        traced = building.trace(settings, box, x, *theirs)
        return traced, *_constraints(given, traced.method.layout, traced.x, *theirs[1:])

    x = tracing.vary_like(vectors.as_floating(x), given, guess, theirs[2])
    _, (traced, constraints, zeros) = tracing.settled(trace, x)
    (x, method, objective), first = traced, inputs.laid_out("multipliers", guess, zeros)

    def loop() -> tuple[Result, saddle.Answer, jax.Array]:
        calls = loops.Fused(method, Problem(method.evaluate, constraints))
        state, run = loops.solve(calls, constraints, method.geometry.enter(x), first)
        answer = saddle.Answer.of(state, run.point.grad, constraints)
        return rounds.finish(method, state, run), answer, constraints.violation(state.at.c)

    result, answer, violation = running.run(loop, method.budget)
    knobs = x, first, method.control, method.search, method.budget, method.xtol
    grad = without_derivative(result.grad, inexact_leaves((traced.problem, constraints)))
    result, multipliers = saddle.differentiable(result, answer, traced.problem, constraints, knobs)
    aux = objective.value_and_aux(result.x)[1] if objective.has_aux else None
    result = dataclasses.replace(result, grad=grad, aux=aux)
    return _as_result(method, result, multipliers, zeros, violation)


def _as_result(method: Any, result: Result, multipliers: Any, zeros: Tree, violation: Any) -> Any:
    x, grad = map(method.layout.part, (result.x, result.grad))
    fields = vars(result) | {"x": x, "grad": grad, "violation": violation}
    return ConstrainedResult(**fields, multipliers=tree.shaped(multipliers, zeros))


def _from_host(given: Any, guess: Tree, ours: tuple, theirs: tuple, callback: Any) -> Result:
    sides = from_host.Sides(ours, theirs)
    form, fun = building.form(sides.options), (theirs[0].fun, *theirs[1:])
    problem = host.Pieces(_problem, (*form, sides.x0), (given, *fun))
    limits, zeros, first = problem(_limits, guess)

    def call(piece: Any, *args: Any) -> Any:
        return problem(_Of(piece), *args)

    with sides.observer(callback, lambda x: sides.evaluate(x)[0]) as observe:
        calls = loops.Hosted(sides.method, call, observe)
        state, run = loops.solve(calls, limits, sides.method(from_host.enter, sides.x0), first)
    result = sides.method(_finish, state, run, limits, zeros)
    return sides.with_aux(host.ended(result, int(state.status)))


def _problem(*args: Any) -> tuple[Problem, Tree]:
    *form, x, given, fun, carried, arguments = args
    objective, layout = building.trace_objective(*form, x, fun, carried, arguments)
    x = layout.join(vectors.as_floating(x))
    constraints, zeros = _constraints(given, layout, x, carried, arguments)
    return Problem(objective.evaluate, constraints), zeros


@dataclasses.dataclass(frozen=True)
class _Of:
    piece: Any

    def __call__(self, built: tuple[Problem, Tree], *args: Any) -> Any:
        return self.piece(built[0], *args)


def _limits(built: tuple[Problem, Tree], guess: Tree) -> tuple:
    (_, constraints), zeros = built
    return constraints._replace(values=None), zeros, inputs.laid_out("multipliers", guess, zeros)


def _finish(method: Any, state: rounds.State, run: Any, limits: Constraints, zeros: Tree) -> Any:
    result, violation = rounds.finish(method, state, run), limits.violation(state.at.c)
    return _as_result(method, result, state.multipliers, zeros, violation)


def with_no_constraints(result: Result) -> ConstrainedResult:
    """For an empty list of them."""
    return ConstrainedResult(**vars(result), multipliers=[], violation=jnp.zeros_like(result.value))
