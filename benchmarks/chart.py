"""The plot of the speed benchmark."""

from matplotlib.figure import Figure

STYLES = {
    "optax L-BFGS": ("o", "#0072B2"),
    "optimistix L-BFGS": ("s", "#E69F00"),
    "optimistix CG": ("^", "#009E73"),
    "SciPy L-BFGS-B": ("D", "#D55E00"),
    "JAXopt projected": ("v", "#CC79A7"),
}


def relative_times(times: list[tuple[str, str, float]], title: str) -> Figure:
    """Each entry is a case, a solver, and that solver's time over ours."""
    cases = list(dict.fromkeys(case for case, _, _ in times))
    figure = Figure((8.6, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.axvline(1, color="black", label="tbb_jax")
    for place, (name, (marker, colour)) in enumerate(STYLES.items()):
        shift = 0.1 * (place - 1.5)  # Keeps equal times apart.
        points = [(ratio, cases.index(case) + shift) for case, by, ratio in times if by == name]
        if points:
            ax.plot(*zip(*points, strict=True), marker, color=colour, label=name)
    ticks = [1, 2, 5, 10, 20, 50]
    ax.set(xscale="log", xlabel="time to the same tolerance, as a multiple of tbb_jax's")
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_yticks(range(len(cases)), cases)
    ax.set_title(title, fontsize="medium")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside right center", frameon=False)
    return figure
