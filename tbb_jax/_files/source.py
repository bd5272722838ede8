"""From a path to text: gzip, tar archives and encodings, all streamed and told apart by content."""

import codecs
import contextlib
import gzip
import io
import os
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

MAX_BYTES = 8 * 2**30
_MAX_READ = 2**24
_MAX_MEMBERS = 1000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"BZh": "bzip2 data",
    b"\xfd7zXZ": "xz data",
    b"MATLAB": "a MATLAB file",
}


@contextlib.contextmanager
def open_bytes(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """The content of a matrix file, unpacked."""
    try:
        with contextlib.ExitStack() as stack:
            stream: Any = stack.enter_context(open(path, "rb"))
            check_size(os.fstat(stream.fileno()).st_size)
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=stream)))
            if stream.peek(512)[257:263] in (b"ustar\0", b"ustar "):
                stream = stack.enter_context(_matrix_in_archive(stream))
            yield stream
    except (EOFError, gzip.BadGzipFile, zlib.error, tarfile.TarError) as error:
        raise ValueError(f"the compressed file is truncated or damaged ({error})") from error


def as_text(stream: Any) -> IO[str]:
    """With every kind of line end as a newline."""
    # Only comments may hold other characters than ASCII, so their code page is no matter.
    return io.TextIOWrapper(stream, _encoding(stream.peek(8)), errors="replace")


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"its size of {size:,} bytes is past the limit of {MAX_BYTES:,}")


def _encoding(head: bytes) -> str:
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise ValueError(f"this is {kind}; give a .mtx, .mtx.gz, .tar.gz, .npy or .npz file")
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


class _SmallReads:
    """`tarfile` reads an extended header whole, at whatever size the archive claims."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_READ:
            raise ValueError(f"an archive header of {size:,} bytes is past the limit")
        return self._stream.read(size)


@contextlib.contextmanager
def _matrix_in_archive(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """NAME/NAME.mtx, which the collection packs with right-hand sides and coordinates."""
    guarded: Any = _SmallReads(stream)
    with tarfile.open(fileobj=guarded, mode="r:") as archive:
        matrices = {}
        for count, member in enumerate(archive):
            check_size(member.offset_data + member.size)
            if count >= _MAX_MEMBERS:
                raise ValueError(f"the archive is past the limit of {_MAX_MEMBERS} files")
            name = PurePosixPath(member.name)
            if member.isfile() and name.suffix.lower() == ".mtx" and name.name[0] != ".":
                matrices[name] = member
        while stream.read(_MAX_READ):  # gzip checks its sum only at the end.
            check_size(stream.tell())

        chosen = [name for name in matrices if name.stem == name.parent.name] or list(matrices)
        if len(chosen) != 1:
            found = ", ".join(map(str, chosen[:5])) or "no .mtx file"
            raise ValueError(f"the archive must hold one NAME/NAME.mtx, but it has {found}")
        member_stream: Any = archive.extractfile(matrices[chosen[0]])
        yield member_stream
