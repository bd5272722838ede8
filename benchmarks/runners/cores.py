"""What `batched` gains over `jit` of `vmap` on this machine's cores, in float32."""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
import resource
from collections.abc import Callable

import jax
import numpy as np

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems import fit_batches, small_models

MAPPINGS = {"vmap": lambda solve: jax.jit(jax.vmap(solve)), "batched": tbb_jax.batched}


def _fits() -> tuple[Callable, np.ndarray]:
    _, residuals, x0, places, seen = fit_batches.batch("decay", 1000)
    return lambda y: tbb_jax.least_squares(residuals, x0, (places, y)), seen


def _models() -> tuple[Callable, np.ndarray]:
    case = small_models.batches(1000)[0]
    x0 = np.asarray(case.x0[0])
    return lambda y: tbb_jax.minimize(case.fun, x0, (y,), pairs="auto"), case.args[0]


CASES = {"Fits of a decay": _fits, "Weibull models": _models}


def _measure(case: str, mapping: str, lanes: int) -> tuple[float, float]:
    """The seconds once compiled, and the peak memory of the process in GB."""
    solve, rows = CASES[case]()
    data = np.tile(np.asarray(rows, np.float32), (lanes // len(rows), 1))
    call = functools.partial(MAPPINGS[mapping](solve), data)
    assert call().success.all()
    seconds = min(timing.timed(call)[0] for _ in range(3 if lanes < 10**6 else 1))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    short, rows, context = parser.parse_args().short, [], multiprocessing.get_context("spawn")
    for case in list(CASES)[-1:] if short else CASES:
        for lanes in (2000,) if short else (10**5, 10**6):
            found = []
            for mapping in MAPPINGS:
                with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                    found.append(pool.submit(_measure, case, mapping, lanes).result())
            seconds, memory = np.transpose(found)
            rows.append([case, lanes, *seconds, seconds[0] / seconds[1], *memory])
    header = ["Batch", "Lanes", "vmap, s", "batched, s", "Gain", "vmap, GB", "batched, GB"]
    print(f"{report.setting()}, {os.cpu_count()} cores.\n\n{report.table(header, rows)}")


if __name__ == "__main__":
    main()
