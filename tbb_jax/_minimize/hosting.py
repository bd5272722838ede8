"""The pieces of `minimize` outside `jit`. Where it can, the solver sees one padded vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentSettings
from tbb_jax._inputs import padding, vectors
from tbb_jax._inputs.padding import OneVector
from tbb_jax._jax import staging, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._minimize import building, traces
from tbb_jax._minimize.options import Functions, Inputs, spread_max_move
from tbb_jax._minimize.traces import Callables
from tbb_jax._result import Result
from tbb_jax._running import Hosted, hosted
from tbb_jax._running.hosted import Pieces

_MOST_VARIABLES = 2**14  # With more, joining the leaves would cost time at every step.
_DTYPES = {np.dtype("float32")}, {np.dtype("float64")}


class Hosting:
    """The method's pieces for one call, and its start in their vectors."""

    def __init__(self, functions: Functions, inputs: Inputs) -> None:
        self._functions, self._options, self._form = functions, inputs.options, inputs.form
        self._vector = vector = _one_vector(functions, inputs)
        if vector is not None:
            self._form = self._form._replace(length=range(vector.length))
            inputs = _joined(vector, inputs)
        self.method = Pieces(building.settings, functions.maps, inputs)
        is_ready = vector is not None and inputs.box is None
        self.x0 = inputs.x0 if is_ready else self.method(first_point, inputs.x0)

    def function(self) -> Pieces:
        return Pieces(traces.callables, self._functions.without_maps, self._form)

    def run(
        self, solve: Callable[[Hosted], Result], function: Pieces, callback: Callable | None
    ) -> Result:
        """What `solve(runner)` gives, in the user's pytree and with `aux`."""

        def x_and_value(state: Any) -> tuple:
            joined, x = self.method(_both_points, state)
            value = np.asarray(state.recent_values)[-1]
            if self._functions.constraints is not None:  # That value is of the Lagrangian.
                value = self.method(penalised, function(descent.value_and_grad, joined)[0], joined)
            x = x if self._vector is None else staging.placed_beside(self._vector.part(x), x)
            return vectors.merge(x, self._functions.carried), value

        with hosted.observer(self._options.budget.progress, callback, x_and_value) as observe:
            result = solve(Hosted(self.method, function, observe))
        result = result if self._vector is None else self._vector.for_user(result)
        if self._options.has_aux:
            return dataclasses.replace(result, aux=function(_aux, result.x))
        return result


def _one_vector(functions: Functions, inputs: Inputs) -> OneVector | None:
    """None if the method itself must see the user's tree, or its placement or its rounding."""
    leaves, options = jax.tree.leaves(inputs.x0), inputs.options
    maps = functions.projection, functions.preconditioner, functions.penalty
    if (
        any(part is not None for part in maps)
        or hasattr(options.control.rule, "init_vectors")
        or {jax.typeof(leaf).dtype for leaf in leaves} not in _DTYPES
        or any(getattr(leaf, "committed", False) for leaf in leaves)
        or not 0 < (size := tree.size(leaves)) <= _MOST_VARIABLES
        or options.policy(leaves[0]).reproducible
    ):
        return None
    # The tests for constraints perturb every variable, so those get no padding.
    is_padded = functions.constraints is None
    return OneVector.of(inputs.x0, padding.num_variables(size) if is_padded else size)


def _joined(vector: OneVector, inputs: Inputs) -> Inputs:
    options, x0 = inputs.options, inputs.x0
    if options.max_move is not None:
        most = vector.join(spread_max_move(options.max_move, x0))
        options = dataclasses.replace(options, max_move=most)
    size = np.int32(vector.size) if vector.length <= padding.MOST_PADDED else None
    return Inputs(options, vector.join_box(inputs.box), vector.join(x0), size)


def first_point(method: DescentSettings, x0: Tree) -> Tree:
    return method.geometry.enter(method.layout.join(vectors.as_floating(x0)))


def penalised(method: DescentSettings, value: jax.Array, x: Tree) -> jax.Array:
    return method.geometry.penalised(value, x)


def _both_points(method: DescentSettings, state: Any) -> tuple[Tree, Tree]:
    return state.point.x, method.layout.part(state.point.x)


def _aux(traced: Callables, x: Tree) -> Any:
    return traced.value_and_aux(traced.layout.join(x))[1]
