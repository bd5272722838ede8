"""`minimize` without general constraints, under each runner."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax

from tbb_jax._derivatives import implicit
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings, DescentState
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize import traces
from tbb_jax._minimize.hosting import Hosting
from tbb_jax._minimize.options import Functions, Inputs
from tbb_jax._minimize.traces import Callables, Traced
from tbb_jax._result import Result
from tbb_jax._running import Fused, Hosted, Runner
from tbb_jax._running.ahead import compile_ahead
from tbb_jax._running.hosted import Pieces

_LONG_VECTOR = 2**17
_BLOCK_STEPS, _BLOCK_SECONDS = 64, 0.5  # Ctrl-C cannot end a block.


def start(runner: Runner, x: Tree) -> DescentState:
    return runner.start(descent.start, x, *runner.function(descent.value_and_grad, x))


def solve_fused(functions: Functions, inputs: Inputs) -> Result:
    def last_state(runner: Fused) -> DescentState:
        state = descent.run(runner, start(runner, traced.method.geometry.enter(traced.x)))
        runner.close_bar(state)
        return state

    traced = traces.trace(functions, inputs)
    return differentiable_result(traced, last_state, traced.settings)


def differentiable_result(traced: Traced, last_state: Callable, settings: Tree) -> Result:
    """The result of the state that `last_state(runner)` gives, with derivatives and `aux`."""

    def solve(runner: Fused) -> tuple[Result, jax.Array]:
        state = last_state(runner)
        return descent.result(traced.method, state, descent.best_gradient(runner, state))

    result, first_norm = Fused(traced.method, traced).run(solve)
    return traced.for_user(implicit.differentiable(result, first_norm, traced.problem, settings))


def solve_hosted(functions: Functions, inputs: Inputs, callback: Callable | None) -> Result:
    def solve(runner: Hosted) -> Result:
        state = start(runner, x)
        if in_blocks:
            most_steps = 1 if callback or inputs.options.budget.progress else _BLOCK_STEPS
            state = _run_in_blocks(
                runner, function, state, 1 if is_long else most_steps, most_steps
            )
        else:
            state = descent.run(runner, state)
        result = runner.method(_result, state, descent.best_gradient(runner, state))
        return runner.with_status(result, state)

    hosting = Hosting(functions, inputs)
    policy = inputs.options.policy(x := hosting.x0)
    # The paper's runs must round as one compiled loop does, and on long vectors separate pieces
    # would spend their time on fresh memory. There a piece is that loop, for a block of steps.
    is_long = tree.size(x) > _LONG_VECTOR
    if in_blocks := is_long or policy.reproducible:
        function = Pieces(_with_method, functions, inputs)
    else:
        compile_ahead(solve, hosting.method, function := hosting.function(), policy.probes)
    return hosting.run(solve, function, callback)


def _run_in_blocks(
    runner: Runner, function: Pieces, state: Any, steps: int, most_steps: int
) -> DescentState:
    """The length of a block changes no step, so the time of each may set that of the next."""

    def block(state: Any, _: Any) -> Any:
        nonlocal steps
        began = time.perf_counter()
        state = function.advance(_block, state, steps)
        state.arrays[0].block_until_ready()
        in_time = steps * _BLOCK_SECONDS / max(time.perf_counter() - began, 1e-9)
        steps = min(max(int(in_time), 1), most_steps)
        return state

    return runner.iterate(block, state)


def _with_method(functions: Functions, inputs: Inputs) -> Callables:
    _, method, objective, evaluate = traces.trace(functions, inputs)
    quiet = method._replace(budget=dataclasses.replace(method.budget, progress=False))
    return Callables.of(objective, method.layout)._replace(evaluate=evaluate, method=quiet)


def _block(callables: Any, state: DescentState, steps: jax.Array) -> DescentState:
    return descent.run(Fused(callables.method, callables), state, until=state.num_steps + steps)


def _result(method: DescentSettings, state: DescentState, best_grad: Tree) -> Result:
    return method.layout.part_within(descent.result(method, state, best_grad)[0])
