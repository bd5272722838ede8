import gzip
import io
import random
import re
import tarfile
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from tbb_jax import read_matrix

TEXT = """%%MatrixMarket matrix coordinate real symmetric
% Größe in µm
2 2 3
1 1 4.0
2 1 -1.5
2 2 3e0
"""
MATRIX = [[4, -1.5], [-1.5, 3]]
BANNER = "%%MatrixMarket matrix "


def archive(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return gzip.compress(packed.getvalue(), mtime=0)


def claims(size, kind=tarfile.REGTYPE):
    member = tarfile.TarInfo("a/a.mtx")
    member.size, member.type = size, kind
    return gzip.compress(member.tobuf(tarfile.GNU_FORMAT) + bytes(1024))


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.mtx").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(tmp_path / "a.mtx").toarray()

    return read


SAME = {
    **{
        e: TEXT.encode(e)
        for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "no-break spaces": TEXT.replace(" ", "\u00a0"),
    "blank lines": "\n" + TEXT.replace("\n", " \n\n  "),
    "upper case": TEXT.upper(),
    "no final newline": TEXT.rstrip(),
    "comments among entries": TEXT.replace("4.0\n", "4.0 % first\n% next\n"),
    "fortran": TEXT.replace("4.0", "0.4D+01").replace("-1.5", "-15.d-1"),
    "fortran without a letter": TEXT.replace("4.0", "0.4+001").replace("-1.5", "-15.0-001"),
    "plus signs": TEXT.replace("1 1 4.0", "+1 +1 +.4E+1"),
    "upper triangle": TEXT.replace("2 1 -", "1 2 -"),
    "repeated entries": TEXT.replace("2 2 3\n", "2 2 4\n1 1 1\n").replace("4.0", "3.0"),
    "fractions in an integer file": TEXT.replace("real", "integer"),
    "array": BANNER + "array real symmetric\n2 2\n4\n-1.5\n0.3D1",
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "collection": archive({"a/a_b.mtx": b"rhs", "a/._a.mtx": b"", "a/a.mtx": TEXT.encode()}),
    "one file in an archive": archive({"README": b"", "../x.mtx": TEXT.encode()}),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_matrix(read, tmp_path, form):
    assert_array_equal(read(SAME[form]), MATRIX)
    assert [path.name for path in tmp_path.iterdir()] == ["a.mtx"]


REFUSED = {
    "the file is empty": "",
    "is empty$": gzip.compress(b" \n"),
    "no Matrix Market file": "1,2\n3,4\n",
    "'vector' in place of matrix": TEXT.replace("matrix", "vector"),
    "array and pattern": BANNER + "array pattern general\n1 1\n",
    "truncated: it ends before": TEXT[:60],
    "truncated: it holds 2 of 3": TEXT.removesuffix("2 2 3e0\n"),
    "line 6 is truncated": TEXT.removesuffix("3e0\n"),
    "line 6 has a value that is not a number": TEXT.removesuffix("0\n"),
    "compressed file is truncated": gzip.compress(TEXT.encode())[:-5],
    "truncated or damaged": archive({"a/a.mtx": TEXT.encode()})[:-5],
    "more than the 3 entries": TEXT + "1 1 1\n",
    "line 3 must give the size": TEXT.replace("2 2 3\n", "2 -2 3\n"),
    "size as 'rows columns entries'": TEXT.replace("2 2 3\n", "2 2 3\u20281 1\n"),
    "line 4 has a decimal comma": TEXT.replace("4.0", "4,5"),
    "line 4 has a comma or semicolon": TEXT.replace("1 1 4.0", "1;1;4.0"),
    "line 4 holds a NaN": TEXT.replace("4.0", "NaN"),
    "line 5 holds a NaN or an infinite": TEXT.replace("-1.5", "-Infinity"),
    "too large for float64": TEXT.replace("4.0", "1e999"),
    "line 4 has a value that is not": TEXT.replace("4.0", "4.0.1"),
    "line 4 is too long": TEXT.replace("4.0", "4.0 1.0"),
    "line 4 has an index that is out of range or not": TEXT.replace("1 1 4", "1.5 1 4"),
    "entry 2 has an index out of range": TEXT.replace("2 1 -", "3 1 -"),
    "entry 1 has an index out of range": TEXT.replace("1 1 4", "0 0 4"),
    "entry 3 has an index out of range": TEXT.replace("2 2 3e0", "2 99999999999 3e0"),
    r"both \(1, 2\) and \(2, 1\)": TEXT.replace("2 2 3e0", "1 2 -1.5"),
    "must be square": TEXT.replace("2 2 3\n", "2 3 3\n"),
    "the matrix is empty": BANNER + "coordinate real general\n0 0 0\n",
    "a zip archive": b"PK\x03\x04",
    "has no .mtx file": archive({"README": b""}),
    "must hold one NAME/NAME.mtx": archive({"a.mtx": b"", "b.mtx": b""}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_files_are_refused_by_name(read, cause):
    with pytest.raises(ValueError, match=cause) as error:
        read(REFUSED[cause])
    assert "a.mtx: " in str(error.value)
    assert len(str(error.value).splitlines()) == 1


TOO_LARGE = {
    "rows": BANNER + "coordinate real general\n2000000000 2000000000 1\n1 1 1\n",
    "entries": BANNER + "coordinate real general\n10 10 9000000000000000000000\n",
    "array": BANNER + "array real general\n100000 100000\n",
    "member": claims(10**12),
    "extended header": claims(10**9, tarfile.GNUTYPE_LONGNAME),
    "one endless line": gzip.compress(b"%" * 2**24),
    "endless padding": gzip.compress(TEXT.encode()) + gzip.compress(b" " * 2**22 + b"\n") * 999,
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_oversized_files_are_refused_before_memory_is_taken(read, kind):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            read(TOO_LARGE[kind])
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_files_that_scipy_writes_come_back_exactly(tmp_path):
    rng = np.random.default_rng(0)
    real = rng.normal(size=(6, 6)) * 10.0 ** rng.integers(-200, 200, (6, 6))
    both = real + 1j * real[::-1]
    large = rng.normal(size=(300, 300))  # Several blocks of text.
    for A in (large, real[:2], real + real.T, real - real.T, both + both.conj().T, both + both.T):
        for form in (np.asarray, scipy.sparse.coo_array):
            scipy.io.mmwrite(tmp_path / "a.mtx", form(A))
            assert_array_equal(read_matrix(tmp_path / "a.mtx").toarray(), A)


def test_public_files_of_every_form(matrix_forms):
    paths = sorted(matrix_forms.glob("*.mtx"))
    assert paths
    for path in paths:
        expected = scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False))
        assert_array_equal(read_matrix(path).toarray(), expected.toarray())


def mutate(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(content) + 1)
        new = rng.choice([b"", rng.randbytes(1), bytes([rng.choice(b"0123456789+-.,eEdD% \n")])])
        content[place : place + rng.randint(0, 2)] = new
    return bytes(content)


@pytest.mark.slow
def test_damaged_files_are_refused_or_read_as_python_reads_them(read):
    rng, accepted = random.Random(0), 0
    head, body = BANNER.encode() + b"array real general\n3 1\n", b"4.25\n-1.5e2\n.3D+01\n"
    for _ in range(2000):
        damaged = mutate(body, rng)
        try:
            values = read(head + damaged)
        except ValueError:
            continue
        lines = damaged.decode("latin-1").lower().replace("d", "e").replace("\r", "\n").split("\n")
        words = [
            word for line in lines for word in line.partition("%")[0].replace("\x1a", " ").split()
        ]
        assert_array_equal(
            values.ravel(), [float(re.sub(r"(\d)([+-])", r"\1e\2", w)) for w in words]
        )
        accepted += 1
    assert accepted > 300
