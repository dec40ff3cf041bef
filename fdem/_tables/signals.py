"""Read a table as a recording: a channel in each column, and perhaps the time of each row."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import listing
from .._notes import warn
from .body import Body, Column
from .cells import MAJORITY, numbers
from .clocks import (
    SECONDS,
    YEAR,
    first_reversal,
    seconds_in,
    seconds_of_hhmm,
    serial_date_reading,
    unix_unit,
    words_of,
)
from .layout import arrange, starts_with_classes, times_across
from .long_form import is_long, label_columns, value_columns
from .names import NAME_WORDS, group_codes
from .options import TableOptions
from .pace import in_time_order
from .reading import read_body
from .sheet import Sheet, stack
from .time_columns import counts_rows, join_times, time_column
from .times import COUNTS, DATES, Times, are_stamps, evenness, parse_dates, parse_times
from .totals import find_totals
from .values import to_values


class TableSignals(NamedTuple):
    """A table's channels, and when its rows were recorded, if it says."""

    names: tuple[str, ...]
    values: NDArray  # (n_rows, n_channels), with NaN at the gaps
    seconds: NDArray | None = None  # of each row
    date: datetime | None = None  # at which the seconds are 0
    clock_changes: tuple[tuple[float, float], ...] = ()  # of summer time, as `Clock` has them
    doubt: str = ""  # why the seconds cannot be trusted to give the rate
    date_doubt: str = ""  # why the date may be another, although the seconds are right
    totals: tuple[int, ...] = ()  # the channels that only add up the others


def read_signals(source: Any, options: TableOptions) -> TableSignals:
    """Return the channels of a file or a frame, without the rows that have no time."""
    body = join_times(read_body(source, options))
    if len(body.columns[0].cells) < 2:
        raise ValueError("the table has one row of values; a recording needs a row for each sample")
    rearranged = _rearranged(body, options)
    sheet = rearranged or _channels_in_columns(body, options)
    values, stray_text = to_values(sheet.cells, body.decimal, options.missing)
    if stray_text:
        channel, row = next(reversed(stray_text.items()))  # that of the first channel
        cell = sheet.cells[channel, row]
        warn(f"text such as {cell!r} in {sheet.names[channel]} is read as a gap")
    names = tuple(sheet.names)
    totals = tuple(find_totals(names, values))
    is_timed = sheet.times.is_known
    if not is_timed.any():
        return TableSignals(names, np.ascontiguousarray(values.T), totals=totals)
    if not is_timed.all():
        untimed = listing(np.flatnonzero(~is_timed) + 1)
        warn(f"row {untimed} of the values has no time, and is left out")
    signals = TableSignals(names, values.T[is_timed], totals=totals)
    return _with_seconds(signals, sheet.time, sheet.times.take(is_timed))


def _rearranged(body: Body, options: TableOptions) -> Sheet | None:
    """Return the channels of a table in long form, or of one with a series in each row."""
    options = replace(options, all_measures=True)
    time = time_column(body, options.time)
    columns, across = times_across(body)
    is_wide = len(columns) > len(body.columns[0].cells)
    has_named_rows = across.certainty > COUNTS and not body.columns[0].holds_values
    has_times_across = across.certainty >= COUNTS and (is_wide or has_named_rows)
    runs_down = time is not None and (options.time or time.times.certainty >= across.certainty)
    if not runs_down and (has_times_across or (is_wide and starts_with_classes(body))):
        sheet = in_time_order(arrange(body, replace(options, layout="rows")))
        if across.kind == "year":
            return sheet._replace(time=replace(sheet.time, heading="year"))
        return sheet
    if time is None:
        return None
    labels = _channel_labels(body, time)
    if not labels:
        return None
    measures = [column.title for column in value_columns(body, time, labels)]
    readings = [replace(options, layout="long", value=measure) for measure in measures]
    sheets = [in_time_order(arrange(body, reading)) for reading in readings]
    if len(sheets) < 2:
        return next(iter(sheets), None)
    names = [f"{name} {measure}" for measure in measures for name in sheets[0].names]
    return sheets[0]._replace(names=names, cells=np.concatenate([one.cells for one in sheets]))


def _channels_in_columns(body: Body, options: TableOptions) -> Sheet:
    """Return the columns of values, with the rows in their order, timed by the best clock."""
    n_rows = len(body.columns[0].cells)
    given = body.find(options.time, "--time") if options.time else None
    columns = [column for column in body.columns if column is given or not _is_counter(column)]
    clocks = [column for column in columns if column is given or _holds_times(column, body)]
    channels = [column for column in columns if column not in clocks and column.holds_values]
    if not channels:
        raise ValueError("the table has no column of values beside its times; check the file")
    if unused := [c.title for c in columns if c not in clocks and not c.holds_values]:
        warn(f"the text in column {', '.join(unused)} is left out")
    time, times = Column("", 0, np.empty(0)), Times.unknown(n_rows)
    if clocks:
        time = given or max(clocks, key=lambda column: _rank_as_clock(column, body))
        times = _times_in(time, body)
        if not time.holds_values and not times.is_known.any():
            raise ValueError(f"column {time.title} holds no times; check --time")
        times = times if time.is_utc else times.without_summer_time()
    return Sheet([c.title for c in channels], stack(channels, n_rows), time, times, "", [])


def _channel_labels(body: Body, time: Column) -> list[Column]:
    """Return the columns that name the channels of a table in long form, or else none."""
    if not is_long(body, time):
        return []
    labels = label_columns(body, time)
    labels = [c for c in labels if not c.holds_values or NAME_WORDS.fullmatch(c.name)]
    # A column of annotations beside stamps that come in packets does not tell the rows apart.
    is_key = labels and group_codes([*labels, time]).max() > 0.95 * len(time.cells)
    return labels if is_key else []


def _is_counter(column: Column) -> bool:
    """Return whether a column numbers the rows, and so states no unit of time."""
    is_index = column.position == 0 and column.name == "" and not column.is_duration
    if is_index and column.integers is not None and (np.diff(column.integers) == 1).all():
        return True
    return counts_rows(column) and seconds_in(column.heading) is None


def _holds_times(column: Column, body: Body) -> bool:
    """Return whether a column holds times. A channel may be called T, and a time anything."""
    # The first column of a frame that was made from a bare array is a channel like the others.
    is_first = column.position == 0 and not (body.header and column.name == "0")
    is_named = column.is_named_time or column.name in (*SECONDS, "index", "frame")
    if column.cells.dtype.kind == "M" or column.is_duration:
        return True
    if not column.holds_values:
        is_dated = column.times.kind != "count" or column.times.certainty >= DATES
        return is_dated and bool(is_named or column.parts or column.position < 2)
    if not (is_named or is_first):
        return False
    values = numbers(column.cells, body.decimal)
    if is_first and column.name.startswith("time"):
        return bool(np.isfinite(values).any())
    steps = np.diff(values)
    if np.mean(steps >= 0) <= 0.9 or np.nanmax(steps, initial=0) <= 0:
        return are_stamps(values, column.name)
    is_even = evenness(values) > (MAJORITY if is_named else 0.9)
    return is_even or (is_named and is_first) or are_stamps(values, column.name)


def _times_in(column: Column, body: Body) -> Times:
    """Return a column's times. Numbers that are written as text take the table's decimal mark."""
    if column.holds_values and column.cells.dtype.kind == "O":
        return parse_times(numbers(column.cells, body.decimal), column.heading)
    return column.times


def _rank_as_clock(column: Column, body: Body) -> tuple[bool, bool, bool]:
    """Rank a column as the table's clock, where it has several.

    Any times beat line numbers. Then dates and other times that run forwards beat counts that wrap
    round. Last, dates that run forwards beat those that do not, such as a poll's "May 20-26".
    """
    times = _times_in(column, body)
    stamps = times.offsets[times.is_known]
    counts_by_one = times.kind == "count" and (np.diff(stamps) == 1).all()
    is_line_number = counts_by_one and not column.is_named_time
    moves = len(stamps) > 0 and np.ptp(stamps) > 0
    runs_forwards = moves and first_reversal(stamps) is None
    return not is_line_number, runs_forwards or (moves and times.kind == "date"), runs_forwards


def _with_seconds(signals: TableSignals, time: Column, times: Times) -> TableSignals:
    """Return the signals with each row's time in seconds, and the date of 0 s if it is known."""
    second = np.timedelta64(1, "s")
    unit = seconds_in(time.heading)
    are_years = times.kind == "year" and (unit == YEAR or not time.holds_values)
    dates = parse_dates(times.values) if times.kind == "date" or are_years else None
    if dates is not None:
        first = dates.min()
        changes = [((at - first) / second, shift / second) for at, shift in times.clock_changes]
        date = first.item().replace(tzinfo=UTC if time.is_utc else None)
        seconds = (dates - first) / second
        signals = signals._replace(seconds=seconds, date=date, clock_changes=tuple(changes))
        if times.has_ambiguous_steps:
            return signals._replace(doubt=f"{times.order_doubt}, or give sampling_rate")
        return signals._replace(date_doubt=times.order_doubt)
    values = times.values
    if times.certainty >= DATES:  # durations, which are in seconds already
        return signals._replace(seconds=values)
    if unix := unix_unit(values[0], time.heading):
        date = datetime(1970, 1, 1) + timedelta(seconds=values[0] * float(unix))
        return signals._replace(seconds=(values - values[0]) * float(unix), date=date)
    if unit is None and (seconds_of_day := seconds_of_hhmm(values)) is not None:
        return signals._replace(seconds=seconds_of_day)
    if serial_date_reading(values, time.heading) == "either":
        doubt = (
            f"times such as {values[0]:.10g} in column {time.title} may be seconds, or a "
            "spreadsheet's dates; head the column 'time (s)' or 'date', or give sampling_rate"
        )
        return signals._replace(seconds=values * 1.0, doubt=doubt)
    if unit is None and any(word.startswith("dat") for word in words_of(time.heading)):
        warn(
            f"the dates such as {values[0]:.10g} are read as seconds; write them as 2024-03-01, or "
            "name their unit in the heading, as 'time (days)'"
        )
    return signals._replace(seconds=values * (unit or 1.0))
