"""The R factor of a QR factorisation. Matrices are held with each column as a row.

Normal equations would square the condition number, which float32 cannot afford.
"""

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import fusion, tree
from tbb_jax._jax.tree import matmul

_FEW = 12  # For up to so many columns, Gram–Schmidt written out beats a call of LAPACK.
# That pays in a batch. A single fit would only wait longer for it to compile.


def unit_columns(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Columns of length one or zero, and their lengths. No square leaves the range."""
    ones = jnp.ones_like(columns[0])  # On a CPU a matrix product is far quicker than a reduction.
    rough = tree.unit_of(matmul(abs(columns), ones))
    lengths = rough * jnp.sqrt(matmul(lax.square(columns / rough[:, None]), ones))
    return columns / tree.unit_of(lengths)[:, None], lengths


def r_factor(
    columns: jax.Array, least_pivot: float, may_unroll: bool
) -> tuple[jax.Array, jax.Array]:
    """R, with a row of zeros for each column that lies within `least_pivot` of those before it.

    The second matrix holds the rows that were left out.
    """
    rows = _rows(columns, least_pivot, may_unroll)
    is_new = jnp.diagonal(rows)[:, None] > least_pivot
    return jnp.where(is_new, rows, 0), jnp.where(is_new, 0, rows)


def _rows(columns: jax.Array, least_pivot: float, may_unroll: bool) -> jax.Array:
    if may_unroll and len(columns) <= _FEW:
        return _gram_schmidt(columns, least_pivot)[1]

    def eliminate(columns: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, row, rest = _orthogonalised(columns, k, least_pivot)
        return rest, row

    # LAPACK shortens the columns, but would take the rounding of a dependent one for a direction.
    short = jnp.linalg.qr(columns.T, mode="r").T if len(columns) > _FEW else columns
    return jnp.triu(lax.scan(eliminate, short, jnp.arange(len(short)))[1])


def inverse(r: jax.Array, may_unroll: bool) -> jax.Array:
    """R⁻¹, with ones in the place of pivots that are zero."""
    identity = jnp.eye(len(r), dtype=r.dtype)
    r = jnp.where(r == 0, identity, r)
    if not may_unroll or len(r) > _FEW:
        return jax.scipy.linalg.solve_triangular(r, identity)

    def substitute(known: jax.Array, rows: tuple) -> tuple[jax.Array, None]:
        row, unit = rows
        new = (unit - (row[:, None] * known).sum(axis=0)) / (row * unit).sum()
        return jnp.where(unit[:, None] > 0, new[None], known), None

    zeros = jnp.zeros_like(r)  # Inside `shard_map`, these vary as R does.
    return lax.scan(substitute, zeros, (r, zeros + identity), reverse=True)[0]


def damped_root(r: jax.Array, d: jax.Array, may_unroll: bool) -> jax.Array:
    """A matrix W with W·Wᵀ = (RᵀR + diag(d)²)⁻¹, for a positive d."""
    columns = jnp.concatenate([r.T, jnp.diag(d)], axis=1)
    if not may_unroll or len(columns) > _FEW:
        return inverse(jnp.linalg.qr(columns.T, mode="r"), may_unroll)
    return _gram_schmidt(columns, 0.0)[0][:, len(r) :].T / d[:, None]  # Q's lower half is d·W.


def _gram_schmidt(columns: jax.Array, least_pivot: float) -> tuple[jax.Array, jax.Array]:
    directions, rows = [], []
    for done in range(len(columns)):
        direction, row, rest = _orthogonalised(columns, 0, least_pivot)
        directions.append(direction)
        rows.append(jnp.pad(row, (done, 0)))
        columns = fusion.stored(rest[1:])  # XLA would repeat all earlier updates for each reader.
    return jnp.stack(directions), jnp.stack(rows)


def _orthogonalised(columns: jax.Array, k: jax.Array | int, least_pivot: float) -> tuple:
    """The direction of column k, the part of each column along it, and what is left of them."""
    products = matmul(columns, columns[k])
    scale = lax.rsqrt(tree.unit_of(products[k]))
    row = scale * products
    scale = jnp.where(row[k] > least_pivot, scale, 0)
    return scale * columns[k], row, columns - (scale * row)[:, None] * columns[k][None]
