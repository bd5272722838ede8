"""`Minimizer`: the parts of `minimize`, for a loop of the user's own."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from tbb_jax._descent import descent
from tbb_jax._descent.state import DescentState
from tbb_jax._descent.stopping.state import Audit
from tbb_jax._inputs import vectors
from tbb_jax._inputs.joining import Layout
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.roles import roles
from tbb_jax._jax.tree import Tree, inexact_leaves
from tbb_jax._minimize import options, traces, unconstrained
from tbb_jax._minimize.minimize import minimize
from tbb_jax._minimize.options import Functions, Inputs, Options
from tbb_jax._result import RUNNING, Result
from tbb_jax._running import Fused


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A leaf of x0 that is no array, kept out of the leaves of a state."""

    value: Any


class MinimizerState(NamedTuple):
    """Where a run of `Minimizer` stands. It is a pytree of arrays, and a stored format.

    Read it through its properties. Its two fields are described in the manual, under stored data.
    """

    descent: DescentState
    carried: Tree

    @property
    def x(self) -> Tree:
        """The last accepted point, which need not be the best so far."""
        return vectors.merge(self.descent.point.x, _unwrap(self.carried))

    @property
    def value(self) -> jax.Array:
        return self.descent.recent_values[..., -1]

    @property
    def grad(self) -> Tree:
        return self.descent.point.grad

    @property
    def grad_norm(self) -> jax.Array:
        return self.descent.point.grad_norm

    @property
    def num_steps(self) -> jax.Array:
        return self.descent.num_steps

    @property
    def num_evaluations(self) -> jax.Array:
        return self.descent.num_evaluations

    @property
    def done(self) -> jax.Array:
        """Whether the run has ended, well or not. `Minimizer.result` says which."""
        return self.descent.status != RUNNING


class Minimizer:
    """`minimize`, one step at a time. It takes the same keyword arguments, and the same steps.

    There are two exceptions. With `pairs="auto"` on at most 32 variables it keeps 48 pairs, where
    `minimize` keeps all. And it tries a variable whose slope has vanished at zero, and not at x0.

    Every method is pure, works under `jit`, `vmap` and `scan`, and compiles once when it is called
    eagerly. Give each the same `args`: a state holds values and gradients of the objective so far,
    and a search judges new values against them. For a new objective, call `init(state.x, args)`.
    Differentiate `result`. The derivative of a state is NaN.

    >>> import jax.numpy as jnp
    >>> solver = Minimizer(lambda x, centre: jnp.cosh(x - centre), pairs=1)
    >>> state = solver.init(0.0, args=(3.0,))
    >>> while not state.done:
    ...     state = solver.step(state, args=(3.0,))
    >>> print(f"{state.x:.3f}", solver.result(state, args=(3.0,)).success)
    3.000 True
    """

    def __init__(self, fun: Callable[..., Any], **keywords: Any) -> None:
        defaults = inspect.getfullargspec(minimize).kwonlydefaults or {}
        if unknown := keywords.keys() - defaults.keys():
            raise TypeError(
                f"Minimizer got the unknown option {min(unknown)!r}; x0 and args go to its "
                f"methods, and its options are {', '.join(defaults)}"
            )
        if keywords.get("constraints") is not None:
            raise ValueError(
                "Minimizer takes bounds but no constraints. To solve in stages, call minimize with "
                "a small max_steps, and pass it the x and the multipliers of its last result"
            )
        if keywords.get("callback") is not None:
            raise ValueError("Minimizer takes no callback; do its work in your loop over step")
        self._options, self._functions = options.check(fun, defaults | keywords, is_stored=True)
        self._bounds = keywords.get("bounds")

    def init(self, x0: Tree, args: tuple[Any, ...] = ()) -> MinimizerState:
        """The state at x0, for one evaluation."""
        x, carried = vectors.split(x0)
        box = options.check_problem(self._functions, self._bounds, x, args)
        return MinimizerState(self._call(_init, box, x, carried, args), _wrap(carried))

    def step(self, state: MinimizerState, args: tuple[Any, ...] = ()) -> MinimizerState:
        """Try points until one is accepted or the run ends. An ended state stays as it is."""
        return MinimizerState(self._continue(_step, state, args), state.carried)

    def run(self, state: MinimizerState, args: tuple[Any, ...] = ()) -> MinimizerState:
        """Step until the run ends."""
        return MinimizerState(self._continue(_run, state, args), state.carried)

    def result(self, state: MinimizerState, args: tuple[Any, ...] = ()) -> Result:
        """What `minimize` returns. Before the end, that is the best point and `MAX_STEPS`."""
        result = self._continue(_result, state, args)
        return dataclasses.replace(result, x=vectors.merge(result.x, _unwrap(state.carried)))

    def _continue(self, function: Callable, state: MinimizerState, args: tuple) -> Any:
        if not isinstance(state, MinimizerState):
            raise TypeError(f"state must come from Minimizer.init, got {type(state).__name__}")
        x = state.descent.point.x
        box = options.check_problem(self._functions, self._bounds, x, args, warn=False)
        return self._call(function, box, None, _unwrap(state.carried), args, state.descent)

    def _call(
        self, function: Callable, box: Any, x: Tree, carried: Tree, args: tuple, *more: Any
    ) -> Any:
        functions = self._functions._replace(carried=carried, args=args)
        return staging.call_compiled(function, functions, Inputs(self._options, box, x), *more)


def _wrap(carried: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(carried)
    return jax.tree.unflatten(
        structure,
        [
            leaf if staging.is_numeric(leaf) and not role.is_static(leaf) else Static(leaf)
            for leaf, role in zip(leaves, roles(carried), strict=True)
        ],
    )


def _unwrap(carried: Tree) -> Tree:
    def is_static(node: Any) -> bool:
        return isinstance(node, Static)

    return jax.tree.map(lambda n: n.value if is_static(n) else n, carried, is_leaf=is_static)


def _init(functions: Functions, inputs: Inputs) -> DescentState:
    traced = traces.trace(functions, inputs)
    state = Fused(traced.method, traced).run(functools.partial(_start, inputs.options))
    return _with_nan_tangents(state, traced)


def _start(options: Options, runner: Fused) -> DescentState:
    x, method, *_ = runner.functions
    state = unconstrained.start(runner, method.geometry.enter(x))
    has_audit = method.policy.allows_rounding and not _had_papers_test(options, x)
    audit = Audit.blank(state.stepsize.dtype) if has_audit else None
    return tracing.vary_like(_as_stored(state, method.layout, audit), state)


def _had_papers_test(options: Options, x: Tree) -> bool:
    """Up to format 5 such a run had no `audit` and no `path`, even with pairs."""
    return bool(options.pairs) and options.control.uphill == "raydan" and tree.is_double(x)


def _advance(
    one_step: bool, functions: Functions, inputs: Inputs, stored: DescentState
) -> DescentState:
    def advance(runner: Fused) -> DescentState:
        new = descent.run(runner, state, until=stored.num_steps + 1 if one_step else None)
        runner.close_bar(new, may_resume=True)
        return new

    traced, state = _resumed(functions, inputs, stored)
    new = Fused(traced.method, traced).run(advance)
    return _with_nan_tangents(_as_stored(new, traced.method.layout, stored.watch.audit), traced)


_step, _run = functools.partial(_advance, True), functools.partial(_advance, False)


def _result(functions: Functions, inputs: Inputs, stored: DescentState) -> Result:
    traced, state = _resumed(functions, inputs, stored)
    return unconstrained.differentiable_result(traced, lambda _: state, settings=())


def _as_stored(state: DescentState, layout: Layout, audit: Audit | None) -> DescentState:
    """A stored state has the user's pytree, and a record that the loop need not carry."""
    return layout.part_within(state)._replace(watch=state.watch._replace(audit=audit))


def _resumed(
    functions: Functions, inputs: Inputs, stored: DescentState
) -> tuple[traces.Traced, DescentState]:
    traced = traces.trace(functions, inputs._replace(x0=stored.point.x))
    fresh = jax.eval_shape(lambda: _start(inputs.options, Fused(traced.method, traced)))
    if _had_papers_test(inputs.options, traced.x):
        fresh = fresh._replace(watch=stored.watch)
    if not vectors.same_shapes(fresh, stored):
        raise ValueError(
            "this state comes from a Minimizer with other options, or from a batch; continue it "
            "with the options that made it, under vmap for a batch, or call init(state.x, args)"
        )
    point, best = map(traced.method.layout.join_within, (stored.point, stored.best))
    return traced, stored._replace(point=point, best=best, watch=stored.watch._replace(audit=None))


def _with_nan_tangents(state: DescentState, traced: traces.Traced) -> DescentState:
    visible = state.point.x, state.point.grad, state.point.grad_norm, state.recent_values
    x, grad, norm, values = without_derivative(visible, inexact_leaves(traced))
    point = state.point._replace(x=x, grad=grad, grad_norm=norm)
    return state._replace(point=point, recent_values=values)
