"""What a rule is."""

from typing import Any, Protocol

import jax
from jax.typing import DTypeLike

from tbb_jax.rules._secant import Secant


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


def as_pytree_function(function: Any) -> jax.tree_util.Partial:
    """Move a function out of the leaves, so that the rule holding it can pass through `jit`."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)
