"""Profile intervals of likelihoods with three parameters: the wait, and a batch beside MINOS.

The wait is that of the plain calls in float32, for a function that is new to a process which has
already fitted another. The batch is in float64, with one core for each. MINOS has a compiled value
and gradient, and starts from its own finished fit, whose time is not counted.
"""

import argparse
import functools

import iminuit
import jax
import numpy as np

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems.likelihoods import Likelihood, likelihoods, sea_levels


def _waits(model: Likelihood) -> tuple[float, float]:
    terms, bounds = functools.partial(model.terms), (model.lower, None)
    data = [column.copy() for column in model.data]
    fit, estimate = timing.timed(
        lambda: tbb_jax.maximum_likelihood(terms, model.x0, data, bounds=bounds)
    )
    ends, _ = timing.timed(lambda: tbb_jax.profile_interval(terms, estimate, data, bounds=bounds))
    return fit, ends


def _batch(model: Likelihood, lanes: int) -> list:
    def solve(x0: jax.Array, *data: jax.Array) -> tbb_jax.Estimate:
        return tbb_jax.maximum_likelihood(model.terms, x0, data, bounds=(model.lower, None))

    def ends(estimate: tbb_jax.Estimate, *data: jax.Array) -> tuple:
        return tbb_jax.profile_interval(model.terms, estimate, data, bounds=(model.lower, None))

    whole, size = solve(model.x0, *model.data), len(model.data[0])
    picks = np.random.default_rng(0).integers(0, size, (lanes, size))
    data = jax.device_put([column[picks] for column in model.data])
    estimates = jax.jit(jax.vmap(functools.partial(solve, whole.x)))(*data)
    ours = functools.partial(jax.jit(jax.vmap(ends)), estimates, *data)
    first, found = timing.timed(ours)
    value = jax.jit(lambda x, *data: -model.terms(x, *data).sum())
    gradient = jax.jit(jax.grad(value))

    def by_minos(x: np.ndarray, errors: np.ndarray, *sample: jax.Array) -> tuple:
        fit = iminuit.Minuit(
            lambda x: float(value(x, *sample)), x, grad=lambda x: np.asarray(gradient(x, *sample))
        )
        fit.errordef, fit.errors, fit.strategy = 0.5, errors, 0
        fit.limits = [(least, None) for least in np.broadcast_to(model.lower, x.shape)]
        if not fit.migrad().valid:
            return 0.0, np.full((2, len(x)), np.nan)
        seconds, _ = timing.timed(lambda: fit.minos(cl=0.95))
        offsets = [(end.lower, end.upper) for end in fit.merrors.values()]
        return seconds, np.array(fit.values) + np.transpose(offsets)

    starts, errors = np.asarray(estimates.x), np.asarray(estimates.standard_errors)
    seconds, theirs = zip(*map(by_minos, starts, errors, *data), strict=True)
    apart = abs(np.stack(found, axis=1) - np.array(theirs)) / errors[:, None]
    ours_seconds = timing.interleave({"": ours}, 3)[""]
    failures = int(np.isnan(found).any(axis=(0, 2)).sum())
    return [
        1e3 * ours_seconds / lanes,
        sum(seconds) / ours_seconds,
        failures,
        f"{np.nanmedian(apart):.0e}",
        first,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    known = likelihoods(200) | {"extreme values": sea_levels(200)}
    names = ["logistic", "Poisson", "peak", "extreme values"][: 1 if options.short else None]
    rows = [["The first in the process", *_waits(known["probit"]), *[""] * 5]]
    waits = [_waits(known[name]) for name in names]
    jax.config.update("jax_enable_x64", True)
    for name, wait in zip(names, waits, strict=True):
        rows.append([name, *wait, *_batch(known[name], 8 if options.short else 256)])
    header = [
        "Fit, s",
        "Intervals, s",
        "A lane, ms",
        "MINOS over ours",
        "Our failures",
        "Ends differ by",
    ]
    print(f"{report.setting()}.\n\n{report.table(['Likelihood', *header, 'First call, s'], rows)}")


if __name__ == "__main__":
    main()
