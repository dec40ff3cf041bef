"""The table proper, between its titles and its footnotes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cells import Cell, is_missing, is_number, key, text
from .grid import Row
from .times import parse_times


class Body(NamedTuple):
    header: list[Cell] | None
    columns: list[list[Cell]]

    def heading(self, column: int) -> Cell:
        return self.header[column] if self.header else ""

    def title(self, column: int) -> str:
        return text(self.heading(column)) or str(column + 1)

    def find(self, name: str, flag: str) -> int:
        """The column with this heading, or else with this number."""
        titles = [self.title(column) for column in range(len(self.columns))]
        if key(name) in map(key, titles):
            return list(map(key, titles)).index(key(name))
        if name.isdecimal() and 1 <= int(name) <= len(titles):
            return int(name) - 1
        raise ValueError(f"{flag} {name!r} names no column; give one of {', '.join(titles[:12])}")

    def rows(self, kept: Sequence[bool]) -> "Body":
        columns = [
            [c for c, keep in zip(cells, kept, strict=True) if keep] for cells in self.columns
        ]
        return Body(self.header, columns)


def holds_values(cells: Sequence[Cell]) -> bool:
    """Whether most cells are numbers or missing, by a sample of them."""
    sample = cells[:: 1 + len(cells) // 200]
    return sum(is_number(cell) or is_missing(cell) for cell in sample) > 0.7 * len(sample)


def find_body(rows: list[Row]) -> Body:
    rows = [row for row in rows if not _is_comment(row)]
    sample = rows[:: 1 + len(rows) // 200]
    usual = np.median([_count(row) for row in sample if _count(row)] or [0])
    if usual == 0:
        raise ValueError("the table holds no numbers; check --separator and --encoding")
    width = np.median([_filled(row) for row in sample if _count(row)])

    def is_data(row: Row) -> bool:
        return _filled(row) > width * 0.7 and _count(row) >= usual / 2

    first = next(i for i, row in enumerate(rows) if is_data(row) or _count(row) >= usual)
    last = next(i for i in reversed(range(len(rows))) if _count(rows[i]) or is_data(rows[i]))
    while last > first and _filled(rows[last]) < min(3, width) and not _has_label(rows, last):
        last -= 1
    while last + 1 < len(rows) and any(c and is_missing(c) for c in rows[last + 1][1:]):
        last += 1

    header = _find_header(rows, first, width)
    start = first if header is None else header + 1
    while start < first and _is_subheading(rows[start]) and not _has_label(rows, start):
        start += 1
    cells = None if header is None else rows[header]
    data = [row for row in rows[start : last + 1] if row != cells]
    if not data:
        raise ValueError("the table has a header but no rows of values under it; check the file")
    columns = [list(column) for column in zip(*data, strict=True)]
    if (
        cells
        and cells[-1] == "" != cells[0]
        and not holds_values(columns[0])
        and _filled(cells) == _filled(data[0]) - 1
    ):
        cells = ["", *cells[:-1]]  # R gives its row names no heading
    used = [
        i
        for i, column in enumerate(columns)
        if any(c != "" for c in column) or (cells and cells[i] != "")
    ]
    return Body(cells and [cells[i] for i in used], [columns[i] for i in used])


def _find_header(rows: list[Row], first: int, width: float) -> int | None:
    """The first row with numbers if they are times or names, else the fullest row above it."""
    cells, below = rows[first], rows[first + 1 : first + 9]
    counted = [cell for cell in cells if is_number(cell)]
    if len(counted) > 3:
        times = parse_times(counted[len(counted) // 4 :])
        steps = np.diff(times.values)
        if times.certainty and ((steps > 0).all() or (steps < 0).all()):
            return first
    lead = next((i for i, column in enumerate(zip(*below, strict=True)) if any(column)), 0)
    is_timed = len(below) > 3 and parse_times([row[lead] for row in below]).certainty > 1
    if (
        is_timed
        and not is_number(cells[lead])
        and not np.isfinite(parse_times([cells[lead]] + [row[lead] for row in below]).values[0])
    ):
        return first  # a heading over the times, beside series that are named by numbers
    above = [i for i in range(first) if _filled(rows[i]) >= max(2, 0.6 * width)]
    return max(above, key=lambda i: (len(set(rows[i]) - {""}), i), default=None)


def _has_label(rows: list[Row], index: int) -> bool:
    """Whether a row starts like its neighbours do, as a row of data with gaps would."""
    around = [row[0] for row in rows[max(0, index - 6) : index + 7]]
    return bool(np.isfinite(parse_times(around).values[min(index, 6)]))


def _is_subheading(cells: list[Cell]) -> bool:
    """A row of words, such as units; not a series whose values are all missing."""
    words = sum(not is_missing(cell) for cell in cells)
    return not _count(cells) and 2 * words > _filled(cells) > 1


def _is_comment(cells: list[Cell]) -> bool:
    return text(cells[0]).startswith(("#", "//")) and _filled(cells) < 3 and not _count(cells)


def _count(cells: list[Cell]) -> int:
    return sum(map(is_number, cells))


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)
