"""What a penalty is, and what the built-in ones share."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax import _checks as checks
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tree
from tbb_jax._jax.tree import Tree


class AnyPenalty(abc.ABC):
    acts_on_entries = False  # Then its prox in a box is its prox, clipped.

    @abc.abstractmethod
    def value(self, x: Tree) -> jax.Array:
        """h(x)."""

    @abc.abstractmethod
    def prox(self, x: Tree, stepsize: Any) -> Tree:
        """The z that minimises h(z) + ‖z − x‖²/(2·stepsize)."""

    @abc.abstractmethod
    def check(self, x: Tree) -> None:
        """Raise an error if the penalty does not fit these variables."""

    @property
    def least_subgradient(self) -> Callable[[Tree, Tree], Tree] | None:
        """(x, g) -> the shortest vector in g + ∂h(x), where that has a closed form."""
        return None


@jax.tree_util.register_pytree_node_class
class Penalty(AnyPenalty):
    """A convex penalty of your own, from `value(x)` and `prox(x, stepsize)`.

        prox(x, β) = argmin_z h(z) + ‖z − x‖²/(2β)

    The value may be +∞ outside a set. The functions may close over traced values. Bind their
    parameters with `jax.tree_util.Partial`, and new values compile nothing.

    >>> from tbb_jax import minimize
    >>> ridge = Penalty(lambda x: x**2 / 2, lambda x, stepsize: x / (1 + stepsize))
    >>> print(f"{minimize(lambda x: (x - 4) ** 2 / 2, 0.0, penalty=ridge).x:.3f}")
    2.000
    """

    def __init__(self, value: Callable[[Tree], Any], prox: Callable[[Tree, Any], Tree]) -> None:
        self._value = checks.function("value", value, "x -> h(x)")
        self._prox = checks.function("prox", prox, "(x, stepsize) -> z")

    def value(self, x: Tree) -> jax.Array:
        value = self._value(x)
        if not staging.is_numeric(value) or jnp.ndim(value) != 0 or jnp.iscomplexobj(value):
            raise TypeError(f"the penalty's value must be a real scalar, got {value!r}")
        return jnp.asarray(value, tree.scalar_dtype(x))

    def prox(self, x: Tree, stepsize: Any) -> Tree:
        return self._prox(x, stepsize)

    def check(self, x: Tree) -> None:
        """Only a trace can tell."""

    def tree_flatten(self) -> tuple[list, None]:
        return [_as_node(self._value), _as_node(self._prox)], None

    @classmethod
    def tree_unflatten(cls, _: None, functions: Any) -> "Penalty":
        penalty = object.__new__(cls)
        penalty._value, penalty._prox = functions
        return penalty


def _as_node(function: Any) -> Any:
    """Move a plain function out of the leaves, so that the penalty can pass through `jit`."""
    is_bare = callable(function) and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_bare else function


def as_weight(name: str, weight: Any, may_be_infinite: bool = False) -> Tree:
    if weight is None:
        raise TypeError(f"{name} must be a number or a pytree like x0, got None")
    weight = vectors.as_arrays(name, weight)
    for leaf in jax.tree.leaves(weight):
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} must be real, got {leaf!r}")
        if not vectors.is_known(leaf):
            continue
        if not np.all((np.asarray(leaf) >= 0) & (np.isfinite(leaf) | may_be_infinite)):
            remark = ", or infinite to hold an entry at zero" if may_be_infinite else ""
            raise ValueError(f"{name} must be finite and not negative{remark}, got {leaf}")
    return weight


def spread(name: str, weight: Tree, x: Tree) -> Tree:
    """A weight for each leaf of x, which broadcasts to it."""
    try:
        weights = vectors.spread(name, weight, x, default=0.0)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a pytree like x0") from error
    for w, leaf in zip(jax.tree.leaves(weights), jax.tree.leaves(x), strict=True):
        if not vectors.broadcasts_to(w, leaf):
            raise ValueError(
                f"{name} of shape {np.shape(w)} does not fit x0 of shape {np.shape(leaf)}; "
                "sweep a path of weights with jax.vmap"
            )
    return weights


def fitted(name: str, weight: Tree, x: Tree) -> Tree:
    """The weights in the precision of x. A traced one that is negative fails the run as NaN."""

    def fit(w: Any, leaf: jax.Array) -> jax.Array:
        w = jnp.asarray(w, tree.scalar_dtype(leaf))
        return tree.nan_unless(w >= 0, jax.lax.broadcast_to_rank(w, jnp.ndim(leaf)))

    return jax.tree.map(fit, spread(name, weight, x), x)


def total(terms: Tree, x: Tree) -> jax.Array:
    sums = (leaf.sum().astype(tree.scalar_dtype(x)) for leaf in jax.tree.leaves(terms))
    return functools.reduce(jnp.add, sums)


def times(factor: jax.Array, x: jax.Array) -> jax.Array:
    """A real factor times x, with no implicit promotion."""
    return factor.astype(x.dtype) * x
