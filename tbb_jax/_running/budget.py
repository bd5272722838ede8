"""The limits of a run, and what it reports on the way."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._jax.tracing import is_traced

DEFAULT_TOL = 1e-6


@pytree
class Budget:
    tol: ArrayLike
    atol: ArrayLike
    max_steps: ArrayLike
    is_default_tol: bool = static()  # If so, a run may also end at the limit of its precision.
    history_length: int | None = static()
    progress: bool = static()
    chunk_size: int | str | None = static()

    def __setstate__(self, fields: dict) -> None:
        # A pickled `Minimizer` of the formats up to 5 has the former name.
        vars(self).update({k.replace("lenient", "is_default_tol"): v for k, v in fields.items()})

    def threshold(self, first_norm: jax.Array) -> jax.Array:
        tol, atol = (jnp.asarray(value, first_norm.dtype) for value in (self.tol, self.atol))
        return jnp.maximum(atol, tol * first_norm)

    def is_enough(self, grad_norm: jax.Array) -> jax.Array:
        return grad_norm <= jnp.asarray(self.atol, grad_norm.dtype)

    def is_spent(self, num_steps: jax.Array) -> jax.Array:
        return num_steps >= jnp.asarray(self.max_steps, num_steps.dtype)


def budget(
    tol: ArrayLike | None,
    atol: ArrayLike,
    max_steps: Any,
    history: bool,
    progress: bool,
    chunk_size: int | str | None,
) -> Budget:
    """Check a user's arguments and bundle them."""
    if history or type(max_steps) is int or not is_traced(max_steps):
        name = "max_steps (with history=True)" if history else "max_steps"
        max_steps = min(checks.integer(name, max_steps, least=0), 2**31 - 1)
    return Budget(
        DEFAULT_TOL if tol is None else checks.real("tol", tol, "[0, inf)"),
        checks.real("atol", atol, "[0, inf)"),
        max_steps,
        is_default_tol=tol is None,
        history_length=max_steps + 1 if history else None,
        progress=bool(progress),
        chunk_size=_chunk_size(chunk_size),
    )


def _chunk_size(value: Any) -> int | str | None:
    if isinstance(value, str):
        return checks.choice("chunk_size", value, ["off"])
    return None if value is None else checks.integer("chunk_size", value, least=1)
