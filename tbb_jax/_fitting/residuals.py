"""A user's residuals: traced once, checked, and laid out as one real vector."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.tree import Tree

MOST_ENTRIES = 10**8  # Of the Jacobian and its R factor together.


def trace(function: Callable[[Tree], Any], x: Tree, has_aux: bool) -> tracing.Hoisted:
    """The flat x -> (residuals, aux)."""
    if not tree.is_real(x):
        raise TypeError(
            "least_squares needs real variables, since each has a standard error; "
            "pass the real and the imaginary part of a complex one as two"
        )

    def both(vector: jax.Array) -> tuple[Tree, Any]:
        output = function(tree.unflat(vector, x))
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("with has_aux=True, residuals must return a pair (residuals, aux)")
        residuals, aux = output if has_aux else (output, None)
        _check(jax.tree.leaves(residuals), len(vector))
        return vectors.as_floating(residuals), aux

    return tracing.hoist(both, tree.flat(x))


def _check(leaves: list, variables: int) -> None:
    for leaf in leaves:
        if not staging.is_numeric(leaf):
            raise TypeError(
                f"residuals must return a pytree of arrays, but it holds {leaf!r}; "
                "pass has_aux=True if it returns (residuals, aux)"
            )
    count = sum(jnp.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves)
    if not count:
        raise ValueError("residuals must return at least one number")
    if (count + variables) * variables > MOST_ENTRIES:
        raise ValueError(
            f"the Jacobian of {count:,} residuals by {variables:,} variables is too large: "
            f"least_squares needs (residuals + variables) × variables ≤ {MOST_ENTRIES:,}. "
            'Pass the sum of squares to minimize(pairs="auto"), which keeps no matrix. '
            'If many curves share a few parameters, see "A global fit" in the manual\'s recipes'
        )
    if count == 1 < variables and jnp.ndim(leaves[0]) == 0:
        warnings.warn(
            "residuals returned one scalar, which least_squares will square. If that is a loss, "
            "return the residuals themselves or call minimize. If it is one equation, return it "
            "as an array of length one.",
            stacklevel=2,
        )
