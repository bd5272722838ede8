"""What a result with a covariance can do, and how it shows its parameters."""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._inputs import vectors
from tbb_jax._jax import tracing, tree
from tbb_jax._sets import Box
from tbb_jax._table import Table

_MOST_ROWS, _MOST_NOTES, _STRONG = 30, 5, 0.9


class Flag(enum.IntFlag):
    """What a result records of each parameter. Pickles hold these numbers."""

    ON_BOUND = 1
    FIXED = 2
    AT_FAULT = 4  # It is why the run failed,
    KINK = 8  # and its slope jumps.
    UNKNOWN = 16  # The result was stored without its flags.


def flagged(flag: Flag, where: jax.Array) -> jax.Array:
    return jnp.where(where, np.int8(flag), np.int8(0))


def bound_flags(box: Box | None, x: jax.Array) -> jax.Array:
    if box is None:
        return jnp.zeros_like(x, np.int8)
    on_bound = (x <= box.lower) | (x >= box.upper)
    return flagged(Flag.ON_BOUND, on_bound) | flagged(Flag.FIXED, box.lower == box.upper)


class Uncertain:
    x: Any
    covariance: jax.Array
    standard_errors: Any
    _flags: Any  # In the order of `names`.

    def _has(self, flag: Flag) -> jax.Array:
        return self._flags.astype(np.int8) & np.int8(flag) != 0

    @property
    def on_bound(self) -> Any:
        """Whether each parameter has ended on a bound, shaped like `standard_errors`.

        It is None for a result that was rebuilt from `vars`, or pickled before format 6.
        """
        if vectors.is_known(self._flags) and self._has(Flag.UNKNOWN).any():
            return None
        leaves, structure = jax.tree.flatten(self.standard_errors)
        sizes = [math.prod(leaf.shape[self.covariance.ndim - 2 :]) for leaf in leaves]
        parts = jnp.split(self._has(Flag.ON_BOUND), np.cumsum(sizes)[:-1], axis=-1)
        shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    @property
    def names(self) -> list[str]:
        """One for each row of `covariance`, such as "width" or "rates[2]"."""
        return entry_names(self.standard_errors, batch_axes=self.covariance.ndim - 2)

    @property
    def correlation(self) -> jax.Array:
        """The covariance over the standard errors. A variable without a finite, positive one has
        no correlation with any other."""
        errors = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        has_none = (errors == 0) | (errors == jnp.inf)
        errors = jnp.where(has_none, 1, errors)
        ratios = jnp.clip(self.covariance / errors[..., None] / errors[..., None, :], -1, 1)
        ratios = jnp.where(has_none[..., None] | has_none[..., None, :], 0, ratios)
        return jnp.where(jnp.eye(errors.shape[-1], dtype=bool), 1, ratios)

    def propagate(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`function(x)` and its standard errors in the same shape: the roots of diag(J·C·Jᵀ).

        For a batch, both have its axes in front.
        """
        variables, carried = vectors.split(self.x)

        def one(x: Any, carried: Any, covariance: jax.Array) -> tuple[Any, Any]:
            def of_vector(vector: jax.Array) -> Any:
                moved = tree.unflat(vector, x)
                return vectors.as_floating(function(vectors.merge(moved, carried)))

            traced = tracing.hoist(of_vector, vector := tree.flat(x))
            jacobian = traced.jacobian(vector)
            return traced(vector), jax.tree.map(lambda J: _errors(J, covariance), jacobian)

        for _ in range(self.covariance.ndim - 2):
            one = jax.vmap(one)
        return one(variables, carried, jnp.asarray(self.covariance))

    def _table(self) -> Table | None:
        """The parameters, unless this is a batch or there are too many."""
        if self.covariance.ndim != 2 or len(self.covariance) > _MOST_ROWS:
            return None
        names, correlation = self.names, np.triu(self.correlation, 1)
        values, errors = (
            np.hstack([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(part)])
            for part in (vectors.split(self.x)[0], self.standard_errors)
        )
        columns = zip(
            names, values, errors, map(_remark, np.asarray(self._flags, int)), strict=True
        )
        rows = [{"name": n, **_rounded(v, e), "": remark} for n, v, e, remark in columns]
        strong = sorted(
            np.argwhere(abs(correlation) >= _STRONG), key=lambda at: -abs(correlation[*at])
        )
        notes = [
            f"{names[i]} and {names[j]} are strongly correlated: {correlation[i, j]:.3f}."
            for i, j in strong[:_MOST_NOTES]
        ]
        if strong[_MOST_NOTES:]:
            notes.append(f"So are {len(strong) - _MOST_NOTES} more pairs.")
        remarks = {"": ""} if any(row[""] for row in rows) else {}
        return Table(rows, {"name": "", "value": "s", "error": "s"} | remarks, notes)


def _remark(flags: int) -> str:
    return "fixed" if flags & Flag.FIXED else "on its bound" if flags & Flag.ON_BOUND else ""


def entry_names(x: Any, batch_axes: int = 0) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(x):
        name = "".join(_spelt(key) for key in path)
        name = name[1:] if name.startswith(".") else f"x{name}"
        indices = np.ndindex(leaf.shape[batch_axes:])
        names += [f"{name}{list(index)}" if index else name for index in indices]
    return names


def _spelt(key: Any) -> str:
    name = getattr(key, "key", getattr(key, "name", None))
    return f".{name}" if isinstance(name, str) else str(key)


def _errors(jacobian: jax.Array, covariance: jax.Array) -> jax.Array:
    """Infinite only for what depends on a variable that the data cannot determine."""
    is_unknown = jnp.diagonal(covariance) == jnp.inf
    known = jnp.where(jnp.isinf(covariance), 0, covariance).astype(jacobian.dtype)
    variance = (tree.matmul(jacobian, known) * jacobian.conj()).sum(-1).real
    depends = jnp.where(jacobian != 0, jnp.broadcast_to(is_unknown, jacobian.shape), False).any(-1)
    return jnp.where(depends, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))


def _rounded(value: float, error: float) -> dict[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return {"value": f"{value:.6g}", "error": f"{error:.2g}"}
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    top = math.floor(math.log10(max(abs(value), error)))
    place, power = max(place, top - 15), 0 if -4 < top < 6 else top

    def text(number: float) -> str:
        digits = f"{round(number, -place) / 10.0**power:z.{max(power - place, 0)}f}"
        return f"{digits}e{power:+03d}" if power else digits

    return {"value": text(value), "error": text(error)}
