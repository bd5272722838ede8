"""1,024 bootstrap fits of a likelihood with their errors, beside a loop over iminuit.

Both run on one core in float64, and start from the estimate on all the data. iminuit has a compiled
value and gradient, and that estimate's errors as its first steps.
"""

import argparse
import functools

import iminuit
import jax
import numpy as np

import tbb_jax
from benchmarks.measuring import report, timing
from benchmarks.problems.likelihoods import Likelihood, likelihoods


def _row(name: str, model: Likelihood, lanes: int) -> list:
    def solve(x0: jax.Array, *data: jax.Array) -> tbb_jax.Estimate:
        return tbb_jax.maximum_likelihood(model.terms, x0, data, bounds=(model.lower, None))

    whole, size = solve(model.x0, *model.data), len(model.data[0])
    picks = np.random.default_rng(0).integers(0, size, (lanes, size))
    data = jax.device_put([column[picks] for column in model.data])
    ours = functools.partial(jax.jit(jax.vmap(functools.partial(solve, whole.x))), *data)
    first, estimates = timing.timed(ours)
    value = jax.jit(lambda x, *data: -model.terms(x, *data).sum())
    gradient, samples = jax.jit(jax.grad(value)), list(zip(*data, strict=True))

    def by_iminuit(sample: tuple) -> np.ndarray:
        fit = iminuit.Minuit(
            lambda x: float(value(x, *sample)),
            np.asarray(whole.x),
            grad=lambda x: np.asarray(gradient(x, *sample)),
        )
        fit.errordef, fit.errors, fit.strategy = 0.5, np.asarray(whole.standard_errors), 0
        return np.array(fit.migrad().hesse().errors)

    by_iminuit(samples[0])
    loop, errors = timing.timed(lambda: [by_iminuit(sample) for sample in samples])
    seconds = timing.interleave({"": ours}, 3)[""]
    apart = np.nanmedian(abs(estimates.standard_errors / np.array(errors) - 1))
    return [
        name,
        1e3 * seconds,
        loop / seconds,
        int((~estimates.success).sum()),
        f"{apart:.0e}",
        first,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=200, help="the observations in a sample")
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    models = list(likelihoods(options.size).items())[: 1 if options.short else None]
    rows = [_row(*both, 16 if options.short else 1024) for both in models]
    rows.append(["Geometric mean", "", report.geometric_mean(row[2] for row in rows), "", "", ""])
    header = ["Ours, ms", "iminuit over ours", "Our failures", "Errors differ by", "First call, s"]
    print(f"{report.setting()}.\n\n{report.table(['Likelihood', *header], rows)}")


if __name__ == "__main__":
    main()
