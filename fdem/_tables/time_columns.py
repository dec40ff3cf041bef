"""Find the columns that tell the time. Their values must show it; a heading only settles doubt."""

import calendar
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .body import Body, Column
from .cells import MAJORITY, key, spaced, text
from .clocks import words_of
from .names import NAME_WORDS
from .times import COUNTS, DATES, FIRST_YEAR, NAMED_COUNTS, Times, are_stamps, evenness

COUNTER_WORDS = {"sample", "step", "index", "frame", "line", "row", "counter", "packet"}
_CLOCK = re.compile(r"\d\d?[:.]\d\d[:.]\d\d(\.\d+)?( ?[ap]m)?|\d\d?:\d\d( ?[ap]m)?")
_DOTTED = re.compile(r"^(\d+)\.(\d+)\.")  # a clock time such as 18.00.00
_MONTHS = {name.lower(): n for n, name in enumerate(calendar.month_name) if n}
_MONTHS |= {name[:3]: n for name, n in _MONTHS.items()} | {f"m{n:02}": n for n in range(1, 13)}
_QUARTERS = {f"q{zero}{n}": n for n in range(1, 5) for zero in ("", "0")}
# The parts of a date: their headings, their range, and how they are written.
_PARTS = {
    "quarter": (r"q|qtr|quarter|quartal|trimestre", 1, 4, "Q{}"),
    "month": (r"m|mo|mon|month|monat|mois|mes", 1, 12, "-{:02}"),
    "day": (r"d|dy|day|tag|jour|d[ií]a", 1, 31, "-{:02}"),
    "hour": (r"h|hr|hour|stunde|heure|hora", 0, 24, " {:02}"),
    "minute": (r"min|minute", 0, 59, ":{:02}"),
}


def time_column(body: Body, given: str | None = None) -> Column | None:
    """Return the column that the user names, or else the likeliest to hold times."""
    if given:
        return body.find(given, "--time")
    named = [c for c in body.columns if c.parts or c.cells.dtype.kind == "M" or c.is_named_time]
    candidates = dict.fromkeys([*body.columns[:6], *named, body.columns[-1]])
    plausible = [column for column in candidates if _holds_times(column)]
    return max(plausible, key=lambda c: (c.times.certainty, c.n_distinct), default=None)


def _holds_times(column: Column) -> bool:
    """Return whether a column holds times. Values too can be counts or rise, so place matters."""
    if NAME_WORDS.fullmatch(column.name):
        return False
    if column.position and column.cells.dtype.kind in "if" and not column.is_named_time:
        # The first rows show that most columns hold values, which spares a sort of each.
        start = column.cells[:64]
        is_erratic = len(start) > 1 and 0.2 < np.mean(np.diff(start) > 0) < 0.8
        is_small = column.position > 1 and not (start >= FIRST_YEAR).any()
        if not column.is_duration and (is_small or (is_erratic and (start % 1).any())):
            return False
    times = column.times
    if times.certainty == NAMED_COUNTS and times.is_known.any():
        is_regular = column.position == 0 or evenness(times.offsets) >= MAJORITY
        return is_regular or column.repeats or are_stamps(times.offsets, column.name)
    return times.certainty > (COUNTS if column.position > 1 else 0)


def join_times(body: Body) -> Body:
    """Return the table with one column for a time that is spread over several, as date and hour."""
    candidates = filter(None, [time_column(body), *(c for c in body.columns if c.is_named_time)])
    base = next((c for c in candidates if c.times.kind != "count" and not _is_clock(c)), None)
    if base is None or not base.repeats:
        return body
    # The first column of each kind counts.
    parts = {_part_of_date(column): column for column in reversed(body.columns)}
    kinds = ["clock"] if "clock" in parts else ["hour", "minute"]
    if base.times.kind == "year":
        kinds = ["month", "day", *kinds] if "month" in parts else ["quarter"]
    joined = [base, *(parts[kind] for kind in takewhile(parts.__contains__, kinds))]
    if len(joined) == 1:
        return body
    # The parts are joined as text, since only whole times show the order of day and month.
    is_as_written = base.cells.dtype.kind == "O" and base.times.kind == "date"
    labels = _map_distinct(base.cells if is_as_written else base.times.values, text)
    labels = _map_distinct(labels, lambda label: label.removesuffix("T00:00:00"))
    for kind, column in zip(kinds, joined[1:], strict=False):
        labels = labels + _part_as_text(kind, column)
    if kinds[len(joined) - 2] == "hour":
        labels = labels + ":00"
    whole = Column(" and ".join(column.title for column in joined), base.position, labels, joined)
    whole.date_order = base.date_order
    whole.times = replace(whole.times, certainty=DATES + 1)
    if whole.times.kind != "date" or whole.n_distinct <= base.n_distinct:
        return body
    return body._replace(columns=[whole, *(c for c in body.columns if c not in joined)])


def _map_distinct(cells: NDArray, function: Callable[[Any], str]) -> NDArray:
    """Return the function's text for each cell, calling it once for each distinct one."""
    import pandas as pd

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([function(cell) for cell in distinct], object)[codes]


def _is_clock(column: Column) -> bool:
    """Return whether a column mostly holds times of day, such as 18:30 or 6:30 pm."""
    matches = [_CLOCK.fullmatch(key(cell)) is not None for cell in spaced(column.cells, 20)]
    return bool(np.mean(matches) > MAJORITY)


def _part_of_date(column: Column) -> str | None:
    """Return which part of a date a column holds, if it holds one."""
    values = column.integers
    if values is not None:
        for kind, (words, low, high, _) in _PARTS.items():
            if re.fullmatch(words, column.name) and low <= values.min() <= values.max() <= high:
                return kind
    elif column.cells.dtype.kind == "O" and _is_clock(column):
        return "clock"
    elif column.cells.dtype.kind == "O":
        for kind, names in (("month", _MONTHS), ("quarter", _QUARTERS)):
            if all(key(cell) in names for cell in column.cells):
                return kind
    return None


def _part_as_text(kind: str, column: Column) -> NDArray:
    """Return what each cell adds to the text of a date, such as "-03" for March."""
    if kind == "clock":
        return _map_distinct(column.cells, lambda c: " " + _DOTTED.sub(r"\1:\2:", text(c)))
    style = _PARTS[kind][3]
    if column.integers is None:
        return _map_distinct(column.cells, lambda c: style.format((_MONTHS | _QUARTERS)[key(c)]))
    counts_from_one = kind == "hour" and column.integers.max() == 24
    return _map_distinct(column.integers.astype(int) - counts_from_one, style.format)


def counts_rows(column: Column) -> bool:
    """Return whether a column only numbers the rows, perhaps starting again as OpenBCI's does."""
    is_named = not COUNTER_WORDS.isdisjoint(words_of(column.heading))
    if column.integers is None or not (is_named or column.position == 0):
        return False
    steps = np.diff(column.integers)
    restarts = steps == -np.ptp(column.integers)
    if column.is_named_time and not is_named:
        return False
    is_counting = len(steps) > 1 and np.mean((steps == 1) | restarts) > 0.95
    return bool(is_counting and np.mean(restarts) < 0.2 and (is_named or restarts.any()))


def restates_time(column: Column, times: Times) -> bool:
    """Return whether a column only numbers the rows, or repeats the time or a part of its date."""
    import pandas as pd

    values = column.integers
    if values is None or len(values) < 3:
        return False
    if counts_rows(column) or (text(column.heading) == "" and (np.diff(values) > 0).all()):
        return True
    is_timed = times.is_known.all()
    # It restates the row numbers or the times if it is a linear function of them.
    span = float(values[-1] - values[0])
    references: list[Any] = (
        [range(len(values)), times.offsets] if is_timed else [range(len(values))]
    )
    for reference in references:
        scale = span / (reference[-1] or 1)
        is_near = scale and abs(values[2] - values[0] - scale * reference[2]) < 1e-4 * abs(span)
        if is_near and np.allclose(
            values - values[0], scale * np.array(reference), 0, 1e-5 * abs(span)
        ):
            return True
    if times.kind != "date" or not is_timed:
        return False
    parts = ("year", "quarter", "month", "day", "hour")
    likely = [part for part in parts if values[0] == getattr(pd.Timestamp(times.values[0]), part)]
    return any((values == getattr(pd.DatetimeIndex(times.values), part)).all() for part in likely)
