"""The user's functions, traced for the solver's vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from tbb_jax._constraints import inputs as constraint_inputs
from tbb_jax._derivatives.optimality import ImplicitProblem
from tbb_jax._descent.state import DescentSettings
from tbb_jax._inputs import objective, vectors
from tbb_jax._inputs.joining import Layout
from tbb_jax._inputs.objective import Objective, Part
from tbb_jax._inputs.padding import OneVector
from tbb_jax._jax import tracing
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize.building import settings
from tbb_jax._minimize.options import Form, Functions, Inputs
from tbb_jax._result import Result


class Traced(NamedTuple):
    """Everything for the fused runner."""

    x: Tree  # The start, in the solver's vectors.
    method: DescentSettings
    objective: Objective
    evaluate: Callable  # x -> (f, ∇f), as the loop calls it.

    @property
    def problem(self) -> ImplicitProblem:
        value_and_aux, evaluate = self.objective.value_and_aux, self.objective.evaluate
        return ImplicitProblem(Part(value_and_aux, 0), Part(evaluate, 1), self.method.geometry)

    @property
    def settings(self) -> tuple:
        """What the solution does not depend on."""
        method = self.method
        return self.x, method.control, method.search, method.budget, method.policy

    def for_user(self, result: Result) -> Result:
        aux = self.objective.value_and_aux(result.x)[1] if self.objective.has_aux else None
        x, grad = map(self.method.layout.part, (result.x, result.grad))
        return dataclasses.replace(result, x=x, grad=grad, aux=aux)


class Callables(NamedTuple):
    """What the hosted runner's `function` pieces get."""

    evaluate: Callable
    value_and_aux: Any  # None without `has_aux`.
    layout: Layout
    constraints: Any = None
    constraint_zeros: Tree = None  # In the structure of their values.
    method: DescentSettings | None = None  # For a piece that holds a whole loop.

    @classmethod
    def of(cls, traced: Objective, layout: Layout, *constraints: Any) -> "Callables":
        with_aux = traced.value_and_aux if traced.has_aux else None
        return cls(traced.evaluate, with_aux, layout, *constraints)


def trace(functions: Functions, inputs: Inputs) -> Traced:
    def build(x: Tree) -> tuple[DescentSettings, Objective, Callable]:
        own = inputs._replace(x0=layout.part(x))
        traced, method = _trace_objective(functions, own.form)[0], settings(functions, own)
        stores = not method.policy.reproducible
        return method, traced, objective.Stored(traced.evaluate) if stores else traced.evaluate

    layout = Layout.of(x := vectors.as_floating(inputs.x0), keep_order=inputs.form.is_dense)
    x = layout.join(tracing.vary_like(x, x, inputs.options, inputs.box, functions.penalty))
    x, parts = tracing.with_varying_axes(build, x, functions._replace(constraints=None))
    return Traced(x, *parts)


def callables(functions: Functions, form: Form) -> Callables:
    traced, layout, x = _trace_objective(functions, form)
    constraints = () if functions.constraints is None else trace_constraints(functions, layout, x)
    return Callables.of(traced, layout, *constraints)


def _trace_objective(functions: Functions, form: Form) -> tuple[Objective, Layout, Tree]:
    layout: Any = Layout.of(x := vectors.as_floating(form.x0), keep_order=form.is_dense)
    layout = layout if form.length is None else OneVector.of(x, len(form.length))
    fun, x = vectors.UserFunction(functions.fun, functions.carried, functions.args), layout.join(x)
    return objective.trace(fun.evaluate, x, layout, form.has_aux, form.value_and_grad), layout, x


def trace_constraints(functions: Functions, layout: Layout, x: Tree) -> tuple[Any, Tree]:
    def evaluate(fun: Callable, x: Tree) -> Tree:
        return vectors.UserFunction(fun, functions.carried, functions.args).evaluate(layout.part(x))

    return constraint_inputs.trace(functions.constraints, evaluate, x)
