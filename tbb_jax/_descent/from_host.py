"""The loops of `descent.run`, in Python. The steps are the same functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings, State
from tbb_jax._descent.stopping.probing import ProbeState, Stage
from tbb_jax._jax.packing import Packed
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING
from tbb_jax._running.host import Observer, Pieces


def run(
    pieces: Pieces,
    state: Packed,
    evaluate: Callable[[Tree], tuple],
    observe: Observer,
    step: Callable | None = None,
) -> Packed:
    """`evaluate` gives f, ∇f and whatever else a `step` other than `descent.proceed` takes."""
    while (status := state.read("status")) <= RUNNING:
        if status == RUNNING:
            x = pieces(descent.trial_point, state)
            state = pieces.advance(step or _proceed, state, x, *evaluate(x))
        else:
            found = pieces.start(_first_probe, state)
            while found.read("number") < Stage.DONE:
                x = pieces(_probe_point, found, state)
                found = pieces.advance(_learn, found, state, x, evaluate(x)[1])
            state = pieces.advance(_review, state, found)
        if not observe(state):
            break
    return state


def _proceed(method: DescentSettings, state: State, x: Tree, value: jax.Array, grad: Tree) -> State:
    return descent.proceed(method, state, x, value, grad, jnp.array(True))


def _first_probe(method: DescentSettings, state: State) -> ProbeState:
    return descent.question(method, state).start()


def _probe_point(method: DescentSettings, found: ProbeState, state: State) -> Tree:
    return descent.question(method, state).point(found)


def _learn(method: DescentSettings, found: ProbeState, state: State, *seen: Tree) -> ProbeState:
    return descent.question(method, state).learn(found, *seen)


def _review(method: DescentSettings, state: State, found: ProbeState) -> State:
    return descent.review(method, state, descent.question(method, state), found)
