"""Counts and times of each solver in this checkout, beside those of another commit.

Each version has a process of its own, and the two take turns on one core. A ratio of times is the
median over the turns. A first call is timed once, so trust only the mean of those ratios. The exit
status is 1 if a status has changed or a count has risen.
"""

import argparse
import concurrent.futures
import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems.regression_cases import CASES, data

ROOT = Path(__file__).parents[2]
LANES = 256

_call: Callable[[], tuple]  # In a worker, the case that is being measured.


def _first_call(folder: str, name: str, form: str) -> tuple[float, tuple]:
    assert Path(tbb_jax.__file__).is_relative_to(folder), tbb_jax.__file__
    global _call
    case = CASES[name]
    jax.clear_caches()
    jax.config.update("jax_enable_x64", case.is_float64)
    rows = jax.device_put(data(LANES) if form == "vmap" else data(1)[0])
    solve = jax.vmap(case.solve) if form == "vmap" else case.solve
    solve = solve if form == "eager" else jax.jit(solve)

    def _call() -> tuple:
        return solve(rows)

    seconds, output = timing.timed(_call)
    return seconds, jax.device_get(output)


def _later_call() -> float:
    return timing.interleave({"call": _call}, rounds=1)["call"]


@contextlib.contextmanager
def _version(folder: str) -> Iterator[Callable]:
    """Calls functions in a process whose `tbb_jax` is the one in this folder."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sys.path.insert(0, folder)  # The worker starts at its first task, with this process's path.
        pool.submit(int).result()
        sys.path.remove(folder)
        yield lambda function, *args: pool.submit(function, *args).result()


def _export(commit: str, folder: str) -> None:
    git = subprocess.run(["git", "archive", commit, "tbb_jax"], cwd=ROOT, capture_output=True)
    if git.returncode:
        sys.exit(f"Cannot read the commit {commit!r}: {git.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
        archive.extractall(folder, filter="data")


def _row(versions: dict[str, Callable], name: str, form: str, seconds: float) -> tuple[list, bool]:
    """The cells of one case, and whether its statuses and counts are as good as they were."""
    waits, outputs = zip(
        *(call(_first_call, folder, name, form) for folder, call in versions.items()), strict=True
    )
    (old_status, old_count, old_x), (status, count, x) = outputs
    turns, end = [], time.perf_counter() + seconds
    while len(turns) < 5 or time.perf_counter() < end:
        turns.append([call(_later_call) for call in versions.values()])
    old_times, times = np.transpose(turns)
    changed, before, now = np.sum(status != old_status), np.sum(old_count), np.sum(count)
    is_same = jax.tree.all(jax.tree.map(np.array_equal, old_x, x))
    ratios = waits[1] / waits[0], np.median(times / old_times)
    cells = [
        name,
        form,
        changed,
        before,
        now,
        "yes" if is_same else "no",
        1e3 * min(times),
        *ratios,
    ]
    return cells, not changed and now <= before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD", help="such as the last release")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="NAME")
    parser.add_argument("--seconds", type=float, default=2.0, help="of timing for each row")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    names = ["quadratic"] if options.short else options.cases
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        _export(options.commit, folder)
        with _version(folder) as old, _version(str(ROOT)) as new:
            versions = {folder: old, str(ROOT): new}
            runs = [(name, form) for name in names for form in CASES[name].forms]
            rows, passed = zip(
                *(_row(versions, *run, options.seconds) for run in runs), strict=True
            )
    header = ["Case", "Form", "Statuses changed", "Evaluations before", "Now", "Same bits", "ms"]
    print(f"{report.setting()}. Ratios are of this checkout over {options.commit}.\n")
    means = ["Mean", *[""] * 6, *(report.geometric_mean(row[k] for row in rows) for k in (-2, -1))]
    print(report.table([*header, "First call", "Later calls"], [*rows, means]))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
