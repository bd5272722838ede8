"""Figures for rules and fits. Each function draws on `ax` or a new figure, and returns the axes.

They need matplotlib, from the `plot` extra. Curves differ in marker and dash as well as in colour,
and each of the paper's rules looks the same in every figure.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._experiments.comparison import Comparison
from tbb_jax._experiments.unroll import Trace
from tbb_jax._inputs import vectors
from tbb_jax._inputs.padding import OneVector
from tbb_jax._likelihood import profile as profiles
from tbb_jax._result import Estimate, Fit, Result
from tbb_jax._uncertainty import entry_names
from tbb_jax.rules import PAPER, Secant, harmonic_stepsize

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("plots need matplotlib, from the 'plot' extra of tbb_jax") from error

__all__ = ["convergence", "fit", "likelihood", "path", "profile", "spectrum", "target_curve"]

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
    quantity: str | None = None,
    *,
    minimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The "grad_norm", "value" or "stepsize" of traces or runs with a history, by evaluations.

    The default is the first. Given the `minimum` f*, it shows f − f* on a logarithmic axis, as far
    as that is positive.

    >>> from tbb_jax import problems
    >>> runs = {r: problems.get("hager").solve(rule=r, history=True) for r in ("bb1", "bb2")}
    >>> convergence(runs).get_yscale()
    'log'
    """
    if minimum is not None and quantity not in (None, "value"):
        raise ValueError(f'minimum goes with the quantity "value", not with {quantity!r}')
    quantity = quantity or ("grad_norm" if minimum is None else "value")
    checks.choice("quantity", quantity, ("grad_norm", "value", "stepsize"))
    results = {"run": results} if isinstance(results, Result | Trace) else results
    curves = {label: _history(result, quantity) for label, result in results.items()}
    if minimum is not None:
        least = float(checks.real("minimum", minimum, "(-inf, inf)"))
        curves = {label: np.where(f > least, f - least, np.nan) for label, f in curves.items()}
        quantity = "f − f*"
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


def path(
    fun: Callable[..., Any],
    traces: Mapping[str, Trace] | Trace,
    args: tuple[Any, ...] = (),
    *,
    ax: Axes | None = None,
) -> Axes:
    """The paths of `unroll(..., path=True)` on the contours of its function of two variables.

    >>> import tbb_jax
    >>> def bowl(x):
    ...     return x[0] ** 2 + 10 * x[1] ** 2
    >>> trace = tbb_jax.unroll(bowl, np.array([5.0, 1.0]), rule="bb1", steps=6, path=True)
    >>> path(bowl, trace).lines[0].get_xydata().shape
    (7, 2)
    """
    checks.function("fun", fun, "fun(x, *args)")
    checks.arguments(args)
    traces = {"run": traces} if isinstance(traces, Trace) else traces
    if not isinstance(traces, Mapping) or not traces:
        raise TypeError("plots.path takes a trace of unroll, or a dict of them by their labels")
    paths = {label: _points(trace) for label, trace in traces.items()}
    points = np.concatenate(list(paths.values()))
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = np.where(high > low, high - low, (high - low).max() or 1) / 8
    grid = np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, 150).T), axis=-1)

    like, carried = vectors.split(next(iter(traces.values())).x)
    function, vector = vectors.UserFunction(fun, carried, args), OneVector.of(like, 2)
    evaluate = jax.jit(jax.vmap(lambda point: function.evaluate(vector.part(point))))
    values = np.ma.masked_invalid(np.reshape(evaluate(grid.reshape(-1, 2)), grid.shape[:2]))
    # Quantiles suit a function of any scale or sign. They crowd towards the minimum.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.05, 0.98, 14) ** 2))
    ax = _axes(ax)
    ax.contour(
        *grid.transpose(2, 0, 1), values, levels, colors="0.8", linewidths=0.7, linestyles="-"
    )
    for label, style in _styles(paths).items():
        ax.plot(*paths[label].T, **style)
    ax.set(**dict(zip(("xlabel", "ylabel"), entry_names(like), strict=True)))
    ax.legend(fontsize="small", handlelength=3)
    return ax


def _points(trace: Trace) -> np.ndarray:
    """A row for each step, with NaN once the run has overflowed."""
    if getattr(trace, "path", None) is None:
        raise ValueError("the run has no path; call unroll with path=True")
    count = len(_history(trace, "value"))
    points = np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(trace.path)])
    if points.shape[1] != 2 or np.iscomplexobj(points):
        raise ValueError(
            f"plots.path needs two real variables, got {points.shape[1]} of {points.dtype}"
        )
    return np.where(np.isfinite(points), points.astype(float), np.nan)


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
    _make_room_below(ax, 0.36)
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


def _make_room_below(ax: Axes, fraction: float) -> None:
    """Shrink the axes, so that this fraction of their height is free below them."""
    engine = ax.figure.get_layout_engine()
    if (place := ax.get_subplotspec()) is None:
        ax.set_position(
            ax.get_position().shrunk(1, 1 / (1 + fraction)).anchored("N", ax.get_position())
        )
    elif engine is None or engine.adjust_compatible:  # A constrained layout makes the room itself.
        ax.set_subplotspec(place.subgridspec(2, 1, height_ratios=[1, fraction], hspace=0)[0])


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
    colours = {label: _COLOURS[places[label] % len(_COLOURS)] for label in places if label in paper}
    for label in (label for label in places if label not in paper):
        colours[label] = min(_COLOURS, key=list(colours.values()).count)
    return {
        label: {
            "label": label,
            "color": colours[label],
            "linestyle": _DASHES[place // len(_COLOURS) % len(_DASHES)],
            "marker": _MARKERS[place % len(_MARKERS)],
            "markersize": 5,
            "linewidth": 1.2 if label in paper else 2.2,
        }
        for label, place in places.items()
    }
