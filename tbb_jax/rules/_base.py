"""What a rule is."""

import dataclasses
from typing import Any, Protocol

import jax
from jax.typing import DTypeLike

from tbb_jax.rules._secant import Secant


class Unknown(str):
    """In place of what a solver cannot tell a rule. It says why."""


_NO_VECTORS = Unknown("only a rule with init_vectors gets it")


@dataclasses.dataclass(frozen=True, repr=False)
class Step:
    """What a rule with `propose` knows of the step that was just accepted.

    Attributes:
        secant: Its `Secant`, in which s·y may be zero or negative.
        value: f at the new point.
        grad_norm: The norm of the gradient there.
        stepsize: The step that was really taken.
        backtracked: Whether the search shortened it.
        grad: For a rule with `init_vectors`, the new gradient as one real vector.
        previous_grad: The same before the step.

    >>> step = Step(Secant(2.0, 4.0, 16.0), value=1.0, grad_norm=3.0, stepsize=0.5)
    >>> step.secant.bb1, step.backtracked
    (0.5, False)
    """

    secant: Secant
    value: Any
    grad_norm: Any
    stepsize: Any
    backtracked: Any = False
    grad: Any = _NO_VECTORS
    previous_grad: Any = _NO_VECTORS

    def __getattribute__(self, name: str) -> Any:
        if isinstance(found := object.__getattribute__(self, name), Unknown):
            raise ValueError(f"the rule reads step.{name}, which is not known here: {found}")
        return found

    def __repr__(self) -> str:
        known = (f"{k}={v!r}" for k, v in vars(self).items() if not isinstance(v, Unknown))
        return f"Step({', '.join(known)})"


class Rule(Protocol):
    """Any object with these two pure methods is a rule.

    The rules of this library are immutable pytrees whose real hyperparameters are leaves, so a new
    value compiles nothing, and `vmap` can sweep it. A `NamedTuple` gives yours the same.

    In place of `update`, a rule may have `propose(step, state)`, which gets a whole `Step`. Such a
    rule may also have `init_vectors(zeros)` in place of `init`, to keep gradients like these zeros,
    and `reference(state, value)`, to give the search its own value to improve on.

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


def stepsize_and_state(returned: Any) -> tuple[Any, Any]:
    """What `update` or `propose` gave, in which the state is easily forgotten."""
    try:
        stepsize, state = returned
    except (TypeError, ValueError):
        raise TypeError(f"a rule must return (stepsize, state), got {returned!r}") from None
    return stepsize, state


class Stateless:
    def init(self, dtype: DTypeLike) -> tuple[()]:
        return ()


def as_pytree_function(function: Any) -> jax.tree_util.Partial:
    """Move a function out of the leaves, so that the rule holding it can pass through `jit`."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)
