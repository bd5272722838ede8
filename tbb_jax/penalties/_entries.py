"""Penalties that act on each entry alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax.penalties._base import AnyPenalty, as_weight, fitted, spread, times, total


@pytree
class ElasticNet(AnyPenalty):
    l1: Tree
    l2: Tree  # None for no such term.

    acts_on_entries = True

    def value(self, x: Tree) -> jax.Array:
        def term(a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
            return _unless_zero(x, a) * jnp.abs(x) + b / 2 * (x * x.conj()).real

        return total(self._map(term, x), x)

    def prox(self, x: Tree, stepsize: Any) -> Tree:
        def shrink(a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
            step = jnp.asarray(stepsize, a.dtype)
            return times(1 / (1 + step * b), _soft_threshold(x, a, step))

        return tree.cast_like(self._map(shrink, x), x)

    def check(self, x: Tree) -> None:
        spread("the weight", self.l1, x)
        spread("the weight", self.l2, x)

    @property
    def least_subgradient(self) -> Callable[[Tree, Tree], Tree]:
        def least(a: jax.Array, b: jax.Array, x: jax.Array, g: jax.Array) -> jax.Array:
            smooth = g + times(_unless_zero(x, a), jnp.sign(x)) + times(b, x)
            return jnp.where(x == 0, _soft_threshold(g, a), smooth)

        return lambda x, grad: self._map(least, x, grad)

    def weights(self, x: Tree) -> tuple[Tree, Tree]:
        return fitted("the weight", self.l1, x), fitted("the weight", self.l2, x)

    def _map(self, function: Callable[..., jax.Array], x: Tree, *more: Tree) -> Tree:
        return jax.tree.map(function, *self.weights(x), *tree.widen((x, *more)))


def _unless_zero(x: jax.Array, weight: jax.Array) -> jax.Array:
    """An infinite weight costs nothing at zero."""
    return jnp.where((x == 0) & (weight == jnp.inf), 0, weight)


def _soft_threshold(x: jax.Array, weight: jax.Array, step: Any = 1) -> jax.Array:
    threshold = step * jnp.where(weight == jnp.inf, 0, weight)
    zeroed = (jnp.abs(x) <= threshold) & (threshold > 0) | (weight == jnp.inf)
    if not jnp.iscomplexobj(x):
        return jnp.where(zeroed, 0, x - threshold * jnp.sign(x))
    size = jnp.abs(jnp.where(zeroed | (x == 0), 1, x))
    return jnp.where(zeroed, 0, times(1 - threshold / size, x))


def l1(weight: Any) -> AnyPenalty:
    """Σ weight·|xᵢ|, the penalty of the lasso. For complex x, |xᵢ| is the modulus.

    An infinite weight holds its entry at zero.

    >>> print(l1(2.0).prox(jnp.array([-3.0, 0.5]), 0.5), l1(2.0).value(jnp.array([-3.0, 0.5])))
    [-2.  0.] 7.0
    """
    return ElasticNet(as_weight("weight", weight, may_be_infinite=True), None)


def elastic_net(l1: Any, l2: Any) -> AnyPenalty:
    """l1·‖x‖₁ + l2·‖x‖²/2. In scikit-learn's terms, l1 = alpha·l1_ratio and l2 = alpha − l1.

    >>> print(elastic_net(1.0, 3.0).prox(jnp.array([-3.0, 0.5]), 1.0))
    [-0.5  0. ]
    """
    return ElasticNet(as_weight("l1", l1, may_be_infinite=True), as_weight("l2", l2))
