"""`minimize` outside `jit`: the user's function is compiled alone, and Python runs the loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from tbb_jax._descent import descent, from_host
from tbb_jax._descent.state import DescentSettings, State
from tbb_jax._inputs import vectors
from tbb_jax._inputs.joining import Layout
from tbb_jax._inputs.objective import Objective
from tbb_jax._jax import tree
from tbb_jax._jax.packing import Packed
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize import building
from tbb_jax._minimize.options import Options
from tbb_jax._result import RUNNING, Result, Status
from tbb_jax._running import host
from tbb_jax._running.host import Pieces

_LONG_VECTOR = 2**17
_FUSED_STEPS = 64


class Sides:
    """The compiled parts of one call. Only `function` depends on what is minimised."""

    def __init__(self, ours: tuple, theirs: tuple) -> None:
        (self.options, _, self.x0), (functions, self.carried, args) = ours, theirs
        form, fun = building.form(self.options), (functions.fun, self.carried, args)
        self.function = Pieces(building.trace_objective, (*form, self.x0), fun)
        self.method = Pieces(building.settings, ours, (functions._replace(fun=None),))

    def evaluate(self, x: Tree) -> tuple:
        return self.function(_evaluate, x)

    def observer(self, callback: Callable | None, plain_value: Callable | None = None) -> Any:
        """`plain_value` gives f, for a run whose own values have a term added."""

        def describe(state: Packed) -> tuple:
            joined, x = self.method(_point, state)
            value = state.read("recent_values")[-1]
            if plain_value is not None:
                value = self.method(penalised, plain_value(joined), joined)
            return vectors.merge(x, self.carried), value.item()

        return host.observer(self.options.budget.progress, callback, describe)

    def with_aux(self, result: Result) -> Result:
        if not self.options.has_aux:
            return result
        return dataclasses.replace(result, aux=self.function(_aux, result.x))


def solve(ours: tuple, theirs: tuple, callback: Callable | None) -> Result:
    sides = Sides(ours, theirs)
    _, grad = seen = sides.evaluate(x := sides.method(enter, sides.x0))
    with sides.observer(callback) as observe:
        state = sides.method.start(descent.start, x, *seen)
        if steps := _steps_to_fuse(sides.options, x, callback):
            whole = Pieces(building.trace, ours, theirs)
            while state.read("status") == RUNNING:
                if not observe(state := whole.advance(_some_steps, state, steps)):
                    break
        else:
            state = from_host.run(sides.method, state, sides.evaluate, observe)
    best = None if state.read("status") == Status.CONVERGED else sides.method(_lost, state)
    if best is not None:
        _, grad = sides.evaluate(best)
    return sides.with_aux(host.ended(sides.method(_finish, state, grad), state.read("status")))


def _steps_to_fuse(options: Options, x: Tree, callback: Callable | None) -> int:
    """How many steps one compiled loop takes before Python can act again, or 0 for no such loop.

    The paper's runs must round as they always have. On long vectors, pieces would spend their
    time on fresh memory.
    """
    if not (options.is_exact(x) or tree.size(x) > _LONG_VECTOR):
        return 0
    return 1 if callback or options.budget.progress else _FUSED_STEPS


def _some_steps(traced: building.Traced, state: State, steps: jax.Array) -> State:
    quiet = dataclasses.replace(traced.method.budget, progress=False)
    return descent.run(traced.method._replace(budget=quiet), state, state.num_steps + steps)


def enter(method: DescentSettings, x0: Tree) -> Tree:
    return method.geometry.enter(method.layout.join(vectors.as_floating(x0)))


def _point(method: DescentSettings, state: State) -> tuple[Tree, Tree]:
    return state.point.x, method.layout.part(state.point.x)


def penalised(method: DescentSettings, value: jax.Array, x: Tree) -> jax.Array:
    return method.geometry.penalised(value, x)


def _evaluate(traced: tuple[Objective, Layout], x: Tree) -> tuple:
    return traced[0].evaluate(x)


def _aux(traced: tuple[Objective, Layout], x: Tree) -> Any:
    return traced[0].value_and_aux(traced[1].join(x))[1]


def _lost(method: DescentSettings, state: State) -> Tree:
    """The best point, if its gradient was not kept."""
    return None if method.keeps_best_gradient else state.best.x


def _finish(method: DescentSettings, state: State, best_grad: Tree) -> Result:
    result, _ = descent.finish(method._replace(evaluate=lambda _: (None, best_grad)), state)
    return method.layout.part_within(result)
