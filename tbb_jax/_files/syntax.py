"""Checking Matrix Market text, and rewriting it in the one form that SciPy reads correctly.

`mmread` stops at the first character of a number that it does not know, so it takes `0.4D+01` for
0.4 and `4,5` for 4. Here every line must match a grammar before SciPy sees it.
"""

import re
from collections.abc import Iterator
from typing import IO, NamedTuple

MAX_SIDE = 10**8
MAX_ENTRIES = 3 * 10**8
_BLOCK = 2**20  # Characters read at a time, and the longest line.
_MAX_PADDING = 2**26  # Characters of comments and spaces, beyond a generous share per entry.

_LAYOUTS = ("coordinate", "array")
_VALUES_IN_FIELD = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")

_INDEX = r"\+?[0-9]{1,18}+"
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = (
    r"[+-]?+(?:[0-9]*+\.[0-9]++[+-][0-9]{3}|(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[+-]?+[0-9]++)?+)"
)
_BARE_EXPONENT = re.compile(r"(?<=[0-9])(?=[+-])")
_COMMENT = re.compile(r"%[^\n]*+")
_BLANK_LINES = re.compile(r"\n[ \n]++")
_SPACES = dict.fromkeys("\t\f\v\x1a\u00a0", " ") | {"\u2212": "-"}


class Header(NamedTuple):
    layout: str
    values: int  # Numbers in one value: 0 for a pattern, 2 for complex.
    symmetry: str
    rows: int
    columns: int
    entries: int
    lines: int  # Lines of the file up to the first entry.

    @property
    def indices(self) -> int:
        return 2 if self.layout == "coordinate" else 0


def read_header(text: IO[str]) -> Header:
    lines = _header_lines(text)
    _, banner = next(lines, (0, None))
    if banner is None:
        raise ValueError("the file is empty")
    layout, field, symmetry = _read_banner(banner)

    number, line = next(((n, line) for n, line in lines if line[0] != "%"), (0, None))
    if line is None:
        raise ValueError("the file is truncated: it ends before the line with the size")
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    words = line.partition("%")[0].split()
    if len(words) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,99}", w) for w in words):
        wanted = " ".join(names)
        raise ValueError(f"line {number} must give the size as '{wanted}', got {line[:60]!r}")
    rows, columns, *declared = map(int, words)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"a {symmetry} matrix must be square, but this is {rows} × {columns}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = declared[0] if declared else rows * columns if symmetry == "general" else triangle
    check_size(rows, columns, entries)
    return Header(layout, _VALUES_IN_FIELD[field], symmetry, rows, columns, entries, number)


def check_size(rows: int, columns: int, entries: int) -> None:
    if max(rows, columns) > MAX_SIDE or entries > MAX_ENTRIES:
        raise ValueError(
            f"a size of {rows:,} × {columns:,} with {entries:,} entries is past the limit of "
            f"{MAX_SIDE:,} rows or columns and {MAX_ENTRIES:,} entries"
        )
    if min(rows, columns) <= 0:
        raise ValueError(f"the matrix is empty: its size is {rows} × {columns}")


def _header_lines(text: IO[str]) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    size = 0
    for number, line in enumerate(iter(lambda: text.readline(_BLOCK), ""), start=1):
        size += len(line) + 32  # A short line costs time too.
        if len(line) == _BLOCK or size > _MAX_PADDING:
            raise ValueError("this is no Matrix Market file, or its header is past the size limit")
        if line := line.strip():
            yield number, line


def _read_banner(banner: str) -> tuple[str, str, str]:
    found = re.fullmatch(r"%+\s*matrixmarket\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", banner.lower())
    if not found:
        raise ValueError(
            "this is no Matrix Market file: it must start with a line like "
            f"'%%MatrixMarket matrix coordinate real symmetric', got {banner[:60]!r}"
        )
    for word, known in zip(
        found.groups(), (["matrix"], _LAYOUTS, _VALUES_IN_FIELD, _SYMMETRIES), strict=True
    ):
        if word not in known:
            raise ValueError(f"the banner has {word[:30]!r} in place of {' or '.join(known)}")
    _, layout, field, symmetry = found.groups()
    if (layout, field) == ("array", "pattern"):
        raise ValueError("the banner says array and pattern, but an array must hold values")
    return layout, field, symmetry


def read_entries(text: IO[str], header: Header) -> Iterator[bytes]:
    """Blocks of checked entries, one to a line, exactly as many as the header declares."""
    entry = " ++".join([_INDEX] * header.indices + [_NUMBER] * header.values)
    grammar = re.compile(rf"(?: *+(?:{entry} *+)?+\n)*+")
    lines, entries, size = header.lines, 0, 0
    while original := text.read(_BLOCK):
        original += (rest := text.readline(_BLOCK))
        block = _normalise(original)
        valid = grammar.match(block)
        if valid and valid.end() < len(block):
            index = block.count("\n", 0, valid.end())
            problem = _diagnose(original.split("\n")[index], header)
            raise ValueError(f"line {lines + index + 1} {problem}")
        lines += block.count("\n")

        block = _BLANK_LINES.sub("\n", block).lstrip()
        entries, size = entries + block.count("\n"), size + len(original)
        if entries > header.entries:
            raise ValueError(f"it holds more than the {header.entries:,} entries that it declares")
        if len(rest) == _BLOCK or size > _MAX_PADDING + 256 * entries:
            raise ValueError("its comments and spaces are past the size limit")
        yield _BARE_EXPONENT.sub("e", block).replace("+", "").encode()
    if entries < header.entries:
        raise ValueError(
            f"the file is truncated: it holds {entries:,} of {header.entries:,} declared entries"
        )


def _normalise(block: str) -> str:
    for unusual, usual in _SPACES.items():
        block = block.replace(unusual, usual)
    return _COMMENT.sub("", block).lower().replace("d", "e").removesuffix("\n") + "\n"


def _diagnose(line: str, header: Header) -> str:
    words, shown = _normalise(line).split(), repr(line.strip()[:60])
    wanted = header.indices + header.values
    if any(re.match(r"[+-]?(nan|inf|1\.#)", word) for word in words):
        return f"holds a NaN or an infinite value: {shown}"
    if len(words) == wanted and any(re.search("[0-9],[0-9]", word) for word in words):
        return f"has a decimal comma; write numbers with a point and no grouping: {shown}"
    if "," in line or ";" in line:
        return f"has a comma or semicolon; separate numbers with spaces: {shown}"
    if len(words) < wanted:
        return f"is truncated: an entry has {wanted} numbers, got {shown}"
    if len(words) > wanted:
        return f"is too long: an entry has {wanted} numbers, got {shown}"
    if not all(re.fullmatch(_INDEX, word) for word in words[: header.indices]):
        return f"has an index that is out of range or not an integer: {shown}"
    return f"has a value that is not a number: {shown}"
