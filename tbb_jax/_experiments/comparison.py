"""The outcome of `compare`: costs, performance profiles and the paper's summary."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tbb_jax import _checks as checks
from tbb_jax._result import Status
from tbb_jax._table import Table


class Run(NamedTuple):
    """One rule on one problem, in plain Python values."""

    problem: str
    rule: str
    status: str
    num_steps: int
    num_evaluations: int
    value: float | None  # None where it is not finite, since JSON has no NaN.
    grad_norm: float | None
    minimum: int | None  # Which of the problem's minima, from 0 for the lowest. None on failure.


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Every rule on every problem. It shows itself as its `summary()`.

    Each method that takes `cost` counts "evaluations" or "steps".

    >>> from tbb_jax import compare
    >>> comparison = compare(["diagonal_4"], ["bb1", "bb2"], tol=1e-4, progress=False)
    >>> comparison.costs().shape
    (1, 2)
    >>> Comparison.from_records(comparison.records()) == comparison
    True
    """

    runs: tuple[Run, ...]

    @classmethod
    def from_records(cls, records: Iterable[Mapping[str, Any]]) -> "Comparison":
        """Read what `records` gave. Filter or join records to narrow or widen a comparison."""
        try:
            runs = tuple(Run(*(record[field] for field in Run._fields)) for record in records)
        except KeyError as error:
            raise ValueError(f"a record has no {error}; it needs {Run._fields}") from None
        comparison = cls(runs)
        expected = len(comparison.problems) * len(comparison.rules)
        if not 0 < len(runs) == len({run[:2] for run in runs}) == expected:
            raise ValueError("records must hold each rule on each problem exactly once")
        return comparison

    def records(self) -> list[dict[str, Any]]:
        """One dictionary for each run, for `pandas.DataFrame` or `json.dump`."""
        return [run._asdict() for run in self.runs]

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(run.problem for run in self.runs))

    @property
    def rules(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(run.rule for run in self.runs))

    def costs(self, cost: str = "evaluations") -> np.ndarray:
        """An array of problems × rules, in which a failure costs infinity."""
        field = "num_" + checks.choice("cost", cost, ("evaluations", "steps"))
        known = {run[:2]: getattr(run, field) for run in self.runs if _converged(run)}
        rules = self.rules
        return np.array(
            [[known.get((p, r), math.inf) for r in rules] for p in self.problems], float
        )

    def ratios(self, cost: str = "evaluations") -> np.ndarray:
        """Each cost over the least on its problem. No steps count as one."""
        costs = np.maximum(self.costs(cost), 1)
        least = costs.min(axis=1, keepdims=True)
        return costs / np.where(np.isfinite(least), least, 1)

    def profile(self, cost: str = "evaluations") -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The profiles of Dolan and Moré: ratios t, and each rule's share of problems within t."""
        ratios = self.ratios(cost)
        jumps = np.union1d(ratios[np.isfinite(ratios)], [1.0])
        shares = (ratios[:, :, None] <= jumps).mean(axis=0)
        return jumps, dict(zip(self.rules, shares, strict=True))

    def summary(self, cost: str = "evaluations") -> Table:
        """The paper's table, best rule first.

        It gives the shares of problems that a rule solved and on which it was best, and the mean,
        standard deviation and range of its ratios on those that it solved.
        """
        rows = [_summarise(*both) for both in zip(self.rules, self.ratios(cost).T, strict=True)]
        rows.sort(key=lambda row: (-row["solved"], -row["best"], row["mean"] or math.inf))
        formats = {"rule": "", "solved": ".0%", "best": ".1%"}
        formats |= dict.fromkeys(("mean", "sd", "min", "max"), ".2f")
        count = len(self.problems)
        notes = [f"Ratios of {cost} to the best rule's, on {count} problem{'s' * (count > 1)}."]
        for problem, minima in self.different_minima().items():
            found = (f"{value:.6g} ({_some(rules)})" for value, rules in minima)
            notes.append(f"Different minima on {problem}: {'; '.join(found)}.")
        return Table(rows, formats, notes)

    def table(self) -> Table:
        """One row for each run."""
        formats = {"problem": ""} if len(self.problems) > 1 else {}
        formats |= {"rule": "", "status": "", "num_steps": "d", "num_evaluations": "d"}
        return Table(self.records(), formats | {"value": ".6g", "grad_norm": ".1e"})

    def different_minima(self) -> dict[str, list[tuple[float, list[str]]]]:
        """Where rules converged to different minima: each value, lowest first, with its rules."""
        groups: dict[str, dict[int | None, list[Any]]] = {name: {} for name in self.problems}
        for run in filter(_converged, self.runs):
            groups[run.problem].setdefault(run.minimum, []).append(run)
        return {
            problem: sorted(
                (min(run.value for run in runs), [run.rule for run in runs])
                for runs in minima.values()
            )
            for problem, minima in groups.items()
            if len(minima) > 1
        }

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _converged(run: Run) -> bool:
    return run.status == Status.CONVERGED.name


def _summarise(rule: str, ratios: np.ndarray) -> dict[str, Any]:
    solved = ratios[np.isfinite(ratios)]
    return {
        "rule": rule,
        "solved": len(solved) / len(ratios),
        "best": float(np.mean(ratios == 1)),
        "mean": float(solved.mean()) if len(solved) else None,
        "sd": float(solved.std(ddof=1)) if len(solved) > 1 else None,
        "min": float(solved.min()) if len(solved) else None,
        "max": float(solved.max()) if len(solved) else None,
    }


def _some(rules: list[str]) -> str:
    return ", ".join(rules) if len(rules) <= 3 else f"{len(rules)} rules"
