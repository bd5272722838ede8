"""What the benchmarks share: Markdown tables, geometric means and the output folder."""

import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

OUTPUT = Path(__file__).parents[1] / "output"


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        shown = (f"{c:.2f}".replace("nan", "-") if isinstance(c, float) else str(c) for c in cells)
        return f"| {' | '.join(shown)} |\n"

    return line(header) + "|---" * len(header) + "|\n" + "".join(map(line, rows))


def setting() -> str:
    precision = "float64" if jax.config.jax_enable_x64 else "float32"
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {precision}, {device}"
