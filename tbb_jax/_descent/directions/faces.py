"""Restricting a quasi-Newton step to the region in which the objective is smooth.

That is a face of a box, or an orthant under an L1 penalty, as in OWL-QN (Andrew and Gao 2007).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import Box, Term


@pytree
class L1Term:
    """Σ l1·|x| + l2·x²/2, on real variables."""

    term: Term
    l1: Tree
    l2: Tree


@pytree
class Face:
    box: Box | None
    l1_term: L1Term | None

    @property
    def is_everywhere(self) -> bool:
        return self.box is None and self.l1_term is None

    def gradient(self, x: Tree, grad: Tree) -> Tree:
        """The shortest subgradient p, which is zero in the entries at an active bound."""
        if self.l1_term is not None:
            grad = self.l1_term.term.least_subgradient(x, grad)
        return grad if self.box is None else self.box.usable(x, grad)

    def step(self, x: Tree, grad: Tree, factor: jax.Array, d: Tree) -> Tree:
        """x + factor·d in the entries that are free, stopped at the edge of the face."""
        if self.l1_term is None:
            d = d if self.box is None else tree.zero_where(self.box.active(x, grad), d)
            return self.enter(tree.add_scaled(x, factor, d))

        def within_orthant(new: jax.Array, x: jax.Array, p: jax.Array, l1: jax.Array) -> jax.Array:
            sign = jnp.sign(jnp.where(x == 0, -p.astype(x.dtype), x))
            return jnp.where((l1 > 0) & (sign * new <= 0), 0, new)

        p = self.l1_term.term.least_subgradient(x, grad)
        d = d if self.box is None else tree.zero_where(self.box.active(x, p), d)
        new = jax.tree.map(within_orthant, tree.add_scaled(x, factor, d), x, p, self.l1_term.l1)
        return self.enter(new)

    def change(self, s: Tree, old_grad: Tree, grad: Tree) -> Tree:
        """The change of the smooth gradient. An infinite one at a bound counts as none."""
        if self.is_everywhere:
            return tree.sub(grad, old_grad)
        usable = jax.tree.map(lambda s, g: jnp.isfinite(g) | (s != 0), s, old_grad)
        grad, old_grad = (
            jax.tree.map(lambda u, g: jnp.where(u, g, 0), usable, g) for g in (grad, old_grad)
        )
        y = tree.finite_or_zero(tree.sub(grad, old_grad))
        return y if self.l1_term is None else tree.add(y, tree.multiply(self.l1_term.l2, s))

    def where_moved(self, s: Tree, y: Tree) -> Tree:
        """y, less the variables at an active bound. They say nothing of the curvature along s."""
        if self.is_everywhere:
            return y
        return jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), s, y)

    def enter(self, x: Tree) -> Tree:
        if self.l1_term is not None:
            x = jax.tree.map(lambda x, l1: jnp.where(l1 == jnp.inf, 0, x), x, self.l1_term.l1)
        return x if self.box is None else self.box.project(x)

    @property
    def prox(self) -> Callable[[Tree, jax.Array], Tree] | None:
        if (l1_term := self.l1_term) is not None:
            return lambda x, stepsize: self.enter(l1_term.term.prox(x, stepsize))
        return None if self.box is None else lambda x, _: self.enter(x)
