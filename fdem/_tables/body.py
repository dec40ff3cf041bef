"""A table without its titles and footnotes: columns under headings, and what each one holds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import Cell, holds_values, is_missing, key, text
from .times import DATES, TIME_WORDS, Times, are_in_utc, parse_times

_MAX_DISTINCT_FRACTION = 0.6  # of the cells of a column that repeats; two series give a half


@dataclass(eq=False)
class Column:
    """One column of a table. What it holds is worked out on demand, and remembered."""

    heading: Cell
    position: int  # in the table, counted from 0
    cells: NDArray  # numbers, datetime64, or else objects: text and a spreadsheet's floats
    parts: list["Column"] = field(default_factory=list)  # those that were joined into this one
    is_duration: bool = False  # a frame's timedeltas, held as seconds
    is_utc: bool = False  # dates that had a time zone or an offset
    date_order: str | None = None  # as the user states it

    def __post_init__(self) -> None:
        self.is_utc = self.is_utc or are_in_utc(self.cells)

    @cached_property
    def title(self) -> str:
        """Return what messages call the column: its heading, or else its number from 1."""
        return text(self.heading) or str(self.position + 1)

    @cached_property
    def name(self) -> str:
        """Return the heading as it is compared: in lower case, and without footnote marks."""
        return key(self.heading)

    @cached_property
    def is_named_time(self) -> bool:
        """Return whether the heading is a word for time, such as "date" or "year"."""
        return TIME_WORDS.fullmatch(self.name) is not None

    @cached_property
    def holds_values(self) -> bool:
        """Return whether the cells are mostly numbers or gaps, and not words or dates."""
        kind = self.cells.dtype.kind
        return holds_values(self.cells) if kind == "O" else kind != "M"

    @cached_property
    def is_empty(self) -> bool:
        """Return whether every cell is a gap. The first cell usually settles it."""
        return all(map(is_missing, self.cells[:1])) and all(map(is_missing, self.cells))

    @cached_property
    def integers(self) -> NDArray | None:
        """Return the cells as numbers if every one is a whole number, and otherwise None."""
        if self.cells.dtype.kind == "i":
            return self.cells
        try:
            if self.cells.dtype.kind == "M" or not float(self.cells[-1]).is_integer():
                return None
            values = self.cells.astype(np.float64)
        except ValueError:
            return None
        return values if np.isfinite(values).all() and (values == values.round()).all() else None

    @cached_property
    def codes(self) -> NDArray:
        """Return each cell's index among the distinct ones, in order of first appearance."""
        import pandas as pd

        return pd.factorize(self.cells, use_na_sentinel=False)[0]

    @cached_property
    def n_distinct(self) -> int:
        """Return the number of distinct cells."""
        # Times that have been parsed already compare faster than their text.
        values = self.times.values if "times" in vars(self) else self.cells
        if values.dtype.kind != "O" and (values[1:] > values[:-1]).all():  # this spares hashing
            return len(values)
        return int(self.codes.max()) + 1

    @property
    def repeats(self) -> bool:
        """Return whether the cells recur, as names and times do in long form."""
        return self.n_distinct <= _MAX_DISTINCT_FRACTION * len(self.cells)

    @cached_property
    def times(self) -> Times:
        """Return the cells read as times, with how certain it is that they are times."""
        if self.is_duration:
            return Times(self.cells, "count", DATES)
        return parse_times(self.cells, self.heading, self.date_order)

    def take(self, rows: Any) -> "Column":
        """Return the column at these rows."""
        return self.with_cells(self.cells[rows])

    def with_cells(self, cells: NDArray) -> "Column":
        """Return a column with the same heading and place, and other cells."""
        return replace(self, cells=cells)


class Body(NamedTuple):
    """The columns of a table, and how they were read."""

    columns: list[Column]
    has_header: bool
    passed_over: tuple[str, ...] = ()  # in words, for the user
    decimal: str | None = None
    header: Column | None = None  # a frame's labels of its columns of values, in their own type

    def find(self, name: str, flag: str) -> Column:
        """Return the column with this heading, or else with this number."""
        parts = [(part, column) for column in self.columns for part in column.parts or [column]]
        matches = [column for part, column in parts if key(part.title) == key(name)]
        matches += [column for part, column in parts if str(part.position + 1) == name]
        if not matches:
            titles = ", ".join(part.title for part, _ in parts[:12])
            raise ValueError(f"{flag} {name!r} names no column; give one of {titles}")
        return matches[0]

    def take(self, rows: NDArray) -> "Body":
        """Return the table at these rows."""
        return self._replace(columns=[column.take(rows) for column in self.columns])
