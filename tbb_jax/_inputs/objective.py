"""A user's function, traced once and checked."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._inputs import vectors
from tbb_jax._inputs.joining import Layout
from tbb_jax._jax import fusion, staging, tracing, tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree

_OWN_GRADIENT = (
    "If fun can supply its own gradient, from forward mode, an adjoint solver or NumPy through "
    "jax.pure_callback, return (value, gradient) and pass value_and_grad=True."
)


@dataclasses.dataclass(frozen=True)
class Objective:
    value_and_aux: tracing.Hoisted
    evaluate: tracing.Hoisted  # x -> (f, ∇f)
    has_aux: bool


@pytree
class Part:
    """One of a function's outputs, as a function that is a pytree."""

    function: Callable[[Tree], tuple]
    index: int = static()

    def __call__(self, x: Tree) -> Any:
        return self.function(x)[self.index]


@pytree
class Stored:
    """x -> (f, ∇f). XLA would compute a stencil's gradient again in each kernel that reads it."""

    evaluate: tracing.Hoisted

    def __call__(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, grad = self.evaluate(x)
        return value, fusion.stored(grad)


def trace(
    fun: Callable[[Tree], Any], x: Tree, layout: Layout, has_aux: bool, value_and_grad: bool
) -> Objective:
    """`fun` takes the user's tree, and the result takes the solver's, such as x."""

    def plain(x: Tree) -> tuple[jax.Array, Any]:
        return _value_and_aux(fun(layout.part(x)), has_aux)

    def with_gradient(x: Tree) -> tuple[tuple[jax.Array, Any], Tree]:
        output = fun(x := layout.part(x))
        if not _is_pair(output):
            wanted = "((value, aux), gradient)" if has_aux else "(value, gradient)"
            raise TypeError(f"with value_and_grad=True, fun must return {wanted}")
        return _value_and_aux(output[0], has_aux), layout.join(_gradient_like(output[1], x))

    try:
        traced = tracing.hoist(with_gradient if value_and_grad else plain, x)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(_OWN_GRADIENT)
        raise
    if value_and_grad:
        return Objective(tracing.hoist(lambda x: traced(x)[0], x), _evaluator(traced, x), has_aux)
    try:
        # Differentiating the trace spares running `fun` again. But a custom rule may close over a
        # value of `fun`, which then shows as a tracer that has escaped.
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            evaluate = _evaluator(jax.value_and_grad(traced, has_aux=True), x)
            if set(map(id, jax.tree.leaves(evaluate))) <= set(map(id, jax.tree.leaves(traced))):
                return Objective(traced, evaluate, has_aux)
        return Objective(traced, _evaluator(jax.value_and_grad(plain, has_aux=True), x), has_aux)
    except (ValueError, NotImplementedError) as error:
        kind = ValueError if isinstance(error, ValueError) else NotImplementedError
        raise kind(f"reverse mode failed on fun: {error}\n{_OWN_GRADIENT}") from error


def _evaluator(both: Callable[[Tree], tuple[tuple, Tree]], x: Tree) -> tracing.Hoisted:
    def evaluate(x: Tree) -> tuple[jax.Array, Tree]:
        (value, _), grad = both(x)
        return value, tree.conj(grad)

    return tracing.hoist(evaluate, x)


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def _value_and_aux(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """The objective in at least float32, and what came beside it."""
    if has_aux and not _is_pair(output):
        raise TypeError("with has_aux=True, fun must return a pair (scalar, aux)")
    value, aux = output if has_aux else (output, None)
    if not staging.is_numeric(value):
        raise TypeError(
            f"fun must return a real scalar, got {type(value).__name__}; pass has_aux=True if it "
            "returns (scalar, aux), or value_and_grad=True if it returns (scalar, gradient)"
        )
    if jnp.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise TypeError(
            f"fun must return a real scalar, got shape {jnp.shape(value)} "
            f"and dtype {jnp.result_type(value)}"
        )
    return lax.convert_element_type(value, tree.scalar_dtype(value)), aux


def _gradient_like(grad: Tree, x: Tree) -> Tree:
    structure: Any = jax.tree.structure(x)
    try:
        # Whatever stands in the place of a leaf that is no variable is dropped.
        grad = jax.tree.map(
            lambda x, g: None if x is None else g, x, grad, is_leaf=lambda node: node is None
        )
        grad = jax.tree.map(lambda _, g: jnp.asarray(g) if isinstance(g, list) else g, x, grad)
    except ValueError:
        pass
    if structure != jax.tree.structure(grad):
        raise TypeError(
            f"with value_and_grad=True, the gradient must have the structure of x, {structure}, "
            f"but it has {jax.tree.structure(grad)}"
        )
    if not vectors.same_shapes(grad, x):
        raise ValueError(
            f"with value_and_grad=True, the gradient must have the shape of x, "
            f"{vectors.shapes(x)}, but it has {vectors.shapes(grad)}"
        )
    return vectors.like("fun's gradient", grad, x)
