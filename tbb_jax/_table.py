"""A small table that reads well in a terminal and in a notebook."""

import dataclasses
import html
from collections.abc import Mapping, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Rows of plain values. `pandas.DataFrame(table.records)` takes them as they are.

    Attributes:
        records: One dictionary for each row.
        formats: The columns to show, each with its format specification.
        notes: Lines to show under the table.

    >>> Table([{"rule": "bb1", "solved": 0.5}], {"rule": "", "solved": ".0%"})
    rule  solved
    bb1      50%
    """

    records: Sequence[Mapping[str, Any]]
    formats: Mapping[str, str]
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        def cell(value: Any, spec: str) -> str:
            return "-" if value is None else format(value, spec)

        columns = self.formats.items()
        return [list(self.formats)] + [
            [cell(record[name], spec) for name, spec in columns] for record in self.records
        ]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        aligns = [str.rjust if spec else str.ljust for spec in self.formats.values()]
        lines = [
            "  ".join(a(c, w) for a, c, w in zip(aligns, row, widths, strict=True)).rstrip()
            for row in cells
        ]
        return "\n".join([*lines, *([""] if self.notes else []), *self.notes])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        header, *body = self._cells()
        rows = "".join(row(cells, "td") for cells in body)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><thead>{row(header, 'th')}</thead><tbody>{rows}</tbody></table>{notes}"
