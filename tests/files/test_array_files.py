"""The files that NumPy, SciPy and spreadsheets save."""

import gzip
import io
import pickle
import random
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import read_matrix
from tbb_jax._cli import main
from tbb_jax._files.reading import read_vector

A, B = np.array([[4, 1], [1, 3]]), [6, -7.5, 1e3]


def saved(save, *args, **keywords):
    save(file := io.BytesIO(), *args, **keywords)
    return file.getvalue()


def claims(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.npy", content)
    return file.getvalue()


@pytest.fixture
def write(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return write


MATRICES = {
    "npy": saved(np.save, A),
    "npy, big-endian by columns": saved(np.save, np.asfortranarray(A, ">f4")),
    "npy, gzipped": gzip.compress(saved(np.save, A), mtime=0),
    "savez": saved(np.savez_compressed, A),
    "unsigned": saved(scipy.io.mmwrite, A.astype(np.uint32)),
    **{
        layout: saved(scipy.sparse.save_npz, scipy.sparse.coo_array(A).asformat(layout))
        for layout in ("csr", "csc", "coo", "dia", "bsr")
    },
}


@pytest.mark.parametrize("form", MATRICES)
def test_forms_of_one_matrix(write, form):
    matrix = read_matrix(write(MATRICES[form]))
    assert matrix.dtype == float
    assert_array_equal(matrix.toarray(), A)


VECTORS = {
    "lines": "6\n-7.5\n1e3",
    "savetxt": saved(np.savetxt, B, header="load"),
    "row": "6,-7.5,1000\r\n",
    "spaces": "  6  -7.5  1.0D+03\n",
    "header": "Loads 2024\n\nb (kN)\n6\n−7.5\n1000\n\n".encode("utf-16"),
    "spreadsheet": '\ufeffsep=;\n"b";;\r\n"6";;\r\n-7.5;;\r\n1000;;\r\n;;\r\n',
    "labels": "node,b\nleft,６\nmiddle,-7.5\nright,1000\n",
    "npy": saved(np.save, B),
    "remark": "# Exported: 2015-04-20\n########\nnode,b\nleft,6\n\nmiddle,-7.5\n,\nright,1000\n",
    **{
        layout: saved(scipy.sparse.save_npz, scipy.sparse.coo_array(np.array(B)).asformat(layout))
        for layout in ("csr", "coo")
    },
}


@pytest.mark.parametrize("form", VECTORS)
def test_forms_of_one_vector(write, form):
    assert_array_equal(read_vector(write(VECTORS[form])), B)


REFUSED = {
    "line 2 does not continue one column.*decimal comma": "6\n-7,5\n",
    "line 3 does not continue one column.*index": ",b\n0,6\n1,7\n",
    "line 1 has a decimal comma": '"6,5"\n',
    "line 2 holds a NaN": "6\nnan\n",
    "line 1 holds a NaN, a missing": "#N/A\n6\n",
    "line 1 has a value that is not a number": "6kg\n7\n",
    "line 2 has an empty cell": "6,\n,\n7,\n",
    "line 2 may be a title or a value": "b\nabout 6\n7\n",
    "line 1 has an empty cell": '""\n6\n7\n',
    "line 2 has an empty cell below": "node,b\nleft,\nright,7\n",
    "line 3 has an empty cell": "b\n6\n\n7\n",
    "line 2 holds a NaN, a missing.*#NV": "6\n#NV\n7\n",
    "line 3 holds a NaN, a missing.*####": "b\n6\n####\n7\n",
    "holds no numbers": "b\n",
    "too large for float64": "1e999\n",
    "nothing is unpickled": saved(np.save, np.array([1, None])),
    "a pickle": pickle.dumps(B, 4),
    "truncated": saved(np.save, B)[:-1],
    "a value is NaN": saved(np.save, [np.nan]),
    r"its shape is \(1, 1, 1\)": saved(np.save, np.ones((1, 1, 1))),
    "this holds a.npy, b.npy": saved(np.savez, a=A, b=B),
    "entries": claims((10**6, 10**6)),
    "rows or columns": claims((2 * 10**8, 1)),
    "it holds 0 of": claims((10**7,)),
    "past the limit": zipped(
        format=saved(np.save, b"csr"), shape=saved(np.save, [10**9] * 2), data=b""
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_doubtful_files_are_refused_by_name_and_take_no_memory(write, cause):
    path = write(REFUSED[cause])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"file: .*{cause}"):
            read_vector(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["npy", "csr", "coo"])
def test_damaged_files_raise_nothing_but_value_errors(write, form):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        content = bytearray(MATRICES[form])
        content[rng.randrange(len(content))] = rng.randrange(256)
        try:
            read_matrix(write(bytes(content)))
        except ValueError:
            refused += 1
    assert refused > 100


def test_the_command_line_takes_them(float64, write, tmp_path):
    files = write(MATRICES["csr"], "A.npz"), "--rhs", write("b\n6\n7\n", "b.csv")
    assert main(["solve", *files, "--out", str(tmp_path / "x")]) == 0
    assert_allclose(read_vector(tmp_path / "x"), [1, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0\n6\n7\n", "Line 1 is likely the header"),
        ("a,6\nb,7\nTotal,13\n", "Line 3 is likely a total"),
    ],
)
def test_one_number_too_many_names_the_likely_line(write, capsys, content, cause):
    assert main(["solve", write(MATRICES["csr"], "A.npz"), "--rhs", write(content)]) != 0
    assert cause in capsys.readouterr().err
    assert len(read_vector(write(content), 3)) == 3


def test_a_blank_line_is_passed_over_only_if_the_count_is_right(tmp_path):
    (path := tmp_path / "b.csv").write_text("1\n2\n\n3\n")
    assert read_vector(path, 3).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="line 3 has an empty cell"):
        read_vector(path, 4)
