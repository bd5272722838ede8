"""The user's residuals as a map between two real vectors, and its derivatives."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._inputs import padding
from tbb_jax._jax import fusion, tracing, tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tree import Tree

_REVERSE_ENTRIES = 2**22  # Rows of J by reverse mode come in batches of about this size.


class Linearisation(NamedTuple):
    r: jax.Array
    jacobian: jax.Array  # With a row for each variable.


@pytree
class Model:
    evaluate: tracing.Hoisted  # The flat x -> (residuals, aux).

    @property
    def is_reverse_only(self) -> bool:
        return self.evaluate.has_custom_vjp()

    def residuals(self, x: jax.Array) -> jax.Array:
        return self._with_output(x)[0]

    def linearised(self, x: jax.Array) -> tuple[Linearisation, Any]:
        """r and J, and all that the function returned."""
        if self.is_reverse_only:
            r, pull, output = jax.vjp(self._with_output, x, has_aux=True)
            jacobian = _by_reverse_mode(lambda w: pull(w)[0], x, r)
        elif self.evaluate.has_loop():  # Linearising would run it twice.
            along = functools.partial(jax.jvp, self._with_output, (x,), has_aux=True)
            r, jacobian, output = jax.vmap(lambda v: along((v,)), out_axes=(None, 0, None))(
                tracing.unit_vectors(x)
            )
        else:
            r, push, output = jax.linearize(self._with_output, x, has_aux=True)
            jacobian = jax.vmap(fusion.stored(jax.tree.map(_finite, push)))(tracing.unit_vectors(x))
        return Linearisation(r, jacobian), output

    def second_derivative(self, x: jax.Array, v: jax.Array) -> jax.Array | None:
        """r″ along v, or None if forward mode cannot give it."""
        if not self.is_reverse_only:
            with contextlib.suppress(NotImplementedError):
                return jax.jvp(lambda x: jax.jvp(self.residuals, (x,), (v,))[1], (x,), (v,))[1]
        return None

    def _with_output(self, x: jax.Array) -> tuple[jax.Array, Any]:
        output = self.evaluate(x)
        return tree.flat(output[0]).astype(x.dtype), output


@pytree
class Sizes:
    """The numbers of variables and of residuals, and the coarsest dtype among them."""

    variables: int = static()
    residuals: int = static()
    coarsest: str = static()

    @classmethod
    def of(cls, model: Model, x: Tree) -> "Sizes":
        r, (shapes, _) = jax.eval_shape(model._with_output, tree.flat(x))
        dtypes = (jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves((x, shapes)))
        coarsest = max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps))
        return cls(tree.size(x), len(r), coarsest.name)

    @property
    def padded(self) -> "Sizes":
        return Sizes(*padding.jacobian_shape(self.variables, self.residuals), self.coarsest)


class PaddedModel(NamedTuple):
    """For a solver whose vectors are padded. No derivative is taken by the added variables."""

    model: Model
    sizes: Sizes

    def linearised(self, x: jax.Array) -> tuple[Linearisation, Any]:
        (r, jacobian), output = self.model.linearised(x[: self.sizes.variables])
        return Linearisation(self._padded(r), self._padded(jacobian)), output

    def second_derivative(self, x: jax.Array, v: jax.Array) -> jax.Array | None:
        second = self.model.second_derivative(*(a[: self.sizes.variables] for a in (x, v)))
        return None if second is None else self._padded(second)

    def _padded(self, array: jax.Array) -> jax.Array:
        full = self.sizes.padded
        shape = (full.variables, full.residuals)[-array.ndim :]
        return jnp.pad(array, [(0, a - b) for a, b in zip(shape, array.shape, strict=True)])


def huge_slope(dtype: Any) -> float:
    """What stands for an infinite slope."""
    return float(jnp.finfo(dtype).max) ** 0.5


def _finite(factor: Any) -> Any:
    """A factor of the chain rule, such that 0·∞ is 0, as for (dose/K)ʰ at a dose of zero."""
    if not jnp.issubdtype(dtype := jnp.result_type(factor), jnp.floating):
        return factor
    return jnp.where(jnp.isinf(factor), jnp.sign(factor) * huge_slope(dtype), factor)


def _by_reverse_mode(pull: Callable, x: jax.Array, r: jax.Array) -> jax.Array:
    """A pass for each variable if JAX can transpose the rule, and otherwise for each residual."""
    # JAX raises one of these for a rule that is not linear, or that holds a loop or a callback.
    with contextlib.suppress(AssertionError, RuntimeError, ValueError):
        transposed, basis = jax.linear_transpose(pull, r), tracing.unit_vectors(x)
        return tracing.hoist(jax.vmap(lambda v: transposed(v)[0]), basis)(basis)

    def row(i: jax.Array) -> jax.Array:
        return pull(tracing.vary_like((places == i).astype(r.dtype), r))

    places = jnp.arange(len(r))
    return lax.map(row, places, batch_size=min(_REVERSE_ENTRIES // len(r) + 1, len(r))).T
