"""The plot of the speed benchmark."""

from matplotlib.figure import Figure

STYLES = {
    "optax L-BFGS": ("o", "#0072B2"),
    "optimistix L-BFGS": ("s", "#E69F00"),
    "SciPy L-BFGS-B": ("D", "#D55E00"),
    "0 pairs": ("x", "0.4"),
}


def relative_times(seconds: dict[str, dict[str, float]], title: str) -> Figure:
    """For each problem, each solver's time over ours with pairs="auto". A failure has no mark."""
    figure = Figure((8.6, 5.4), layout="constrained")
    ax = figure.subplots()
    ax.axvline(1, color="black", label='tbb_jax, pairs="auto"')
    for name, (marker, colour) in STYLES.items():
        ratios = [times[name] / times["auto"] for times in seconds.values()]
        label = f"tbb_jax, {name}" if "pairs" in name else name
        ax.plot(ratios, range(len(ratios)), marker, color=colour, label=label, alpha=0.85)
    ticks = [0.25, 0.5, 1, 2, 5, 10, 20, 50]
    ax.set(xscale="log", xlabel="time to the same gradient tolerance; right of the line is slower")
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_yticks(range(len(seconds)), [name.replace("_", " ") for name in seconds])
    ax.set_title(title, fontsize="medium")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside right center", frameon=False)
    return figure
