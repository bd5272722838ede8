"""The steps of the augmented Lagrangian method in order, under `jit` and from the host alike."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._constraints import estimates, inner, lagrangian, optimality, rounds, scaling
from tbb_jax._constraints.inner import Round
from tbb_jax._constraints.lagrangian import Augmentation, Constraints, Problem
from tbb_jax._constraints.state import RoundEnd, State
from tbb_jax._descent import descent, from_host
from tbb_jax._descent.state import DescentSettings
from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING
from tbb_jax._running import driver, host, progress_bar


@dataclasses.dataclass
class Fused:
    """Everything in one compiled loop."""

    settings: DescentSettings
    functions: Problem
    blur: float = 0.0

    def method(self, piece: Callable, *args: Any) -> Any:
        return piece(self.settings, *args)

    def problem(self, piece: Callable, x: Tree, *args: Any) -> Any:
        return piece(self.functions, x, *args)

    start = advance = method

    def repeat(self, count: jax.Array, step: Callable, carry: Tree) -> Tree:
        def body(k: jax.Array, carry: Tree) -> Tree:
            return tree.where(k < count, step(k, carry), carry)

        return lax.fori_loop(jnp.int32(0), over_lanes(count), body, carry)

    def descend(self, run: Any, this: Round) -> Any:
        def evaluate(x: Tree) -> tuple:
            return lagrangian.augmented(self.functions, x, this.term)

        def iteration(run: Any, active: jax.Array) -> Any:
            x = descent.trial_point(self.settings, run)
            value, grad, f, c = evaluate(x)
            run = inner.proceed(self.settings, run, x, value, grad, f, c, this, active)
            if self.settings.budget.progress:
                progress_bar.report(run.num_steps, run.num_evaluations, run.point.grad_norm)
            return run

        review = descent.reviewer(self.settings._replace(evaluate=lambda x: evaluate(x)[:2]), run)
        return driver.iterate(iteration, run, False, review=review)

    def rounds(self, step: Callable, carry: tuple) -> tuple:
        def one_round(carry: tuple) -> tuple:
            return tree.where(carry[0].status == RUNNING, step(*carry), carry)

        carry = tracing.vary_like(carry, carry)
        carry = packing.while_loop(lambda c: over_lanes(c[0].status == RUNNING), one_round, carry)
        if self.settings.budget.progress:
            progress_bar.close(carry[1].num_steps, carry[1].point.grad_norm, jnp.array(False))
        return carry


class Hosted:
    """The method's pieces and the problem's, compiled apart. The inner run is packed."""

    def __init__(
        self, pieces: host.Pieces, problem: Callable, observe: host.Observer, blur: float = 0.0
    ) -> None:
        self.method, self.start, self.advance = pieces, pieces.start, pieces.advance
        self.problem, self.blur, self._observe = problem, blur, observe
        self.state: State | None = None  # As it was before the present round.
        self._goes_on = True

    def repeat(self, count: jax.Array, step: Callable, carry: Tree) -> Tree:
        for k in range(int(count)):
            carry = step(k, carry)
        return carry

    def descend(self, run: packing.Packed, this: Round) -> packing.Packed:
        def evaluate(x: Tree) -> tuple:
            return *self.problem(lagrangian.augmented, x, this.term), this

        def observe(run: packing.Packed) -> bool:
            self._goes_on = self._observe(run)
            return self._goes_on

        return from_host.run(self.method, run, evaluate, observe, inner.proceed)

    def rounds(self, step: Callable, carry: tuple) -> tuple:
        while int(carry[0].status) == RUNNING and self._goes_on:
            self.state = carry[0]
            carry = step(*carry)
        return carry


def solve(calls: Fused | Hosted, limits: Constraints, x0: Tree, guess: jax.Array) -> tuple:
    """The last state of the rounds, and that of the descent within them."""
    first = calls.problem(estimates.measure, x0, *calls.method(_no_term, x0, guess))
    gaps, weights = calls.method(_first_gaps, limits, first)
    normal = calls.problem(lagrangian.force_of, x0, weights)
    nearer = calls.method(scaling.towards_limits, x0, gaps, normal)
    grad, _, c = calls.problem(lagrangian.gradients, nearer, weights)
    state, origin = calls.method(rounds.start, limits, first, guess, nearer, grad, c)

    def one_round(state: State, run: Any) -> tuple:
        this, multipliers, final_term, active = calls.method(_plan, limits, state, origin, run)
        force = calls.problem(lagrangian.force_of, state.at.x, multipliers)
        run = calls.advance(inner.begin, run, this, state.at, force, state.remember, active)
        run = calls.descend(run, this)
        x = calls.method(inner.last_point, run)
        new = calls.problem(estimates.measure, x, state.scales.sizes, final_term)

        def probe(k: jax.Array, curvature: Tree) -> Tree:
            there = calls.method(_probe_point, x, state.counters.rounds, k, calls.blur)
            seen = calls.problem(lagrangian.gradients, there, new.multipliers)
            return calls.method(optimality.with_probe, curvature, new, *seen[:2])

        count, flat = calls.method(_probes, this, state, run, new)
        curvature = calls.repeat(count, probe, flat)
        state = calls.method(_update, state, origin, this, run, new, curvature)
        return state, calls.advance(_counted, run, count)

    return calls.rounds(one_round, (state, calls.start(rounds.first_run, first.at)))


def _no_term(_: DescentSettings, x: Tree, like: jax.Array) -> tuple[Tree, Augmentation]:
    zeros = jnp.zeros_like(like)
    return scaling.first_sizes(x), Augmentation(zeros, zeros.sum(), zeros + 1)


def _first_gaps(_: DescentSettings, limits: Constraints, first: Any) -> tuple:
    scales, gaps = scaling.first_gaps(limits, first)
    return gaps, gaps / scales


def _plan(method: DescentSettings, limits: Constraints, state: State, *rest: Any) -> tuple:
    this = rounds.plan(method, limits, state, *rest)
    final_term = this.term._replace(penalty=jnp.where(state.only_tests, 0, state.penalty))
    multipliers = this.term.next_multipliers(limits, state.at.c)
    return this, multipliers, final_term, (state.status == RUNNING) & ~state.only_tests


def _probes(method: DescentSettings, this: Round, state: State, run: Any, new: Any) -> tuple:
    return rounds.probes(method, state, RoundEnd(this, run, new)), tree.zeros_like(
        (new.force_terms,) * 2
    )


def _probe_point(method: DescentSettings, x: Tree, number: jax.Array, k: Any, blur: Any) -> Tree:
    return optimality.probe_point(method, x, optimality.num_probes(x) * number + k, blur)


def _update(method: DescentSettings, state: State, origin: Any, *end: Any) -> State:
    return rounds.update(method, state, origin, RoundEnd(*end[:3]), end[3])


def _counted(_: DescentSettings, run: Any, probes: jax.Array) -> Any:
    return run._replace(num_evaluations=run.num_evaluations + 1 + probes)
