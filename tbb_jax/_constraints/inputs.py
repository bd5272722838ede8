"""Constraints, in our form and in SciPy's."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from tbb_jax import _checks as checks
from tbb_jax._constraints.lagrangian import ConstraintVector
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax._jax.tree import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower ≤ fun(x, *args) ≤ upper, entry by entry. Equal limits make an equality.

    Attributes:
        fun: It gets the `args` of `minimize`, and returns any pytree of real arrays.
        lower: A number, None, or a pytree like what `fun` returns. It may be traced.
        upper: The same.

    >>> import tbb_jax
    >>> disc = Constraint(lambda x: x @ x, upper=2.0)
    >>> result = tbb_jax.minimize(jnp.sum, jnp.zeros(2), constraints=disc, pairs="auto")
    >>> print(result.x.round(3), result.multipliers.round(3))
    [-1. -1.] -0.5
    """

    fun: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = np.inf


@pytree
class _OwnArguments:
    """SciPy does not pass the objective's `args` to a constraint."""

    fun: Callable[..., Any]
    args: tuple

    def __call__(self, x: Tree, *_: Any) -> jax.Array:
        return jnp.asarray(self.fun(x, *self.args))


def _product(x: Tree, matrix: Any) -> jax.Array:
    if matrix.shape[1] != (vector := tree.flat(x)).size:
        raise ValueError(
            f"a LinearConstraint has {matrix.shape[1]} columns, but x0 has {vector.size} entries"
        )
    if isinstance(matrix, BCOO):
        return matrix.astype(vector.dtype) @ vector
    return tree.matmul(matrix.astype(vector.dtype), vector)


def as_list(given: Any) -> list:
    return list(given) if isinstance(given, list | tuple) else [given]


def listed(given: Any) -> Any:
    """A generator, an array or the like as a list. One constraint stays as it is."""
    is_many = isinstance(given, Iterable) and not isinstance(given, Mapping | str | jax.Array)
    return list(given) if is_many else given


def check_constraints(given: Any) -> Constraint | list[Constraint]:
    """One constraint or a list, as it was given, but as `Constraint`s."""
    checked = [_checked(_as_constraint(item)) for item in as_list(given)]
    return checked if isinstance(given, list | tuple) else checked[0]


def limits_of_dict(given: Mapping) -> tuple[float, float]:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(
            f'a constraint\'s dict needs a "fun" and the "type" "eq" or "ineq": {given}'
        )
    return 0.0, 0.0 if kind == "eq" else np.inf


def limits_of_object(given: Any) -> tuple[Any, Any]:
    if np.any(given.keep_feasible):
        warnings.warn("keep_feasible is ignored: only bounds hold at every point", stacklevel=5)
    ends = (
        end if isinstance(end, jax.Array) else np.asarray(end, float)
        for end in (given.lb, given.ub)
    )
    lower, upper = (end.reshape(()) if end.size == 1 else end for end in ends)
    return lower, upper


def _as_constraint(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        checks.function("a constraint's fun", given.fun, "fun(x, *args)")
        return dataclasses.replace(given, fun=staging.opened_within(given.fun))
    if isinstance(given, Mapping):
        limits = limits_of_dict(given)
        _warn_of_jac(given.get("jac"))
        return Constraint(_OwnArguments(given["fun"], tuple(given.get("args", ()))), *limits)
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(given, optimize.NonlinearConstraint):
        _warn_of_jac(given.jac)
        return Constraint(_OwnArguments(given.fun, ()), *limits_of_object(given))
    if optimize is not None and isinstance(given, optimize.LinearConstraint):
        matrix = given.A
        matrix = (
            BCOO.from_scipy_sparse(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix)
        )
        return Constraint(_OwnArguments(_product, (matrix,)), *limits_of_object(given))
    raise TypeError(
        "constraints must be a Constraint(fun, lower, upper), one of SciPy's dicts, "
        f"LinearConstraint or NonlinearConstraint, or a list of these; got {given!r}"
    )


def _warn_of_jac(jac: Any) -> None:
    if callable(jac):
        warnings.warn(
            "a constraint's jac is not used, since JAX differentiates its fun; if JAX cannot, "
            "give fun a jax.custom_jvp or use scipy_method",
            stacklevel=6,
        )


def _checked(given: Constraint) -> Constraint:
    """Limits that are known must be in order. Either may stand for a whole subtree of the other."""
    lower, upper = _filled(given.lower, -np.inf), _filled(given.upper, np.inf)

    def in_order(low: Tree, high: Tree) -> None:
        for a, b in ((a, b) for a in jax.tree.leaves(low) for b in jax.tree.leaves(high)):
            fits = vectors.broadcasts_to(a, b) or vectors.broadcasts_to(b, a)
            if fits and vectors.is_known(a, b) and not np.all(np.asarray(a) <= np.asarray(b)):
                raise ValueError("a constraint must have lower <= upper everywhere, and no NaN")

    if jax.tree.structure(lower) == jax.tree.structure(upper):  # type: ignore[operator]
        jax.tree.map(in_order, lower, upper)
    elif any(jax.tree_util.all_leaves([limit]) for limit in (lower, upper)):
        in_order(lower, upper)
    return Constraint(given.fun, lower, upper)


def _filled(limit: Any, default: float) -> Tree:
    limit = jax.tree.map(lambda v: default if v is None else v, limit, is_leaf=lambda v: v is None)
    limit = vectors.as_arrays("a constraint's limit", limit)
    if not tree.is_real(limit):
        raise TypeError("a constraint's limits must be real")
    return limit


def trace(
    given: Constraint | list[Constraint], evaluate: Callable, x: Tree
) -> tuple[ConstraintVector, Tree]:
    """All as one vector, and zeros like their values. `evaluate(fun, x)` calls one of them."""
    items, dtype = as_list(given), tree.scalar_dtype(x)

    def values(x: Tree) -> list:
        return [_real_values(evaluate(item.fun, x)) for item in items]

    try:
        traced = tracing.hoist(values, x)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("Write constraints with jax.numpy. For NumPy functions, use scipy_method.")
        raise
    zeros = jax.tree.map(lambda v: jnp.zeros(v.shape, dtype), jax.eval_shape(traced, x))
    lower, upper = (
        laid_out("limits", [getattr(item, end) for item in items], zeros)
        for end in ("lower", "upper")
    )
    flat = tracing.hoist(lambda x: tracing.vary_like(tree.flat(traced(x)).astype(dtype), x), x)
    return ConstraintVector(flat, lower, upper), zeros if isinstance(given, list) else zeros[0]


def _real_values(output: Any) -> Tree:
    leaves = jax.tree.leaves(output)
    if not leaves or not all(map(staging.is_numeric, leaves)) or not tree.is_real(output):
        raise TypeError(f"a constraint must return a pytree of real arrays, got {output!r}")
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in leaves):
        raise TypeError(
            "a constraint returned booleans, which have no slope; for a(x) <= b, return a(x) and "
            "pass upper=b"
        )
    return vectors.as_floating(output)


def laid_out(name: str, prefix: Tree, zeros: Tree) -> jax.Array:
    """One vector, from numbers or arrays that each stand for a subtree of the values."""

    def fill(entry: Any, part: Tree) -> Tree:
        if isinstance(part, list | tuple) and np.shape(entry) == (len(part),):
            return [fill(*both) for both in zip(entry, part, strict=True)]
        if not all(vectors.broadcasts_to(entry, leaf) for leaf in jax.tree.leaves(part)):
            raise ValueError
        return jax.tree.map(lambda zero: zero + jnp.asarray(entry, zero.dtype), part)

    try:
        return tree.flat(jax.tree.map(fill, prefix, zeros))
    except ValueError as error:
        raise ValueError(
            f"{name} of shapes {vectors.shapes(prefix)} do not fit the constraints' values, of "
            f"shapes {vectors.shapes(zeros)}"
        ) from error
