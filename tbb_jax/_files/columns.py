"""A vector as text: one number a line, or one column or row of a CSV file.

Whatever could be read in two ways is refused, with the line and the remedy.
"""

import array
import contextlib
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
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none", re.IGNORECASE)
# Spreadsheets' errors in any language, such as #N/A, #NV, #DIV/0! and ####. A remark has spaces.
_SHEET_ERROR = re.compile(r"#{2,}|#[¡¿]?[^\W\d_a-z][^\sa-z]*|#n/a")
_BEGINS_AS_NUMBER = re.compile(r"[^\w]*[0-9][^a-z]*$|[+-]?\.?[0-9]\S*$", re.IGNORECASE)
_TOTAL = re.compile(r"\W*(grand |sub)?(total|sum|mean|average)", re.IGNORECASE)

Line = tuple[int, str]  # Its number and its text.


def read_column(text: IO[str], length: int | None = None) -> np.ndarray:
    """If `length` is given and the column is off by one, the error names the likely line."""
    real, imaginary = array.array("d"), array.array("d")
    titles: list[Line] = []
    ends: list[Line] = []
    column, gap, hole, labelled = None, None, None, False
    for number, line, cells in _rows(text):
        if not any(cells):
            # A blank line may lie above the numbers, and an empty row among labelled ones.
            gap = gap or (number if (column or line) and not labelled else None)
            continue
        places = [place for place, cell in enumerate(cells) if _is_value(cell)]
        if not places and column is None:
            titles.append((number, line))
            gap = None
            if len(titles) > _MOST_TITLES:
                raise ValueError(f"line {number} is still no number: {line[:60]!r}")
            continue
        hole = hole or gap
        if hole and length is None:
            break
        if len(places) != 1:  # A whole vector in one row, or a mistake. Neither has labels.
            places = [place for place, cell in enumerate(cells) if cell]
        values = [_parse(cells[place], number) for place in places]
        if column and (places != column or len(values) > 1):
            raise ValueError(_too_wide(number, line))
        if places[-1] - places[0] >= len(places):
            raise ValueError(f"line {number} has an empty cell among the numbers: {line[:60]!r}")
        real.extend(value.real for value in values)
        imaginary.extend(value.imag for value in values)
        column, labelled = places, sum(map(bool, cells)) > len(places)
        ends = [*ends[:1], (number, line)]
        syntax.check_size(len(real), 1, len(real))
    if hole and len(real) != length:  # With the right count, no number can be missing.
        raise ValueError(f"line {hole} has an empty cell among the numbers; write 0 or drop it")
    if column is None:
        raise ValueError("the file holds no numbers" if titles else "the file is empty")
    _check_last_title(titles, column[0])
    if length is not None:
        _explain_length(len(real), length, titles, ends)
    vector = np.array(real)
    return vector + 1j * np.array(imaginary) if any(imaginary) else vector


def _explain_length(count: int, length: int, titles: list[Line], ends: list[Line]) -> None:
    """`ends` holds the first and the last line of numbers."""
    if count == length - 1 and titles:
        (number, line), cause = titles[-1], "a value, unless it is a title"
    elif count == length + 1 and _TOTAL.match(ends[-1][1]):
        (number, line), cause = ends[-1], "a total, and no value"
    elif count == length + 1 and not titles and ends[0][1].strip('"') == "0":
        (number, line), cause = ends[0], "the header that pandas writes, and no value"
    else:
        return
    raise ValueError(
        f"it holds {count:,} numbers, but b must have length {length:,}. Line {number} is likely "
        f"{cause}: {line[:60]!r}"
    )


def _check_last_title(titles: list[Line], place: int) -> None:
    """A first value that is missing, or has a word before it, must not be dropped as a title."""
    filled = [any(_cells(line, number)[place : place + 1]) for number, line in titles[-2:]]
    if place and filled == [True, False]:
        raise ValueError(f"line {titles[-1][0]} has an empty cell below the header; write 0 there")
    for number, line in titles[-1:]:
        if re.search(r" [+-]?[0-9.]+$" if len(titles) > 1 else r"[0-9]\.[0-9]+$", line):
            raise ValueError(
                f"line {number} may be a title or a value: {line[:60]!r}; begin a title with #"
            )


def _rows(text: IO[str]) -> Iterator[tuple[int, str, list[str]]]:
    padding, begun = 0, False
    for number, raw in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), start=1):
        line = raw.translate(_PLAIN).strip(" \n")
        first = re.split("[,;\t]", line, maxsplit=1)[0]
        is_remark = line.startswith(("#", "%")) and not _is_sheet_error(first, begun)
        begun |= _is_value(first) and not is_remark
        padding += len(raw) + 32 if is_remark or not line.strip(',;\t"') else -64
        if len(raw) == _LONGEST_LINE or padding > _LONGEST_LINE:
            raise ValueError("a line, or its comments and spaces, are past the size limit")
        if not is_remark and not (number == 1 and line.lower().startswith("sep=")):
            yield number, line.strip(), _cells(line, number)


_FULL_WIDTH = {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_PLAIN = _FULL_WIDTH | dict.fromkeys(map(ord, "\u00a0\x1a\ufeff"), " ") | {0x2212: "-"}


def _cells(line: str, number: int) -> list[str]:
    if _NUMBER.fullmatch(line):
        return [line]
    delimiter = next((mark for mark in ";\t,|" if mark in line), " ")
    if delimiter == " " and not _is_value((line.split() or [""])[0]):
        return [line.strip('"')]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"line {number} is no CSV ({error})") from error
    return [cell.strip() for cell in cells]


def _is_sheet_error(cell: str, begun: bool) -> bool:
    """Above the numbers, a row of # is a ruled line and a word in capitals is a remark."""
    return bool(_SHEET_ERROR.fullmatch(cell)) and (begun or bool(re.search("[/!?]|^#NV$", cell)))


def _is_missing(cell: str) -> bool:
    return bool(_NOT_FINITE.fullmatch(cell) or _SHEET_ERROR.fullmatch(cell))


def _is_value(cell: str) -> bool:
    """Whether this is meant as a number, even if it is not a good one."""
    return bool(_BEGINS_AS_NUMBER.match(cell) or _is_missing(cell) or _COMPLEX.fullmatch(cell))


def _parse(cell: str, number: int) -> complex:
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    if _COMPLEX.fullmatch(cell):
        with contextlib.suppress(ValueError):
            return complex(cell)
    if _is_missing(cell):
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
