"""Matrices and vectors from files, whose format is told by their content."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse

from tbb_jax._files import arrays, columns, matrix_market, source


def read_matrix(path: str | os.PathLike[str]) -> scipy.sparse.csr_array:
    """Read a Matrix Market file, NumPy's `.npy` or SciPy's `.npz`. Nothing is ever unpickled.

    Matrix Market may be plain, gzipped, or in a `.tar.gz` of the SuiteSparse collection. The result
    is float64 or complex128, with both triangles filled in and repeated entries added. The limits
    are 10⁸ rows or columns, 3·10⁸ stored entries and 8 GiB unpacked.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If its content is wrong. The message names the file and the cause.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.mtx")
    ...     _ = path.write_text('''%%MatrixMarket matrix coordinate real symmetric
    ...         2 2 2
    ...         1 1 0.4D+01
    ...         2 1 -1''')
    ...     read_matrix(path).toarray().tolist()
    [[4.0, -1.0], [-1.0, 0.0]]
    """
    with _opened(path) as stream:
        return _matrix(stream)


def read_vector(path: str | os.PathLike[str], length: int | None = None) -> np.ndarray:
    """One column or row: in any format of `read_matrix`, as one number a line, or as CSV."""
    with _opened(path) as stream:
        if not _is_matrix(stream.peek(4096)):
            with source.as_text(stream) as text:
                return _finite(columns.read_column(text, length))
        matrix = _matrix(stream)
        if 1 not in matrix.shape:
            raise ValueError(
                "a vector must have one column, but this is {} × {}".format(*matrix.shape)
            )
        return matrix.toarray().ravel()


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    try:
        with source.open_bytes(path) as stream:
            yield stream
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error


def _is_matrix(head: bytes) -> bool:
    if head.startswith((arrays.NPY, arrays.NPZ)):
        return True
    start: IO[str] = source.as_text(io.BufferedReader(io.BytesIO(head)))
    return start.read().lstrip().lstrip("% \t").lower().startswith("matrixmarket")


def _matrix(stream: Any) -> scipy.sparse.csr_array:
    head = stream.peek(8)
    if head.startswith(arrays.NPY):
        matrix = arrays.read_npy(stream)
    elif head.startswith(arrays.NPZ):
        matrix = arrays.read_npz(stream)
    else:
        with source.as_text(stream) as text:
            matrix = matrix_market.read(text)
    _finite(matrix.data)
    return matrix


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("a value is NaN, or infinite: it is too large for float64")
    return values
