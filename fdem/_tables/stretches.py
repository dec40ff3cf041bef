"""Tables of labels: a name in each row, with a start and a stop, a duration, or an epoch."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .cells import holds_values, is_number, key, numbers, text
from .clocks import seconds_in, words_of
from .grid import read_grid
from .options import TableOptions
from .times import DATE_ORDERS, are_in_utc, parse_dates, parse_times

# The words by which a heading gets each role, the best first.
_ROLE_WORDS = {
    "start": ("start", "onset", "begin", "from"),
    "stop": ("stop", "end", "offset", "to"),
    "duration": ("duration", "length"),
    "name": (
        *("name", "label", "labels", "class", "stage", "stages", "description", "activity"),
        *("state", "type", "condition", "hypnogram", "annotation", "trial", "value", "sleep"),
    ),
    "epoch": ("epoch",),
    "time": ("time", "timestamp", "datetime", "date"),
}
# Words by which a heading says that its column counts samples, or steps of an unknown length.
_SAMPLE_WORDS = {"sample", "samples", "index", "idx", "row"}
_STEP_WORDS = {"frame", "frames", "epoch", "epochs"}


class TimeBase(Enum):
    """What the times of labels count."""

    SIGNAL = "seconds of signal, from the first sample and without its pauses"
    FIRST_SAMPLE = "seconds from the first sample, through any pauses"
    CLOCK = "seconds on the recording's own clock"
    EPOCHS = "epochs of one length, from the first sample"


class Timing(NamedTuple):
    """What it takes to turn a table's dates and sample numbers into a recording's seconds."""

    date: datetime | None  # at which the recording's clock read 0, if it says
    sampling_rate: float
    date_order: str | None = None  # as the user states it


class Stretches(NamedTuple):
    """Labels as their source states them."""

    times: NDArray  # (n, 2): the starts and stops
    names: list[str | None]  # None where a row has no name
    base: TimeBase

    @classmethod
    def of_epochs(cls, epochs: NDArray, stages: Sequence[Any]) -> Self:
        """Return the stages of epochs that are numbered from 0, with each run as one row."""
        text_of = {stage: label_text(stage) for stage in set(stages)}
        names = np.array([text_of[stage] for stage in stages], object)
        is_first = np.append([True], (names[1:] != names[:-1]) | (np.diff(epochs) != 1))
        is_last = np.append(is_first[1:], [True])
        times = np.column_stack([epochs[is_first], epochs[is_last] + 1])
        return cls(times.astype(float), names[is_first].tolist(), TimeBase.EPOCHS)


def label_text(cell: Any) -> str | None:
    """Return a cell as the name of a class, or None if it is empty. Any word may be a name."""
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return None
    name = text(cell) if isinstance(cell, float) else str(cell).strip()
    return None if name in ("", "<NA>") else name


def read_stretches(path: Path, options: TableOptions, timing: Timing) -> Stretches:
    """Read a file of labels by its headings."""
    return _of_rows(read_grid(path, options), str(path), options.decimal, timing)


def stretches_of_frame(frame: Any, timing: Timing) -> Stretches:
    """Read a DataFrame of labels by its headings, or else as three columns of start, stop, name."""
    header = [str(heading) for heading in frame.columns]
    columns = [[_cell(value) for value in frame[heading].to_list()] for heading in frame.columns]
    roles = _roles(header)
    has_times = roles.keys() & {"start", "stop", "duration", "time", "epoch"}
    index = getattr(frame, "index", None)
    if index is not None and index.dtype.kind in "mM" and not roles.keys() & {"start", "time"}:
        header.append("start")
        columns.append([_cell(value) for value in index.to_list()])
    elif len(header) == 3 and not has_times:
        header = ["start", "stop"]
        header.insert(roles.get("name", 2), "name")
    elif len(header) == 1:
        header = ["name"]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return _of_rows([header, *rows], "the DataFrame", ".", timing)


def _cell(value: Any) -> str | float:
    """Return a DataFrame's value as a file's cell would hold it."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _of_rows(rows: list[list], where: str, decimal: str | None, timing: Timing) -> Stretches:
    """Read rows of cells, whose header may follow some lines of other text.

    `where` names the source in messages. Times are converted to seconds by `timing`.
    """
    header, roles, rows = _split_header(rows, where)
    rows = [row for row in rows if row != header]
    stages = [row[roles["name"]] for row in rows]
    if "start" not in roles:
        if "epoch" not in roles:
            return Stretches.of_epochs(np.arange(len(rows)), stages)
        epochs = numbers([row[roles["epoch"]] for row in rows], ".")
        counts_from_one = epochs.min(initial=1) >= 1
        return Stretches.of_epochs(epochs - 1 if counts_from_one else epochs, stages)

    has_end = "stop" in roles or "duration" in roles
    names = [label_text(stage) for stage in stages]
    if has_end:  # a row without a name may hold anything, whereas an epoch ends the one before
        rows = [row for row, name in zip(rows, names, strict=True) if name is not None]
        names = [name for name in names if name is not None]
    start_words = set(words_of(header[roles["start"]]))
    is_onset = "onset" in start_words and not start_words & _SAMPLE_WORDS
    base = TimeBase.FIRST_SAMPLE if is_onset else TimeBase.SIGNAL
    used = [roles[role] for role in ("start", "stop", "duration") if role in roles][:2]
    cells = [[row[column] for row in rows] for column in used]
    if _is_bids(header) and not any("," in text(cell) for column in cells for cell in column):
        decimal = "."
    # The columns are read together, so that one's decimal mark settles the other's.
    times = numbers([cell for column in cells for cell in column], decimal).reshape(len(used), -1)
    dated = []
    for index, column in enumerate(used):
        is_blank = all(label_text(cell) in (None, "n/a") for cell in cells[index])
        if is_blank or holds_values(cells[index]):
            times[index] *= _seconds_in_unit(header[column], timing.sampling_rate, where)
        else:
            dated.append(index)
    if dated:  # likewise, one column's order of day and month settles the other's
        by_row = np.array(cells, object)[dated].T
        times[dated] = _seconds_since(timing, by_row.ravel(), where).reshape(by_row.shape).T
        base = TimeBase.CLOCK
    starts = times[0]
    if "stop" in roles:
        stops = times[1]
    elif "duration" in roles:
        # BIDS writes n/a for an unknown onset or duration. Such an event lasts no time here.
        has_no_onset = np.array([label_text(cell) == "n/a" for cell in cells[0]], bool)
        starts[has_no_onset] = 0
        stops = starts + np.where(has_no_onset, 0, np.nan_to_num(times[1]))
    else:
        stops = _stops_of_epochs(starts, where)
    return Stretches(np.column_stack([starts, stops]), names, base)


def _seconds_in_unit(heading: Any, sampling_rate: float, where: str) -> float:
    """Return the seconds in one unit of a column of times, going by its heading."""
    stated = seconds_in(heading)
    if stated is not None:
        return stated
    words = set(words_of(heading))
    if words & _SAMPLE_WORDS:
        return 1 / sampling_rate
    if words & _STEP_WORDS and words_of(heading)[0] not in _STEP_WORDS:  # "epoch_start" is a time
        raise ValueError(
            f"{where} counts {text(heading)!r} in steps of an unknown length; give seconds, or "
            "samples under a heading such as start_sample"
        )
    return 1.0


def _split_header(rows: list[list], where: str) -> tuple[list, dict[str, int], list[list]]:
    """Return the header, the column of each role, and the rows below."""
    for needs_end in (True, False):  # a line of text above the header may have one of the words
        for index, row in enumerate(rows):
            roles = _roles(row)
            if "start" not in roles and "time" in roles:
                roles["start"] = roles["time"]
            has_end = "start" in roles and bool(roles.keys() & {"stop", "duration"})
            is_timed = has_end if needs_end else bool(roles.keys() & {"start", "epoch"})
            if has_end and "name" not in roles:
                roles |= _unheaded_name_role(roles, rows[index + 1 :])
            if "name" in roles and is_timed:
                return row, roles, rows[index + 1 :]
    first = rows[0] if rows else []
    if len(first) == 3 and is_number(first[0]) and is_number(first[1]):
        return ["start", "stop", "name"], {"start": 0, "stop": 1, "name": 2}, rows
    if len(first) == 1:
        heads_numbers = not is_number(first[0]) and all(is_number(row[0]) for row in rows[1:])
        has_heading = heads_numbers or ("name" in _roles(first) and first not in rows[1:])
        return ["name"], {"name": 0}, rows[1:] if has_heading else rows
    raise ValueError(
        f"{where} is no table of labels; head its columns start, stop and name, or onset, duration "
        "and trial_type, or epoch and stage"
    )


def _unheaded_name_role(roles: dict[str, int], rows: list[list]) -> dict[str, int]:
    """Give the role of name to the only column of text that has no role, if there is just one."""
    columns = enumerate(zip(*rows, strict=True))
    of_text = [c for c, cells in columns if c not in roles.values() and not holds_values(cells)]
    return {"name": of_text[0]} if len(of_text) == 1 else {}


def _is_bids(header: list) -> bool:
    """Return whether a header has the onset and duration of a BIDS events file."""
    return {"onset", "duration"} <= {key(heading) for heading in header}


def _roles(header: list) -> dict[str, int]:
    """Return the column of each role that some heading has.

    BIDS fixes three headings, whatever else there is. Otherwise the best word wins, and then the
    heading that states a unit.
    """
    keys = [key(heading) for heading in header]
    roles: dict[str, int] = {}
    if _is_bids(header):
        roles = {"start": keys.index("onset"), "duration": keys.index("duration")}
    if "trial_type" in keys:
        roles["name"] = keys.index("trial_type")
    words = [words_of(heading) for heading in header]
    for role, role_words in _ROLE_WORDS.items():
        if role in roles or (role == "stop" and _is_bids(header)):
            continue
        matches = [
            (rank, seconds_in(header[column]) is None, column)
            for column in range(len(header))
            for rank, word in enumerate(role_words)
            if word in words[column] and column not in roles.values()
        ]
        if matches:
            roles[role] = min(matches)[2]
    return roles


def _seconds_since(timing: Timing, cells: NDArray, where: str) -> NDArray:
    """Return cells that hold dates as seconds since the recording's date."""
    date = timing.date
    dates = parse_dates(cells, timing.date_order)
    if date is None or dates is None:
        raise ValueError(
            f"{where} has times such as {text(cells[0])!r}; give seconds, or whole dates for a "
            "recording that states its own"
        )
    if ambiguity := parse_times(cells, "", timing.date_order).ambiguity:
        dates = _dates_of_first_day(cells, date)
        if dates is None:
            raise ValueError(
                f"in {where}, {ambiguity}, and the other dates do not settle it; write the dates "
                "with the year first, as 2024-03-01"
            )
    if date.tzinfo is not None and are_in_utc(cells):
        date = date.astimezone(UTC)
    return (dates - np.datetime64(date.replace(tzinfo=None))) / np.timedelta64(1, "s")


def _dates_of_first_day(cells: NDArray, start: datetime) -> NDArray | None:
    """Return dates in the order of day and month that puts them all within a day of `start`."""
    for order in DATE_ORDERS:
        dates = parse_times(cells, "", order).values
        delays = dates[np.isfinite(dates)] - np.datetime64(start.replace(tzinfo=None))
        if (np.abs(delays) <= np.timedelta64(1, "D")).all():
            return dates
    return None


def _stops_of_epochs(starts: NDArray, where: str) -> NDArray:
    """Return when rows that have only a start end, if they are epochs of one length."""
    steps = np.diff(starts)
    if len(steps) and (steps > 0).all():
        epoch = np.median(steps)
        is_regular = np.abs(steps - epoch) < 0.1 * epoch
        if is_regular.mean() > 0.5:  # after a longer step, epochs are missing
            lengths = np.where(is_regular, steps, np.minimum(steps, epoch))
            return starts + np.append(lengths, [epoch])
    raise ValueError(
        f"{where} gives its labels no end, and their starts are not evenly spaced epochs; add a "
        "column headed stop or duration"
    )
