"""Explicit matrices: checked where their values are known, and laid out for fast products."""

import abc
import copy
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental import sparse as jax_sparse

from tbb_jax._inputs import vectors
from tbb_jax._jax.sums import sum_along
from tbb_jax._jax.tracing import is_traced

# What an entry outside the padded rows costs, in padded entries. A scatter cannot be vectorised.
_SCATTER_COST = 5


class Matrix(abc.ABC):
    """A pytree that maps x to A·x."""

    values: Any

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @abc.abstractmethod
    def __call__(self, x: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def diagonal(self) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Matrix):
    values: Any

    def __call__(self, x: jax.Array) -> jax.Array:
        # Accelerators otherwise multiply float32 matrices in 16 bits.
        return jnp.einsum(
            "ij,j->i",
            self.values.astype(x.dtype),
            x,
            precision=lax.Precision.HIGHEST,
            out_sharding=_explicit_sharding(x),
        )

    def diagonal(self) -> jax.Array:
        return jnp.diagonal(self.values)


def _explicit_sharding(x: jax.Array) -> Any:
    sharding = jax.typeof(x).sharding
    return sharding if any(sharding.spec) else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coordinates(Matrix):
    """Entries in any order. Repeated ones add up, and those out of range are padding."""

    values: Any
    rows: Any
    columns: Any
    size: int = dataclasses.field(metadata={"static": True})

    def __call__(self, x: jax.Array) -> jax.Array:
        terms = self.values.astype(x.dtype) * x.at[self.columns].get(mode="fill", fill_value=0)
        return jnp.zeros_like(x).at[self.rows].add(terms, mode="drop")

    def diagonal(self) -> jax.Array:
        terms = jnp.where(self.rows == self.columns, self.values, 0)
        return jnp.zeros(self.size, terms.dtype).at[self.rows].add(terms, mode="drop")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaddedRows(Matrix):
    """The first entries of each row in a rectangle, and those of longer rows as coordinates."""

    values: Any
    columns: Any
    rest: Coordinates

    def __call__(self, x: jax.Array) -> jax.Array:
        def terms(half: slice) -> jax.Array:
            gathered = x.at[self.columns[:, half]].get(mode="promise_in_bounds")
            return self.values[:, half].astype(x.dtype) * gathered

        # Two halves make a joint reduction, which never stores its terms.
        middle = self.values.shape[1] // 2
        left, right = sum_along([terms(slice(middle)), terms(slice(middle, None))], axis=1)
        product = left + right
        return product + self.rest(x) if self.rest.values.size else product

    def diagonal(self) -> jax.Array:
        rows = jnp.arange(len(self.values), dtype=self.columns.dtype)[:, None]
        return jnp.where(self.columns == rows, self.values, 0).sum(axis=1) + self.rest.diagonal()


def as_matrix(A: Any, b: Any) -> Matrix:
    is_jax_sparse = isinstance(A, jax_sparse.JAXSparse)
    if not (is_jax_sparse or scipy.sparse.issparse(A)):
        A = A if isinstance(A, jax.Array) else _as_numpy(A)
    _check_shapes(A.shape, b)

    narrow = None
    if is_jax_sparse:
        with jax.ensure_compile_time_eval():  # A matrix that `jit` closes over is still known.
            entries = _coordinates(A)
        if is_traced(entries):
            return entries
        values, rows, columns = map(np.asarray, (entries.values, entries.rows, entries.columns))
        real = (rows < entries.size) & (columns < entries.size)
        if jnp.issubdtype(values.dtype, jnp.floating) and values.itemsize < 4:
            narrow, values = values.dtype, values.astype(np.float32)  # SciPy has no 16-bit floats.
        A = scipy.sparse.coo_array((values[real], (rows[real], columns[real])), shape=A.shape)
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_array(A, dtype=A.dtype if A.dtype.kind in "fc" else float, copy=True)
        A.sum_duplicates()
        A.eliminate_zeros()
        _check_symmetric(A, narrow or A.dtype)
        return _padded_rows(A, narrow or A.dtype)
    if not is_traced(A) and getattr(A, "is_fully_addressable", True):
        _check_symmetric(np.asarray(A), A.dtype)
    return Dense(A)


def is_operator(A: Any) -> bool:
    linalg = sys.modules.get("scipy.sparse.linalg")
    return linalg is not None and isinstance(A, linalg.LinearOperator)


def as_function(A: Any) -> Callable[[Any], Any]:
    """SciPy's `LinearOperator` computes with NumPy, so its products go through the host."""
    if not is_operator(A):
        return A
    # A copy, since compiled code keeps its callbacks and must not keep the user's object alive.
    operator = copy.copy(A)

    def on_host(x: jax.Array) -> np.ndarray:
        return np.asarray(operator.matvec(np.array(x)), x.dtype)

    def call(_: Any, x: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(on_host, shape, x, vmap_method="sequential")

    def product(x: jax.Array) -> jax.Array:
        if operator.shape != 2 * vectors.shapes(x):
            raise ValueError(
                f"a LinearOperator of shape {operator.shape} does not fit {vectors.shapes(x)}"
            )
        # This tells JAX that the callback is linear, and that its transpose is its conjugate.
        return lax.custom_linear_solve(lambda v: v, x, call, lambda _, v: call(_, v.conj()).conj())

    return product


def _as_numpy(A: Any) -> np.ndarray:
    array = np.asarray(vectors.as_array(A))
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            "A must be a dense array, a SciPy or JAX sparse matrix, or a function x -> A x; "
            f"got {type(A).__name__}"
        )
    return array


def _check_shapes(shape: tuple[int, ...], b: Any) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"A must be a square matrix, got shape {shape}")
    if vectors.shapes(b) != shape[:1]:
        raise ValueError(
            f"b must be a vector of length {shape[0]} to match A of shape {shape}, "
            f"got shape {vectors.shapes(b)}"
        )


def _check_symmetric(A: Any, dtype: np.dtype) -> None:
    """Refuse asymmetry that rounding, or printing with six digits, cannot explain."""
    eps = float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0.0
    A = A if A.dtype.kind in "fc" and A.dtype.itemsize >= 4 else A.astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = scipy.sparse.coo_array(A - A.conj().T)
        # √(a_ii·a_jj) bounds a_ij if A is definite, and follows any scaling of the unknowns.
        root = np.sqrt(np.abs(A.diagonal()))
        visible = np.abs(gaps.data) > max(2e-5, 4 * eps) * root[gaps.row] * root[gaps.col]
    if visible.any():
        i, j = gaps.row[visible][0], gaps.col[visible][0]
        raise ValueError(
            f"A is not {'Hermitian' if A.dtype.kind == 'c' else 'symmetric'}: "
            f"A[{i}, {j}] = {A[i, j]:.7g} but A[{j}, {i}] = {A[j, i]:.7g}, counting from 0"
        )


def _coordinates(A: Any) -> Coordinates:
    if isinstance(A, jax_sparse.COO):
        return Coordinates(A.data, A.row, A.col, A.shape[0])
    if isinstance(A, jax_sparse.CSR | jax_sparse.CSC):
        major = jnp.searchsorted(A.indptr, jnp.arange(A.nse, dtype=A.indptr.dtype), "right") - 1
        pair = (major, A.indices) if isinstance(A, jax_sparse.CSR) else (A.indices, major)
        return Coordinates(A.data, *pair, A.shape[0])
    if isinstance(A, jax_sparse.BCSR):
        A = A.to_bcoo()
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    return Coordinates(A.data, A.indices[:, 0], A.indices[:, 1], A.shape[0])


def _padded_rows(A: scipy.sparse.csr_array, dtype: np.dtype) -> PaddedRows:
    size, lengths = A.shape[0], np.diff(A.indptr)
    # A column of the rectangle pays while more than 1/_SCATTER_COST of the rows reach it.
    width = int(np.sort(lengths)[-(size // _SCATTER_COST) - 1]) if size else 0
    width += width % 2
    kept, indices = np.minimum(lengths, width), A.indices.astype(np.uint32)
    filled = np.arange(width) < kept[:, None]
    fits = np.repeat(np.tile([True, False], size), np.c_[kept, lengths - kept].ravel())

    values, columns = np.zeros((size, width), dtype), np.zeros((size, width), np.uint32)
    values[filled], columns[filled] = A.data[fits], indices[fits]
    rows = np.repeat(np.arange(size, dtype=np.uint32), lengths - kept)
    return PaddedRows(
        values, columns, Coordinates(A.data[~fits].astype(dtype), rows, indices[~fits], size)
    )
