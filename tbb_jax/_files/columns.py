"""A vector as text: one number a line, or one column or row of a CSV file.

Whatever could be read in two ways is refused, with the line and the remedy.
"""

import array
import csv
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from tbb_jax._files import syntax

_LONGEST_LINE = 2**26
_MOST_TITLES = 10  # Lines of text above the numbers.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][+-]?[0-9]+)?", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[0-9e.+-]*[0-9.]j\)?", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#.*[!?0a]", re.IGNORECASE)
_BEGINS_AS_NUMBER = re.compile(r"[^\w]*[0-9][^a-z]*$|[+-]?\.?[0-9]\S*$", re.IGNORECASE)


def read_column(text: IO[str]) -> np.ndarray:
    real, imaginary = array.array("d"), array.array("d")
    titles, rows, shape, gap = 0, 0, None, None
    for number, line, cells in _rows(text):
        if not any(cells):
            gap = gap or (number if rows and line else None)
            continue
        if not rows and _is_title(cells):
            titles += 1
            if titles > _MOST_TITLES:
                raise ValueError(f"line {number} is still no number: {line[:60]!r}")
            continue
        if gap:
            raise ValueError(f"line {gap} has an empty cell among the numbers; write 0 or drop it")
        filled = [place for place, cell in enumerate(cells) if cell]
        values = [_parse(cells[place], number) for place in filled]
        shape = shape or filled
        if rows and (filled != shape or len(values) > 1):
            raise ValueError(_too_wide(number, line))
        if filled[-1] - filled[0] >= len(filled):
            raise ValueError(f"line {number} has an empty cell among the numbers: {line[:60]!r}")
        real.extend(value.real for value in values)
        imaginary.extend(value.imag for value in values)
        rows += 1
        syntax.check_size(len(real), 1, len(real))
    if not rows:
        raise ValueError("the file holds no numbers" if titles else "the file is empty")
    vector = np.array(real)
    return vector + 1j * np.array(imaginary) if any(imaginary) else vector


def _rows(text: IO[str]) -> Iterator[tuple[int, str, list[str]]]:
    padding = 0
    for number, raw in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), start=1):
        line = raw.translate(_PLAIN).strip(" \n")
        is_remark = line.startswith(("#", "%")) and not _NOT_FINITE.fullmatch(line)
        padding += len(raw) + 32 if is_remark or not line.strip(',;\t"') else -64
        if len(raw) == _LONGEST_LINE or padding > _LONGEST_LINE:
            raise ValueError("a line, or its comments and spaces, are past the size limit")
        if not is_remark and not (number == 1 and line.lower().startswith("sep=")):
            yield number, line.strip(), _cells(line, number)


_PLAIN = str.maketrans({"\u00a0": " ", "\u2212": "-", "\x1a": " ", "\ufeff": " "})


def _cells(line: str, number: int) -> list[str]:
    if _NUMBER.fullmatch(line):
        return [line]
    delimiter = next((mark for mark in ";\t,|" if mark in line), " ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"line {number} is no CSV ({error})") from error
    return [cell.strip() for cell in cells]


def _is_title(cells: list[str]) -> bool:
    first = next(cell for cell in cells if cell)
    return not (_BEGINS_AS_NUMBER.match(first) or _NOT_FINITE.fullmatch(first))


def _parse(cell: str, number: int) -> complex:
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    if _COMPLEX.fullmatch(cell):
        try:
            return complex(cell)
        except ValueError:
            pass
    if _NOT_FINITE.fullmatch(cell):
        raise ValueError(f"line {number} holds a NaN, a missing or an infinite value: {cell!r}")
    if re.search("[0-9][,' ][0-9]", cell):
        raise ValueError(
            f"line {number} has a decimal comma or grouped digits; write numbers with a point and "
            f"no grouping: {cell[:60]!r}"
        )
    raise ValueError(f"line {number} has a value that is not a number: {cell[:60]!r}")


def _too_wide(number: int, line: str) -> str:
    return (
        f"line {number} does not continue one column: {line[:60]!r}. Write one number a line, "
        "with no index beside it, a point for a decimal comma, and no grouping"
    )
