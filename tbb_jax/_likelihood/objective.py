"""Minus the log-likelihood as a function of a flat vector, and the runners that call it."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp

from tbb_jax._inputs import bounds, vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree
from tbb_jax._running import Hosted
from tbb_jax._running.hosted import Pieces
from tbb_jax._sets import Box


@pytree
class Objective:
    terms: tracing.Hoisted

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.terms(x).sum()

    def has_custom_vjp(self) -> bool:
        return self.terms.has_custom_vjp()


def trace(function: vectors.UserFunction, x: Tree) -> Objective:
    x = vectors.as_floating(x)

    def terms(vector: jax.Array) -> jax.Array:
        output = function.evaluate(tree.unflat(vector, x))
        if not staging.is_numeric(output) or jnp.iscomplexobj(output):
            raise TypeError(f"log_likelihood must return a real number or array, got {output!r}")
        return -jnp.ravel(output).astype(vector.dtype)

    return Objective(tracing.hoist(terms, tree.flat(x)))


def flat_box(box: Box | None, x: Tree) -> Box:
    return cast(Box, bounds.flat(box or bounds.check((None, None), x), x))


def hosted_runner(build: Callable, user: Any, x: Tree) -> Hosted:
    """Only the pieces that call `build(user, x)` depend on the user's functions."""
    return Hosted(
        Pieces(_no_settings, None, range(tree.size(x))),
        Pieces(build, user, x),
        observe=lambda _: False,
    )


def _no_settings(_: None, variables: range) -> None:
    return None


def value_and_grad(f: Callable, x: jax.Array, *args: Any) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(f)(x, *args)


def for_each(function: Callable, rows: jax.Array, at_once: int = 16) -> Any:
    """`vmap`, with a bound on the memory."""
    if len(rows) <= 2 * at_once:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=at_once)
