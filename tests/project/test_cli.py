import json
import os
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from tbb_jax import Comparison, read_matrix, rules
from tbb_jax._cli import main
from tests.helpers import output_of

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, array in {
        "A": [[4, 1], [1, 3]],
        "b": [[6], [7]],
        "long": [[1], [2], [3]],
        "indefinite": [[1, 0], [0, -2]],
        "lopsided": [[2, 1], [0, 2]],
        "singular": [[1, -1], [-1, 1]],
    }.items():
        scipy.io.mmwrite(f"{name}.mtx", np.array(array, float))
    (tmp_path / "empty.mtx").touch()
    return tmp_path


@pytest.mark.slow
def test_with_no_command_it_tabulates_the_13_rules():
    lines = output_of(sys.executable, "-m", "tbb_jax").splitlines()
    assert [line.split()[0] for line in lines if "CONVERGED" in line] == list(rules.PAPER)


@pytest.mark.parametrize("out", ["x.mtx", "x.mtx.gz", "x"])
def test_solve_writes_and_reports(files, capsys, out):
    assert main(f"solve A.mtx --rhs b.mtx --rule bb2 --tol 1e-12 --json --out {out}".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert list(report) == ["status", "num_steps", "relative_residual"]
    assert report["status"] == "CONVERGED"
    assert report["relative_residual"] <= 1e-12
    assert_allclose(read_matrix(out).toarray(), [[1], [2]])


def test_a_failed_solve_exits_with_1_and_replaces_nothing(files, capsys):
    (files / "x.mtx").write_text("earlier work")
    assert main(["solve", "indefinite.mtx", "--out", "x.mtx"]) == 1
    assert "NOT_POSITIVE_DEFINITE" in capsys.readouterr().out
    assert (files / "x.mtx").read_text() == "earlier work"


def test_a_failed_write_leaves_the_old_file_whole(files, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (files / "x.mtx").write_text("earlier work")
    before = set(files.iterdir())
    monkeypatch.setattr(os, "fsync", full_disk)
    assert main(["solve", "A.mtx", "--out", "x.mtx"]) == 2
    assert (files / "x.mtx").read_text() == "earlier work"
    assert set(files.iterdir()) == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve missing.mtx", "missing.mtx: No such file"),
        ("solve .", "Is a directory"),
        ("solve empty.mtx", "empty.mtx: the file is empty"),
        ("solve long.mtx", "must be a square matrix"),
        ("solve lopsided.mtx", "not symmetric"),
        ("solve singular.mtx", "A is singular"),
        ("solve A.mtx --rule newton", "unknown rule 'newton'"),
        ("solve A.mtx --rhs long.mtx", "vector of length 2"),
        ("solve A.mtx --rhs A.mtx", "must have one column"),
        ("solve A.mtx --tol -1", "tol must be in"),
        ("solve A.mtx --out nowhere/x.mtx", "there is no folder nowhere"),
        ("solve", "required: FILE"),
        ("compare rosenbrok", "unknown problem 'rosenbrok'"),
        ("compare hager --rules bb1,bb3", "unknown rule 'bb3'"),
        ("compare hager --plot p.doc", "file type"),
        ("compare nos4 --folder .", "nos4.tar.gz and put it there"),
    ],
)
def test_bad_input_gets_one_line_and_exit_status_2(files, capsys, command, cause):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


@pytest.mark.slow
def test_compare_takes_names_and_files(files, capsys):
    command = "compare hager qp1 A.mtx --rules bb1,abb --json --plot profile.png"
    assert main(command.split()) == 0
    comparison = Comparison.from_records(json.loads(capsys.readouterr().out))
    assert (comparison.problems, comparison.rules) == (("hager", "qp1", "A.mtx"), ("bb1", "abb"))
    assert np.isfinite(comparison.costs()).all()
    assert (files / "profile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["1138_bus", "bcsstk08", "nasa2146", "crystm01"])
@pytest.mark.slow
def test_real_systems_with_the_residual_checked_by_scipy(matrices, tmp_path, name):
    path, out = matrices / f"{name}.mtx.gz", tmp_path / "x.mtx"
    assert main(["solve", str(path), "--out", str(out)]) == 0
    A, x = scipy.io.mmread(path, spmatrix=False), scipy.io.mmread(out, spmatrix=False).ravel()
    assert np.linalg.norm(A @ (x - 1)) <= 1.001e-6 * np.linalg.norm(A @ np.ones_like(x))
