"""Matrix Market files to SciPy matrices, and vectors back."""

import gzip
import io
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
import scipy.sparse

from tbb_jax._files import syntax


def read(text: IO[str]) -> scipy.sparse.csr_array:
    header = syntax.read_header(text)
    clean = io.BytesIO()
    clean.write(_plain_header(header))
    clean.writelines(syntax.read_entries(text, header))
    matrix = _parse(clean, header)
    if header.layout == "coordinate" and header.symmetry != "general":
        return _mirror(matrix, header.symmetry)
    return matrix


def _plain_header(header: syntax.Header) -> bytes:
    """SciPy would cut the values of an integer file, and double a triangle that is given twice."""
    field = ("pattern", "real", "complex")[header.values]
    size = f"{header.rows} {header.columns}"
    if header.layout == "coordinate":
        return (
            f"%%MatrixMarket matrix coordinate {field} general\n{size} {header.entries}\n".encode()
        )
    return f"%%MatrixMarket matrix array {field} {header.symmetry}\n{size}\n".encode()


def _parse(clean: io.BytesIO, header: syntax.Header) -> scipy.sparse.csr_array:
    clean.seek(0)
    try:
        return scipy.sparse.csr_array(scipy.io.mmread(clean, spmatrix=False))
    except (ValueError, OverflowError) as error:
        found = re.match(r"Line (\d+): .*out of (bounds|range)", str(error))
        if not found:
            raise ValueError(str(error)) from error
        raise ValueError(
            f"entry {int(found[1]) - 2} has an index out of range: rows run from 1 to "
            f"{header.rows}, and columns from 1 to {header.columns}"
        ) from error


def _mirror(stored: scipy.sparse.csr_array, symmetry: str) -> scipy.sparse.csr_array:
    beside = scipy.sparse.tril(stored, -1, "csr") + scipy.sparse.triu(stored, 1, "csr")
    twice = (beside != 0).multiply(beside.T != 0).tocoo()
    if twice.nnz:
        i, j = twice.row[0] + 1, twice.col[0] + 1
        raise ValueError(
            f"a {symmetry} file holds one triangle, but this has both ({i}, {j}) and ({j}, {i}); "
            "if it holds the whole matrix, write 'general' in its banner"
        )
    if symmetry == "skew-symmetric":
        return stored - beside.T
    return stored + (beside.T.conj() if symmetry == "hermitian" else beside.T)


def write_vector(path: str | os.PathLike[str], vector: np.ndarray, comment: str) -> None:
    """Write beside the file and then rename, so that it is never left partial."""
    text = io.BytesIO()
    scipy.io.mmwrite(text, vector[:, None], comment=f" {comment}", symmetry="general")
    path = Path(path)
    content = gzip.compress(text.getvalue()) if path.suffix == ".gz" else text.getvalue()
    if path.exists() and not path.is_file():  # A pipe or a device cannot be renamed over.
        path.write_bytes(content)
        return
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
