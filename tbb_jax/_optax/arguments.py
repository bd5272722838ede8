"""The arguments that optax passes to `update`, and what to say when one is missing."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import optax
from jax import lax

from tbb_jax._descent.stepsize import Taken
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax.rules._base import Unknown

# Other links of a chain take these, so they are no part of a batch.
_OF_OPTAX = {"value", "grad", "value_fn", "grad_fn", "obj_fn"}


def require_params(name: str, params: Tree) -> None:
    if params is None:
        raise ValueError(f"{name} needs the parameters: call update(grads, state, params)")


def require(name: str, **arguments: Any) -> None:
    if missing := [key for key, value in arguments.items() if value is None]:
        keywords = ", ".join(f"{key}=..." for key in arguments)
        raise TypeError(
            f"{name} needs {' and '.join(missing)}: call update(grads, state, params, {keywords}), "
            "where value_fn maps parameters to the loss on the current batch. It chooses its step "
            "by evaluating that loss at another point. In a loop that you do not own, such as "
            "Flax's TrainState.apply_gradients, use auto_adam(), which needs only gradients, or "
            "tbb() if the loss is the same at every step"
        )


def bind(name: str, value_fn: Callable[..., Any], extra_args: dict, params: Tree) -> Callable:
    """`value_fn` as a function of the parameters alone, given the extra arguments that it names."""
    try:
        wanted = list(inspect.signature(value_fn).parameters.values())[1:]
    except ValueError:  # Some built-in functions have no signature.
        wanted = []
    named = {argument.name for argument in wanted}
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in wanted)
    extra_args = {
        key: argument
        for key, argument in extra_args.items()
        if key in named or (takes_any and key not in _OF_OPTAX)
    }

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
        raise ValueError(
            f"{name} calls value_fn on all the parameters, so it cannot run inside optax.masked "
            "or optax.partition; chain it outside them, or pass only the parameters to be trained"
        )
    return functools.partial(value_fn, **extra_args)


class Loss(NamedTuple):
    """The loss on the current batch, which several devices may share."""

    function: Callable[[Tree], jax.Array]
    axis_name: Hashable | None

    def mean(self, values: Tree) -> Tree:
        # Axis by axis, since a value may vary along only some of them.
        return functools.reduce(lax.pmean, jax.tree.leaves(self.axis_name), values)

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]:
        """Both are means over the devices, whether or not the function takes that mean itself."""
        value, grad = jax.value_and_grad(lambda p: self.mean(self.function(p)))(params)
        # Where JAX knows that the parameters vary, each device gets its share of the gradient.
        for axis in jax.tree.leaves(self.axis_name):
            grad = (lax.psum if axis in tracing.varying_axes(params) else lax.pmean)(grad, axis)
        return value, grad


def loss(name: str, value_fn: Any, extra_args: dict, params: Tree, axis_name: Any) -> Loss:
    require_params(name, params)
    require(name, value_fn=value_fn)
    return Loss(bind(name, value_fn, extra_args, params), axis_name)


NO_VALUE = Unknown("pass value= to update")


def taken(proposed: jax.Array, s: Tree, grads: tuple[Tree, Tree], extra_args: dict) -> Taken:
    """What a rule with `propose` can be told of the step s, which is along the older gradient.

    Later links of the chain may have changed that step, so it is measured.
    """
    value = extra_args.get("value", NO_VALUE)
    stepsize = tree.divide(tree.norm(s), tree.norm(grads[1]))
    return Taken(value, tree.norm(grads[0]), stepsize, stepsize < 0.95 * proposed, grads)
