"""Decide which way the series run, and which cells are their names, times and values."""

import calendar
import re

import numpy as np

from .body import Body, Column
from .cells import is_number, key, text
from .clocks import seconds_in
from .long_form import is_long, pivot
from .names import NAME_WORDS, names_in, naming_columns
from .options import TableOptions
from .sheet import Sheet, describe_unused, stack, titles
from .time_columns import join_times, restates_time, time_column
from .times import COUNTS, DATES, NUMBERED_WORDS, YEARS, Times, parse_times

_CLOCK_HEADING = re.compile(r"\d\d?:\d\d.*|\d\d? ?([ap]m|h)|(h|he|hr|hour)[ _]?\d\d?")
_CASE_WORDS = re.compile(r"trial|epoch|subject|participant|patient|case|instance|unit")
_CALENDAR_NAMES = {
    name.lower()[:length]
    for name in (*calendar.month_name[1:], *calendar.day_name)
    for length in (3, 9)
}
UNCLEAR = (
    "it is unclear whether time runs across this table or down it; give --layout rows, "
    "--layout columns or --layout long"
)


def arrange(body: Body, options: TableOptions) -> Sheet:
    """Return the table with a series in each row."""
    for condition in options.where:
        body = _filter_rows(body, condition)
    columns, across = times_across(body)
    may_run_down = options.layout != "rows" and across.certainty < YEARS
    joined = join_times(body) if may_run_down else body
    layout = options.layout
    if layout is None:
        layout = "long" if options.value else find_layout(joined, across.certainty, options.time)
    if layout == "rows":
        return _from_rows(body, columns, across, options)
    return pivot(joined, options) if layout == "long" else _from_columns(joined, options)


def find_layout(body: Body, across: float, time_heading: str | None = None) -> str:
    """Return "rows", "columns" or "long", given the certainty that the headings are times.

    `across` and `down` grade the evidence for times in the headings and in a column, on the scale
    of `Times.certainty`: from 0 through numbered words, counts and years to dates. The stronger
    wins, and a table with no clear winner is refused.
    """
    first = body.columns[0]
    if starts_with_classes(body):
        return "rows"
    if across >= DATES and not time_heading and _has_surer_times_down(body, across):
        raise ValueError(UNCLEAR)
    if body.header and across > COUNTS and across != YEARS:  # dates, or an axis named as time
        return "rows"
    time = time_column(body, time_heading)
    down = time.times.certainty if time else 0
    if time and _has_a_day_in_each_row(body, time):
        return "rows"
    if time and down > across and is_long(body, time):
        return "long"
    if time_heading:
        return "columns"
    if time is None and has_calendar_across(body):
        return "rows"
    is_labelled = time is not None or not first.holds_values
    headings = [text(column.heading) for column in body.columns]
    if is_labelled or not _are_consecutive(headings):
        if max(across, down) > NUMBERED_WORDS and across != down:
            return "rows" if across > down else "columns"
        if is_labelled != body.has_header:
            return "rows" if is_labelled else "columns"
        if across > down:
            return "rows"
        if time and across == down == COUNTS and time.holds_values:  # numbers run both ways
            if time.integers is None or seconds_in(time.heading):
                return "columns"
            if body.header or _CASE_WORDS.fullmatch(time.name):
                return "rows"
    raise ValueError(UNCLEAR)


def _has_surer_times_down(body: Body, across: float) -> bool:
    """Return whether a column is more surely the time than headings that are not its hours."""
    time = time_column(body)
    if time is None:
        return False
    return time.times.certainty > across and not _has_a_day_in_each_row(body, time)


def _are_consecutive(headings: list[str]) -> bool:
    """Return whether the headings merely count the columns, from 0 or from 1."""
    return any(headings == [str(start + i) for i in range(len(headings))] for start in (0, 1))


def starts_with_classes(body: Body) -> bool:
    """Return whether a table has no header, and a class before each row, as the UCR archive's."""
    return not body.has_header and len(body.columns) > 4 and _holds_classes(body, body.columns[0])


def has_calendar_across(body: Body) -> bool:
    """Return whether the headings end in the names of months or weekdays."""
    names = [column.name for column in body.columns[-5:]]
    return len(names) == 5 and _CALENDAR_NAMES.issuperset(names)


def _has_a_day_in_each_row(body: Body, time: Column) -> bool:
    """Return whether dates run down the table, and the hours of the day across it."""
    names = [c.name for c in body.columns if c is not time and c.holds_values]
    if time.times.certainty < DATES or time.times.kind != "date" or len(names) < 4:
        return False
    is_numbered = _are_consecutive(names)
    if not is_numbered and not all(map(_CLOCK_HEADING.fullmatch, names)):
        return False
    if (time.times.offsets[time.times.is_known] % 86_400).any():
        return False
    if body.header and NAME_WORDS.fullmatch(body.header.name):
        return False
    if body.header and is_numbered and len(names) in (48, 96):  # perhaps half or quarter hours
        raise ValueError(UNCLEAR)
    return not is_numbered or len(names) == 24 or bool(body.header and body.header.name == "hour")


def times_across(body: Body) -> tuple[list[Column], Times]:
    """Return the columns that hold values if each row is a series, and their headings as times."""
    columns = [column for column in body.columns if column.holds_values]
    if body.header and NAME_WORDS.fullmatch(body.header.name):
        return columns, Times.unknown(len(columns))
    if body.header and body.header.times.certainty and body.header.times.is_known.all():
        labelled = body.columns[-len(body.header.cells) :]
        if all(column.holds_values for column in labelled):
            return labelled, body.header.times
    if body.has_header and len(columns) > 3:
        later = columns[len(columns) // 3 :]  # columns of codes may come before the times
        date_order = columns[0].date_order
        later_times = parse_times([column.heading for column in later], "", date_order)
        if later_times.certainty:
            columns = body.columns[body.columns.index(columns[0]) :]
            times = parse_times([column.heading for column in columns], "", date_order)
            if not times.certainty:
                return later, later_times
            return [columns[c] for c in np.flatnonzero(times.is_known)], times.take(times.is_known)
    # With no times across, all columns of numbers are values, but for classes and codes.
    ends = [] if body.header else columns[:1] + columns[-1:]
    classes = [c for c in ends if _holds_classes(body, c) and (c is ends[0] or c.n_distinct > 1)]
    codes = [c for c in columns if NAME_WORDS.fullmatch(c.name) and c.integers is not None]
    columns = [column for column in columns if column not in classes and column not in codes]
    return columns, Times.unknown(len(columns))


def _holds_classes(body: Body, column: Column) -> bool:
    """Return whether a column has a few small whole numbers, while those amid the table vary."""
    if column.integers is None or not column.repeats:
        return False
    middle = len(body.columns) // 2
    variety = np.median([c.n_distinct for c in body.columns[max(middle - 2, 0) : middle + 3]])
    is_small = np.abs(column.integers).max() <= max(len(column.cells), 100)
    return bool(is_small and variety >= 1.5 * column.n_distinct)


def _from_rows(body: Body, columns: list[Column], times: Times, options: TableOptions) -> Sheet:
    """Return the sheet of a table with a series in each row.

    `columns` hold the values, at these `times`. The other columns name the series, or give their
    classes.
    """
    timed = set(columns)
    labels = [c for c in body.columns if c not in timed and not c.is_empty]
    has_classes = len(labels) == 1 and _holds_classes(body, labels[0])
    named = naming_columns(body, [] if has_classes else labels, options)
    times = times.take(np.array([column not in named for column in columns], bool))
    columns = [column for column in columns if column not in named]
    cells = stack(columns, len(body.columns[0].cells)).T
    names = [f"row {row + 1}" for row in range(len(cells))]
    reading = "a series in each row"
    passed_over = describe_unused(body, columns + (named or (labels if has_classes else [])))
    if named:
        reading += f", named by {titles(named)}"
        given = names_in(named)
        # A row with no name and no number holds units, or a rule.
        kept = [row for row, name in enumerate(given) if name or any(map(is_number, cells[row]))]
        names = [given[row] or names[row] for row in kept]
        if len(kept) < len(cells):
            passed_over.append(f"{len(cells) - len(kept)} rows with no name or number")
            cells = cells[kept]
    elif has_classes:
        reading += f", with its class in {titles(labels)}"
        names = [f"{n} (class {float(c):g})" for n, c in zip(names, labels[0].cells, strict=True)]
    headings = [text(column.heading) or str(t + 1) for t, column in enumerate(columns)]
    time = (body.header or Column("", 0, np.empty(0))).with_cells(np.array(headings, object))
    return Sheet(names, cells, time, times, reading, passed_over)


def _from_columns(body: Body, options: TableOptions) -> Sheet:
    """Return the sheet of a table with a series in each column, and perhaps a column of times."""
    time = time_column(body, options.time)
    n_rows = len(body.columns[0].cells)
    times = Times.unknown(n_rows) if time is None else time.times
    if time and options.time and time.holds_values and not time.is_duration:
        times = parse_times(time.cells, "date")  # which lets them be a spreadsheet's dates
    columns = [
        column
        for column in body.columns
        if column is not time and column.holds_values and not restates_time(column, times)
        if body.header or not column.is_empty  # results for a frame line up with its columns
    ]
    return Sheet(
        [text(column.heading) or f"column {column.position + 1}" for column in columns],
        stack(columns, n_rows),
        time or Column("", 0, np.arange(1, n_rows + 1)),
        times,
        "a series in each column" + (f", timed by {titles([time])}" if time else ""),
        describe_unused(body, [time, *columns]),
    )


def _filter_rows(body: Body, condition: str) -> Body:
    """Return the rows that meet a condition such as "unit=EUR", or "unit=EUR,USD"."""
    name, equals, wanted = condition.partition("=")
    if not equals:
        raise ValueError(f"--where takes COLUMN=VALUE, not {condition!r}")
    column = body.find(name, "--where")
    present = column.cells[np.unique(column.codes, return_index=True)[1]]
    keys = {key(wanted), *map(key, wanted.split(","))}
    is_kept = np.array([key(cell) in keys for cell in present])[column.codes]
    if not is_kept.any():
        examples = ", ".join(map(text, present[:8]))
        raise ValueError(f"--where {condition} matches no row; {name} has {examples}")
    return body.take(is_kept)
