"""The group lasso."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._inputs import vectors
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree
from tbb_jax.penalties._base import AnyPenalty, as_weight, fitted, spread, times


@pytree
class GroupL1(AnyPenalty):
    weight: Tree
    groups: Tree  # Labels from 0.
    count: int = static()

    def value(self, x: Tree) -> jax.Array:
        groups = _Groups(self, x)
        return (groups.weights * groups.norms(x)).sum()

    def prox(self, x: Tree, stepsize: Any) -> Tree:
        groups = _Groups(self, x)
        thresholds = jnp.asarray(stepsize, groups.weights.dtype) * groups.weights
        return tree.cast_like(groups.shrink(x, thresholds), x)

    def check(self, x: Tree) -> None:
        weights, labels = spread("the weight", self.weight, x), self._labels(x)
        if jax.tree_util.all_leaves([self.weight]) and np.ndim(self.weight) == 0:
            return
        if vectors.is_known(weights, labels):
            w, label = (_flat(values, x) for values in (weights, labels))
            greatest = np.zeros(self.count)
            np.maximum.at(greatest, label, w)
            if np.any((w > 0) & (w != greatest[label])):
                raise ValueError("the entries of a group must share one weight, or have zero")

    @property
    def least_subgradient(self) -> Callable[[Tree, Tree], Tree]:
        def least(x: Tree, grad: Tree) -> Tree:
            groups = _Groups(self, x)
            norms = groups.norms(x)
            shrunk = groups.shrink(grad, jnp.where(norms > 0, 0, groups.weights))
            pull = groups.scale(x, tree.divide(groups.weights, norms), others=0)
            return tree.add(shrunk, pull)

        return least

    def _labels(self, x: Tree) -> Tree:
        try:
            labels = jax.tree.map(lambda g, part: jax.tree.map(lambda _: g, part), self.groups, x)
        except ValueError as error:
            raise ValueError("groups must be a pytree like x0, of integer labels") from error
        for label, leaf in zip(jax.tree.leaves(labels), jax.tree.leaves(x), strict=True):
            if not vectors.broadcasts_to(label, leaf):
                raise ValueError(
                    f"groups of shape {np.shape(label)} do not fit x0 of shape {np.shape(leaf)}"
                )
        return labels


def _flat(values: Tree, x: Tree) -> np.ndarray:
    full = jax.tree.map(lambda v, leaf: np.broadcast_to(v, np.shape(leaf)).ravel(), values, x)
    return np.concatenate(jax.tree.leaves(full))


class _Groups:
    """Sums over the groups of one x. An entry of weight zero is left out of its group."""

    def __init__(self, penalty: GroupL1, x: Tree) -> None:
        def full(value: Any, leaf: jax.Array) -> jax.Array:
            zeros = jnp.zeros_like(leaf, jnp.result_type(value))
            return zeros + jax.lax.broadcast_to_rank(jnp.asarray(value), zeros.ndim)

        self._count, self._dtype = penalty.count, tree.scalar_dtype(x)
        self._labels = jax.tree.map(full, penalty._labels(x), x)
        weights = jax.tree.map(full, fitted("the weight", penalty.weight, x), x)
        weighted = self._sums(jax.tree.map(lambda w: w != 0, weights)) > 0
        self._members = jax.tree.map(lambda w, a: (w != 0) | ~a, weights, self._spread(weighted))
        self.weights = tree.divide(self._sums(weights), self._sums(self._members))

    def norms(self, x: Tree) -> jax.Array:
        x, unit = tree.normalise(x)
        squares = self._sums(
            jax.tree.map(lambda m, v: jnp.where(m, (v * v.conj()).real, 0), self._members, x)
        )
        return unit * jnp.where(squares > 0, jnp.sqrt(tree.unit_of(squares)), 0)

    def shrink(self, x: Tree, thresholds: jax.Array) -> Tree:
        norms = self.norms(x)
        zeroed = (norms <= thresholds) & (thresholds > 0)
        factors = jnp.where(zeroed, 0, 1 - tree.divide(thresholds, jnp.where(zeroed, 1, norms)))
        return self.scale(x, factors, others=1)

    def scale(self, x: Tree, factors: jax.Array, others: float) -> Tree:
        def leaf(member: jax.Array, factor: jax.Array, x: jax.Array) -> jax.Array:
            return times(jnp.where(member, factor, others), x)

        return jax.tree.map(leaf, self._members, self._spread(factors), tree.widen(x))

    def _sums(self, terms: Tree) -> jax.Array:
        def leaf(label: jax.Array, term: jax.Array) -> jax.Array:
            zeros = jnp.zeros(self._count, self._dtype)
            return zeros.at[label].add(term.astype(self._dtype), **_placed(label, whole=True))

        return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(leaf, self._labels, terms)))

    def _spread(self, values: jax.Array) -> Tree:
        return jax.tree.map(lambda label: values.at[label].get(**_placed(label)), self._labels)


def _placed(label: jax.Array, whole: bool = False) -> dict[str, Any]:
    """On an explicit mesh, JAX must be told where the result of indexing lies."""
    sharding = jax.typeof(label).sharding
    if not any(sharding.spec):
        return {}
    return {
        "out_sharding": sharding.update(spec=jax.sharding.PartitionSpec()) if whole else sharding
    }


def group_l1(weight: Any, groups: Any) -> AnyPenalty:
    """Σ weight·‖x_G‖₂ over the groups G, which sets whole groups to zero.

    `groups` is like x0, with an integer label for each entry. Labels broadcast, so a column of them
    groups the rows of a matrix, and a group may span leaves. The entries of a group share one
    weight, and those with zero are left out of it. The weight is not scaled by the group's size.

    >>> print(group_l1(2.5, [0, 0, 7]).prox(jnp.array([3.0, 4.0, 1.0]), 1.0))
    [1.5 2.  0. ]
    """
    leaves, structure = jax.tree.flatten(groups, is_leaf=vectors.is_number_list)
    leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves):
        raise TypeError(f"groups must hold an integer label for each entry of x0, got {groups!r}")
    if vectors.is_known(leaves):
        names: Any = np.unique(np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves]))
        labels: list = [
            np.searchsorted(names, np.asarray(leaf)).astype(np.int32) for leaf in leaves
        ]
    else:
        names = jnp.sort(jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]))
        labels = [jnp.searchsorted(names, leaf) for leaf in leaves]
    return GroupL1(as_weight("weight", weight), jax.tree.unflatten(structure, labels), len(names))
