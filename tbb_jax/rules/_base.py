"""What a rule is."""

import dataclasses
import inspect
from typing import Any, Protocol, TypeVar, dataclass_transform

import jax
from jax.typing import DTypeLike

from tbb_jax.rules._secant import Secant

T = TypeVar("T")


class Rule(Protocol):
    """Any object with these two pure methods is a rule.

    The rules of this library are immutable pytrees whose real hyperparameters are leaves, so a new
    value compiles nothing, and `vmap` and `grad` reach it. A `NamedTuple` gives yours the same.

    >>> from typing import NamedTuple
    >>> class Damped(NamedTuple):
    ...     factor: float
    ...     def init(self, dtype):
    ...         return ()
    ...     def update(self, secant, state):
    ...         return self.factor * secant.bb1, state
    >>> Damped(0.5).update(Secant(ss=2.0, sy=4.0, yy=16.0, k=1), ())
    (0.25, ())
    """

    def init(self, dtype: DTypeLike) -> Any:
        """The state before the first pair: a pytree of arrays, whose floats have this dtype."""

    def update(self, secant: Secant, state: Any) -> tuple[jax.Array, Any]:
        """The next stepsize and state. Only pairs with s·y > 0 arrive here."""


class Stateless:
    def init(self, dtype: DTypeLike) -> tuple[()]:
        return ()


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are leaves, unless they are marked `static()`."""
    # JAX finds the structures of two dataclasses equal if their fields are alike, and `jit` can
    # then run one rule's code for another. A static field with the class tells them apart.
    cls.__annotations__ = {**inspect.get_annotations(cls), "_kind": type}
    kind = dataclasses.field(default=cls, repr=False, metadata={"static": True})
    cls._kind = kind  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


def as_pytree_function(function: Any) -> jax.tree_util.Partial:
    """Move a function out of the leaves, so that the rule holding it can pass through `jit`."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)
