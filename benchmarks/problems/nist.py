"""NIST's 27 Statistical Reference Datasets for nonlinear regression. The files are not included."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, polyval, sin


def _rise(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    peaks = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(b, x):
    middle = len(b) // 2 + 1
    return polyval(b[:middle][::-1], x) / (1 + x * polyval(b[middle:][::-1], x))


def _enso(b, x):
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


MODELS: dict[str, Callable] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Dataset(NamedTuple):
    residuals: Callable
    args: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    standard_errors: np.ndarray


def read(folder: Path, name: str) -> Dataset:
    text = (folder / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)
    *starts, certified, errors = np.array([row.split() for row in rows], float).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    args = np.squeeze(x), np.log(y) if name == "Nelson" else y
    return Dataset(
        lambda b, x, y: MODELS[name](b, x) - y, args, np.array(starts), certified, errors
    )


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    """How many digits of the worst entry are right, up to the eleven that are certified."""
    error = np.max(np.abs(np.asarray(found, float) / certified - 1))
    return float(np.clip(-np.log10(max(np.nan_to_num(error, nan=1), 1e-11)), 0, 11))
