"""The paper's four figures and four tables, with our numbers beside the authors'."""

import argparse
import csv
import json
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measuring import report
from tbb_jax import Comparison, Secant, compare, plots, problems

REFERENCE = Path(__file__).parents[2] / "tests" / "reference"
STARTS, TOLERANCES = (1, 5, 10), (1e-4, 1e-6, 1e-8)


def reference(name: str) -> list[dict[str, str]]:
    with open(REFERENCE / f"{name}.csv") as file:
        return list(csv.DictReader(file))


def beside_the_paper(comparison: Comparison, cost: str, table: str) -> str:
    """Each cell is ours / the paper's."""
    theirs = {row["rule"]: row for row in reference("paper_tables") if row["table"] == table}
    columns = {
        "Solved, %": ("solved", "solved_percent", 100, ".0f"),
        "Best, %": ("best", "best_percent", 100, ".0f"),
        "Mean": ("mean", "mean_ratio", 1, ".2f"),
        "Deviation": ("sd", "sd_ratio", 1, ".2f"),
        "Greatest": ("max", "max_ratio", 1, ".1f"),
    }
    rows = [
        [f"`{row['rule']}`"]
        + [
            f"{unit * row[ours]:{spec}} / {float(theirs[row['rule']][paper]):{spec}}"
            for ours, paper, unit, spec in columns.values()
        ]
        for row in comparison.summary(cost).records
    ]
    return report.table(["Rule", *columns], rows)


def targets(options: argparse.Namespace) -> str:
    y = 1 / np.arange(1.0, 101)  # A·s for A = diag(1, 1/2, …, 1/100) and s = (1, …, 1).
    figure = Figure((9, 3.4), layout="constrained")
    for ax, inverse in zip(figure.subplots(1, 2), (True, False), strict=True):
        plots.target_curve(Secant(100.0, y.sum(), y @ y), inverse=inverse, ax=ax)
    figure.savefig(options.out / "targets.png")
    return ""


def spectra(options: argparse.Namespace) -> str:
    figure = Figure((11, 7.5), layout="constrained")
    for name, axes in zip(
        options.some(problems.QP), figure.subplots(3, 4, sharey="row"), strict=False
    ):
        problem = problems.qp(name)
        comparison = compare(problem, progress=options.progress)
        best = sorted(comparison.runs, key=lambda run: (run.num_steps, run.grad_norm))[:4]
        for ax, rule in zip(axes, (run.rule for run in best), strict=True):
            result = problem.solve(rule=rule, history=True)
            plots.spectrum(result, problem.A.diagonal(), ax=ax)
            ending = "" if result.success else ", unsolved"
            ax.set(title=f"{name}, {rule}: {result.num_steps} steps{ending}")
            ax.title.set_fontsize("medium")
            ax.set_ylabel(ax.get_ylabel() if ax is axes[0] else "")
    figure.savefig(options.out / "spectra.png")
    return ""


def quadratic(options: argparse.Namespace) -> str:
    records = []
    for name in options.some(problems.SUITESPARSE):
        if options.short:  # No matrix file is needed to check that this runs.
            problem = problems.from_matrix(problems.qp("qp1", n=20).A, name)
        else:
            problem = problems.suitesparse(name, options.folder)
        records += compare(problem, progress=options.progress).records()
        jax.clear_caches()
    comparison = Comparison.from_records(records)
    (options.out / "quadratic.json").write_text(json.dumps(records))
    figure = Figure((7, 4.6), layout="constrained")
    plots.profile(comparison, "steps", ax=figure.subplots())
    figure.savefig(options.out / "quadratic.png")

    theirs = {(r["matrix"], r["rule"]): int(r["steps"]) for r in reference("quadratic_runs")}
    means = [
        report.geometric_mean(
            r.num_steps / theirs[r[:2]] for r in comparison.runs if r.rule == rule
        )
        for rule in comparison.rules
    ]
    return (
        f"### Quadratics\n\n{beside_the_paper(comparison, 'steps', 'quadratic')}\n"
        f"Steps over the authors', by rule: {min(means):.2f} to {max(means):.2f}.\n"
    )


def nonlinear(options: argparse.Namespace) -> str:
    figure, text = Figure((12, 10), layout="constrained"), ""
    for start, axes in zip(STARTS, figure.subplots(3, 3, sharex=True, sharey=True), strict=True):
        chosen = [problems.paper_setup(n, start=start) for n in options.some(problems.PROFILED)]
        origin = "x0" if start == 1 else f"{start}·x0"
        for tol, ax in zip(TOLERANCES, axes, strict=True):
            comparison = compare(chosen, tol=tol, progress=options.progress)
            plots.profile(comparison, ax=ax).set_title(f"from {origin}, tol = {tol:.0e}")
            ax.get_legend().remove()
            ax.label_outer()
            if tol == 1e-6:
                table = beside_the_paper(comparison, "evaluations", f"nonlinear_{start}")
                text += f"### Nonlinear functions from {origin}\n\n{table}\n"
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=7, handlelength=3
    )
    figure.savefig(options.out / "nonlinear.png", dpi=90)
    return text + agreement(options)


def agreement(options: argparse.Namespace) -> str:
    names = options.some(problems.NONLINEAR)
    setups = {(name, s): problems.paper_setup(name, start=s) for name in names for s in STARTS}
    ours = {run[:2]: run for run in compare(setups.values(), progress=options.progress).runs}
    matches = [
        ours[setups[row["problem"], int(row["start"])].name, row["rule"]].num_evaluations
        == int(row["evaluations"])
        for row in reference("nonlinear_runs")
        if row["stable"] == "1" and row["problem"] in names
    ]
    converged = sum(run.status == "CONVERGED" for run in ours.values())
    return (
        f"{converged} of {len(ours)} runs converge, and {sum(matches)} of {len(matches)} stable "
        "runs have exactly the authors' number of evaluations.\n"
    )


PARTS = {part.__name__: part for part in (targets, spectra, nonlinear, quadratic)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--folder", help="where the matrices are; without it they are downloaded")
    parser.add_argument("--out", type=Path, default=report.OUTPUT)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    options.some = lambda names: names[:2] if options.short else names
    options.progress = not options.short
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    print(f"{report.setting()}. Cells are ours / the paper's.\n")
    for name in options.only:
        start = time.perf_counter()
        if tables := PARTS[name](options):
            (options.out / f"{name}.md").write_text(tables, encoding="utf-8")
        print(
            f"{tables}\nSaved {options.out / name}.png after {time.perf_counter() - start:.0f} s."
        )


if __name__ == "__main__":
    main()
