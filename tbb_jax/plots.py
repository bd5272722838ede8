"""Figures for rules and fits. Each function draws on `ax` or a new figure, and returns the axes.

They need matplotlib, from the `plot` extra. Curves differ in marker and dash as well as in colour,
and each of the paper's rules looks the same in every figure.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._experiments.comparison import Comparison
from tbb_jax._experiments.unroll import Trace
from tbb_jax._likelihood import profile as profiles
from tbb_jax._result import Estimate, Fit, Result
from tbb_jax.rules import PAPER, Secant, harmonic_stepsize

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("plots need matplotlib, from the 'plot' extra of tbb_jax") from error

__all__ = ["convergence", "fit", "likelihood", "profile", "spectrum", "target_curve"]

# The palette of Okabe and Ito, which colour-blind readers can tell apart, without its pale yellow.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^vDPX<>ph*d"


def target_curve(secant: Secant, *, inverse: bool = False, ax: Axes | None = None) -> Axes:
    """The step β(τ) against the target, or with `inverse` α(τ) = 1/β(τ), with the pole.

    >>> target_curve(Secant(ss=2.0, sy=4.0, yy=16.0)).get_ylabel()
    'step β(τ)'
    """
    bb1, bb2 = float(secant.bb1), float(secant.bb2)
    if not 0 < bb2 < bb1 < np.inf:
        raise ValueError("the secant must have s·y > 0, with s and y not parallel")
    ax = _axes(ax)
    far, zero, pole = (1 / bb1, 1 / bb2, 1 / bb1) if inverse else (bb1, bb2, 1 / bb2)
    for side in (-1, 1):
        targets = pole + side * np.geomspace(1e-3, 3, 400) * pole
        steps = np.asarray(harmonic_stepsize(secant, targets))
        ax.plot(targets, 1 / steps if inverse else steps, color=_COLOURS[0])
    prefix = "1/" if inverse else ""
    ax.axvline(pole, color="grey", linestyle=":", label=f"pole at τ = 1/BB{1 if inverse else 2}")
    ax.axhline(far, color=_COLOURS[1], linestyle="--", label=f"{prefix}BB1, at τ = ±∞")
    ax.plot(0, zero, "o", color=_COLOURS[3], label=f"{prefix}BB2, at τ = 0")
    reach = 4 * abs(far - zero)
    ax.set(xlabel="target τ", ylabel="inverse step α(τ)" if inverse else "step β(τ)")
    ax.set_ylim(far - reach, far + reach)
    ax.legend(frameon=False, loc="upper right" if inverse else "upper left")
    return ax


def spectrum(result: Result | Trace, eigenvalues: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The inverse steps of a `Trace` or a run with a history, over 21 of the eigenvalues.

    >>> from tbb_jax import problems
    >>> problem = problems.qp("qp1", n=50)
    >>> spectrum(problem.solve(atol=1e-2, history=True), problem.A.diagonal()).get_ylabel()
    'inverse step α'
    """
    stepsizes = _history(result, "stepsize")[:-1]
    ax = _axes(ax)
    for eigenvalue in np.quantile(np.asarray(eigenvalues), np.linspace(0, 1, 21), method="nearest"):
        ax.axhline(eigenvalue, color="0.8", linewidth=0.6, zorder=0)
    ax.plot(1 / stepsizes, ".", color=_COLOURS[0], markersize=4)
    ax.set(xlabel="step", ylabel="inverse step α", yscale="log")
    return ax


def profile(
    comparison: Comparison,
    cost: str = "evaluations",
    *,
    max_ratio: float = 3.0,
    ax: Axes | None = None,
) -> Axes:
    """Performance profiles: the share of problems that each rule solves within a ratio of the best.

    >>> from tbb_jax import compare
    >>> len(profile(compare(["hager"], ["bb1", "bb2"], tol=1e-3, progress=False)).lines)
    2
    """
    max_ratio = checks.real("max_ratio", max_ratio, "(1, inf)")
    jumps, shares = comparison.profile(cost)
    ax = _axes(ax)
    # Markers sit on an even grid, staggered so that equal curves all stay visible.
    marks = np.linspace(1, max_ratio, 4 * len(shares) + 1)
    ratios = np.union1d(jumps[jumps < max_ratio], marks)
    for place, (rule, style) in enumerate(_styles(shares).items()):
        share = shares[rule][np.searchsorted(jumps, ratios, side="right") - 1]
        marked = np.searchsorted(ratios, marks[place + 1 :: len(shares)]).tolist()
        ax.plot(ratios, share, drawstyle="steps-post", markevery=marked, **style)
    ax.set(xlabel=f"{cost}, as a ratio to the best rule", ylabel="share of problems")
    ax.set(xlim=(1, max_ratio), ylim=(0, 1.03))
    ax.legend(loc="lower right", ncols=1 + len(shares) // 7, fontsize="small", handlelength=3)
    return ax


def convergence(
    results: Mapping[str, Result | Trace] | Result | Trace,
    quantity: str = "grad_norm",
    *,
    ax: Axes | None = None,
) -> Axes:
    """The "grad_norm", "value" or "stepsize" of traces or runs with a history, by evaluations.

    >>> from tbb_jax import problems
    >>> runs = {r: problems.get("hager").solve(rule=r, history=True) for r in ("bb1", "bb2")}
    >>> convergence(runs).get_yscale()
    'log'
    """
    checks.choice("quantity", quantity, ("grad_norm", "value", "stepsize"))
    results = {"run": results} if isinstance(results, Result | Trace) else results
    curves = {label: _history(result, quantity) for label, result in results.items()}
    ax = _axes(ax)
    for label, style in _styles(curves).items():
        evaluations = _history(results[label], "num_evaluations")
        backwards = list(range(len(evaluations) - 1, 0, -max(1, len(evaluations) // 5)))
        ax.plot(evaluations, curves[label], markevery=backwards, **style)
    positive = quantity != "value" or all(np.all(curve > 0) for curve in curves.values())
    ax.set(xlabel="evaluations", ylabel=quantity.replace("grad_", "gradient "))
    ax.set_yscale("log" if positive else "linear")
    ax.legend(ncols=1 + len(curves) // 7, fontsize="small", handlelength=3)
    return ax


def fit(
    result: Fit | Estimate,
    curve: Callable[[Any, Any], Any],
    places: ArrayLike,
    seen: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data, `curve(x, places)` with a band of two standard errors, and below the residuals.

    `sigma` is the noise of the data, if that is known.

    >>> import tbb_jax
    >>> t, y = np.arange(4.0), np.array([0.1, 0.9, 2.1, 2.9])
    >>> line = tbb_jax.least_squares(lambda slope: slope * t - y, 0.0)
    >>> fit(line, lambda slope, t: slope * t, t, y).child_axes[0].get_ylabel()
    'residual'
    """
    t, y = np.asarray(places, float), np.asarray(seen, float)
    if np.ndim(result.status) or t.ndim != 1 or t.shape != y.shape:
        raise ValueError("plots.fit takes one result, and places and seen of one length")
    ax, grid = _axes(ax), np.union1d(np.linspace(t.min(), t.max(), 300), t)
    middle, errors = map(np.asarray, result.propagate(lambda x: curve(x, grid)))
    low, high = middle - 2 * errors, middle + 2 * errors
    ax.fill_between(grid, low, high, color=_COLOURS[0], alpha=0.25, label="two standard errors")
    ax.plot(grid, middle, color=_COLOURS[0], label="fit")
    points: dict[str, Any] = {"yerr": sigma, "fmt": ".", "color": "black", "elinewidth": 0.6}
    ax.errorbar(t, y, label="data", **points)
    ax.legend(frameon=False)
    ax.tick_params(labelbottom=False)
    below = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax, ylabel="residual")
    below.axhline(0, color=_COLOURS[0], linewidth=0.8)
    below.errorbar(t, y - middle[np.searchsorted(grid, t)], **points)
    return ax


def likelihood(
    log_likelihood: Callable[..., Any],
    estimate: Estimate,
    name: str,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The profile of one of `estimate.names`, and the parabola that its standard error assumes.

    The 95% interval is where the profile lies under the dotted line. The other arguments are those
    of `profile_interval`.

    >>> import jax.numpy as jnp
    >>> import tbb_jax
    >>> def poisson(p):
    ...     return 3 * p["log_rate"] - jnp.exp(p["log_rate"])
    >>> estimate = tbb_jax.maximum_likelihood(poisson, {"log_rate": 0.0})
    >>> likelihood(poisson, estimate, "log_rate").get_xlabel()
    'log_rate'
    """
    values, falls, best, error = profiles.curve(log_likelihood, estimate, name, args, bounds)
    ax = _axes(ax)
    ax.plot(values, falls, color=_COLOURS[0], label="profile")
    if error < np.inf:
        grid = np.linspace(values[0], values[-1], 200)
        ax.plot(grid, ((grid - best) / error) ** 2 / 2, "--", color=_COLOURS[1], label="parabola")
    ax.axhline(1.959964**2 / 2, color="grey", linestyle=":", label="95%")
    ax.set(xlabel=name, ylabel="fall of the log-likelihood", ylim=(min(falls.min(), 0), 4.5))
    ax.legend(frameon=False)
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _history(result: Result | Trace, quantity: str) -> np.ndarray:
    if isinstance(result, Trace):
        if result.value.ndim != 1:
            raise ValueError("the trace is a batch; pick a lane with jax.tree.map")
        return np.asarray(getattr(result, quantity, 1 + np.arange(len(result.value))))
    if result.history is None:
        raise ValueError("the result has no history; solve with history=True")
    if np.ndim(result.status):
        raise ValueError(
            "the result is a batch; pick a lane with jax.tree.map(lambda a: a[0], ...)"
        )
    return np.asarray(getattr(result.history, quantity))[: int(result.num_steps) + 1]


def _styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    paper, spare = list(PAPER), itertools.count(len(PAPER))
    places = {label: paper.index(label) if label in paper else next(spare) for label in labels}
    return {
        label: {
            "label": label,
            "color": _COLOURS[place % len(_COLOURS)],
            "linestyle": _DASHES[place // len(_COLOURS) % len(_DASHES)],
            "marker": _MARKERS[place % len(_MARKERS)],
            "markersize": 5,
            "linewidth": 1.2 if label in paper else 2.2,
        }
        for label, place in places.items()
    }
