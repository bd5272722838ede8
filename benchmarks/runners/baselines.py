"""The baselines of stepsize research on the applied set, in evaluations over those of `abb_min`."""

import argparse

import jax
import numpy as np

import tbb_jax
from benchmarks.measuring import report
from benchmarks.problems import applied
from tbb_jax import problems, rules

SOLVERS = {
    "abb_min": "abb_min",
    "lmsd": rules.lmsd(),
    "homogeneous": rules.homogeneous(),
    "stabilised": rules.stabilised("bb1", 1.0),
    "adgd": {"rule": rules.adgd(), "linesearch": False},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    builders = [*applied.DEVELOPMENT, *applied.HELD_OUT][: 1 if parser.parse_args().short else None]
    jax.config.update("jax_enable_x64", True)
    chosen = [problems.Problem(*applied.case(builder)[:4]) for builder in builders]
    costs = tbb_jax.compare(chosen, SOLVERS, max_steps=20_000, progress=False).costs()
    ratios = costs[:, 1:] / costs[:, :1]
    rows = [
        [p.name, f"{cost:.0f}", *row]
        for p, cost, row in zip(chosen, costs[:, 0], ratios, strict=True)
    ]
    rows.append(
        ["Geometric mean", "", *(report.geometric_mean(r[np.isfinite(r)]) for r in ratios.T)]
    )
    print(f"{report.setting()}.\n\n{report.table(['Problem', *SOLVERS], rows)}")


if __name__ == "__main__":
    main()
