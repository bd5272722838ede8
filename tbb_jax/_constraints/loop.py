"""The loop of the augmented Lagrangian method, whose steps are in `outer.py` and `inner.py`."""

from collections.abc import Callable
from typing import Any

import jax

from tbb_jax._constraints import estimates, inner, lagrangian, optimality, outer, scaling
from tbb_jax._constraints.lagrangian import ConstraintVector
from tbb_jax._constraints.state import OuterState
from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentState
from tbb_jax._jax.tree import Tree
from tbb_jax._running import Runner


def solve(
    runner: Runner,
    limits: ConstraintVector,
    x0: Tree,
    guess: jax.Array,
    least_size: float = 0.0,
    report: Callable[[OuterState], Any] = lambda state: None,
) -> tuple[OuterState, DescentState]:
    """The last state of the outer iteration, and that of the descent within it.

    `least_size` is the least variable that finite differences resolve, or zero without them.
    `report` sees each outer iteration begin.
    """
    # The first scales come from x₀, and from one step towards the limits.
    first = runner.function(estimates.measure, x0, x0, *runner.method(outer.first_term, x0, guess))
    gaps, weights = runner.method(scaling.first_weights, limits, first)
    normal = runner.function(lagrangian.jacobian_transposed, x0, weights)
    nearer = runner.method(scaling.towards_limits, x0, gaps, normal)
    grad, _, c = runner.function(lagrangian.gradients, nearer, weights)
    state, origin = runner.method(outer.start, limits, first, guess, nearer, grad, c)

    def outer_iteration(carry: tuple[OuterState, DescentState]) -> tuple:
        report(state := carry[0])
        sub, multipliers, term, active = runner.method(
            outer.plan, limits, state, origin, carry[1], least_size
        )
        jt_lambda = runner.function(lagrangian.jacobian_transposed, state.at.x, multipliers)

        def evaluate(x: Tree) -> tuple:
            return *runner.function(lagrangian.augmented, x, sub.term), sub

        given = sub, state.at, jt_lambda, state.keeps_curvature, active
        run = runner.advance(inner.start, carry[1], *given)
        run = descent.run(runner, run, evaluate, inner.proceed)
        x = runner.method(inner.last_point, run)
        new = runner.function(estimates.measure, x, x0, state.scales.sizes, term)

        def probe(k: jax.Array, curvatures: Tree) -> Tree:
            which = state.counters.outer, k
            near = runner.method(optimality.probe_point, x, sizes, *which, least_size)
            grad, jt_lambda, _ = runner.function(lagrangian.gradients, near, new.multipliers)
            return runner.method(optimality.after_probe, curvatures, new, grad, jt_lambda)

        count, sizes, zeros = runner.method(outer.probes, state, sub, run, new)
        curvatures = runner.fori_loop(count, probe, zeros)
        state = runner.method(outer.update, state, origin, sub, run, new, curvatures)
        return state, runner.advance(_counted, run, count)

    carry = state, runner.start(outer.first_run, first.at)
    carry = runner.while_loop(lambda carry: runner.is_running(carry[0]), outer_iteration, carry)
    runner.close_bar(carry[1])
    return carry


def _counted(_: Any, run: DescentState, probes: jax.Array) -> DescentState:
    return run._replace(num_evaluations=run.num_evaluations + 1 + probes)
