"""NumPy's `.npy` and SciPy's `.npz`. Sizes are checked first, and nothing is ever unpickled."""

import contextlib
import io
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np
import scipy.sparse

from tbb_jax._files import source, syntax

NPY, NPZ = b"\x93NUMPY", b"PK\x03\x04"

_BLOCK = 2**24
_COMPRESSED = {
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "bsr": scipy.sparse.bsr_array,
}


def read_npy(stream: IO[bytes]) -> scipy.sparse.csr_array:
    return _as_matrix(_read_array(stream))


def read_npz(stream: IO[bytes]) -> scipy.sparse.csr_array:
    """A matrix from `scipy.sparse.save_npz`, or the one array from `numpy.savez`."""
    with _zip_archive(stream) as archive:

        def member(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                return _read_array(file)

        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if len(names) == 1:
            return _as_matrix(member(names[0]))
        if not {"format", "shape", "data"} <= set(names):
            raise ValueError(
                "a zip archive must be an .npz file of one array or one SciPy sparse matrix, but "
                f"this holds {', '.join(archive.namelist()[:5]) or 'nothing'}"
            )
        layout, shape = str(member("format").astype(str)), _shape(member("shape"))
        data = _as_floats(member("data"))
        if layout in _COMPRESSED:
            matrix = _COMPRESSED[layout]((data, member("indices"), member("indptr")), shape)
            matrix.check_format(full_check=True)
        elif layout == "coo":
            places = member("coords") if "coords" in names else (member("row"), member("col"))
            matrix = scipy.sparse.coo_array((data, tuple(places)[-len(shape) :]), shape)
        elif layout == "dia":
            matrix = scipy.sparse.dia_array((data, member("offsets")), shape)
        else:
            raise ValueError(f"the sparse format {layout[:20]!r} is unknown")
        matrix = scipy.sparse.csr_array(matrix.reshape(-1, 1) if len(shape) == 1 else matrix)
        matrix.sum_duplicates()
        return matrix


@contextlib.contextmanager
def _zip_archive(stream: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(stream if stream.seekable() else io.BytesIO(stream.read())) as archive:
            source.check_size(sum(member.file_size for member in archive.infolist()))
            yield archive
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, RuntimeError, OSError) as error:
        raise ValueError(f"this is a zip archive, but no whole .npz file ({error})") from error


def _shape(array: np.ndarray) -> tuple[int, ...]:
    if array.dtype.kind not in "iu" or array.shape not in ((1,), (2,)):
        raise ValueError("its shape must be two integers")
    syntax.check_size(int(array[0]), int(array[1]) if len(array) == 2 else 1, 0)
    return tuple(map(int, array))


def _read_array(stream: IO[bytes]) -> np.ndarray:
    """In blocks, so that a header that claims much and delivers little takes no memory."""
    formats = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):  # Of headers that Python 2 wrote.
            is_first = formats.read_magic(stream) == (1, 0)
            read_header = (
                formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
            )
            shape, by_columns, dtype = read_header(stream)
    except (tokenize.TokenError, SyntaxError, TypeError) as error:
        raise ValueError("the header of the array is damaged") from error
    if dtype.kind not in "biufcSU" or min(shape, default=0) < 0:
        raise ValueError(f"it must hold numbers, but its dtype is {dtype}; nothing is unpickled")
    count = math.prod(shape)
    if count > syntax.MAX_ENTRIES:
        raise ValueError(
            f"an array of shape {shape} is past the limit of {syntax.MAX_ENTRIES:,} entries"
        )
    if len(shape) == 2 and count:
        syntax.check_size(shape[0], shape[1], count)
    source.check_size(size := count * dtype.itemsize)
    content = bytearray()
    while len(content) < size:
        if not (block := stream.read(min(_BLOCK, size - len(content)))):
            raise ValueError(f"the file is truncated: it holds {len(content):,} of {size:,} bytes")
        content += block
    return np.frombuffer(content, dtype).reshape(shape, order="F" if by_columns else "C")


def _as_floats(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "SU":
        raise ValueError("it must hold numbers, but it holds text")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _as_matrix(array: np.ndarray) -> scipy.sparse.csr_array:
    if array.ndim > 2:
        raise ValueError(f"it must hold a matrix or a vector, but its shape is {array.shape}")
    array = array if array.ndim == 2 else array.reshape(-1, 1)
    syntax.check_size(array.shape[0], array.shape[1], array.size)
    return scipy.sparse.csr_array(_as_floats(array))
