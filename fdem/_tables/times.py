"""Read labels that may be times: dates, quarters, years or plain counts."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import MAJORITY, Cell, Cells, is_number, key, spaced
from .clocks import serial_date_reading, undo_summer_time

STAMP_WORDS = re.compile(r"((date|unix|utc|local|elapsed)[ _]?)?time(s| ?stamps?)?([ _(].*)?")
TIME_WORDS = re.compile(
    rf"{STAMP_WORDS.pattern}|t|date|datum|day|week|month|quarter|period|year|yr|jahr"
    r"|ann[eé]e|año|anno|fecha|sample|step|observation_date"
)
# How sure it is that labels are times, and not names or values. A heading for time adds a half.
NUMBERED_WORDS, COUNTS, NAMED_COUNTS, YEARS, DATES = 1, 2, 2.5, 3, 4

DATE_ORDERS = ("day-first", "month-first")
DATE_ORDER_REMEDY = "give --date-order day-first or --date-order month-first"
DATE_TYPE = np.dtype("datetime64[us]")
SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_YEAR = re.compile(
    r"'?(?:[xy]|yr|fy|year)?[ _]?((?:1[5-9]|2[01])\d\d)"
    r"(?:\.0+|[-/]\d\d(?<![-/]0\d)(?<![-/]1[0-2]))?(?: ?[\[(].*[\])]| ?[pre])?"
)
_PERIOD = re.compile(r"(\d{4})[-: ]?([qmw])(\d\d?)|(q)(\d)[-/ ]?(\d{4})")
_COUNT = re.compile(r"'?([^\W\d_]*[ _]?)(-?\d+(?:[.,]\d+)?(?:e[-+]\d+)?)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_SHAPE = re.compile(rf"\d[-/:]\d|\d\.\d\d?\.\d|\b{_MONTH}[-,./ ]+\d|\d[-./ ]*{_MONTH}")
_TIME_OF_DAY = re.compile(
    r"(?:^|[ t,]+)(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?) ?(?:z|[a-z]{3,4}\b)? ?"
    r"([+-]\d\d(?::?\d\d)?)?"
)
_UTC_OFFSET = re.compile(r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
_ZONED_MIDNIGHT = re.compile(r"[ T]00:00:00(\.0+)?(Z|[+-][\d:]+)$")
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d\d?)([-/.])(\d\d?)(?![\d:])")  # in either order
_SAME_STEP = 0.12  # the fraction by which equal steps may differ, as those of months do
_MIN_STAMPS = 64  # fewer values that merely rise may well be a series
FIRST_YEAR = 1500  # whole numbers from here to before _END_YEAR may be years, as in _YEAR
_END_YEAR = 2200


@dataclass(frozen=True, eq=False)
class Times:
    """Labels read as times, and how certain it is that they are: from 0 up to `DATES` or more."""

    values: NDArray  # datetime64 for dates, else numbers; NaT or NaN where a label is no time
    kind: str  # "date", "year" or "count"
    certainty: float
    # For dates without their changes of summer time: from which date the wall clock is ahead of
    # them, and by how much.
    clock_changes: tuple[tuple[np.datetime64, np.timedelta64], ...] = ()
    # For dates that read as well with day and month swapped: a sentence that gives both readings,
    # and whether those also differ in their steps.
    ambiguity: str = ""
    has_ambiguous_steps: bool = False

    @classmethod
    def unknown(cls, length: int, certainty: float = 0) -> "Times":
        """Return this many times, none of which is known."""
        return cls(np.full(length, np.nan), "count", certainty)

    @cached_property
    def is_known(self) -> NDArray:
        """Return whether each label is a time."""
        return np.isfinite(self.values)

    @cached_property
    def offsets(self) -> NDArray:
        """Return the times since the first known one, as floats. Those of dates are seconds."""
        unit: Any = np.timedelta64(1, "s") if self.kind == "date" else 1.0
        return (self.values - self.values[self.is_known.argmax()]) / unit

    def after_first(self, offsets: NDArray) -> NDArray:
        """Return the times that lie these offsets after the earliest one."""
        if self.kind == "date":
            offsets = (offsets * 1e6).round().astype("timedelta64[us]")
        return np.nanmin(self.values) + offsets

    def take(self, indices: Any) -> "Times":
        """Return the times at these indices."""
        return replace(self, values=self.values[indices])

    @property
    def order_doubt(self) -> str:
        """Return why the order of day and month is unknown, with the remedy, or else ""."""
        if not self.ambiguity:
            return ""
        return f"{self.ambiguity}, and the other dates do not settle it; {DATE_ORDER_REMEDY}"

    def without_summer_time(self, series: NDArray | None = None) -> "Times":
        """Return local dates as if the clocks never changed. `series` numbers long form's rows."""
        known = np.flatnonzero(self.is_known)
        if self.kind != "date" or self.clock_changes or len(known) == 0:
            return self
        groups = [known]
        if series is not None:
            known = known[np.argsort(series[known], kind="stable")]
            groups = np.split(known, np.flatnonzero(np.diff(series[known])) + 1)
        steady = self.values.copy()
        for rows in groups:
            steady[rows] = undo_summer_time(steady[rows])
        rows = max(groups, key=len)
        if (steady == self.values)[known].all():
            return self
        rows = rows[np.argsort(steady[rows])]
        shifts = self.values[rows] - steady[rows]
        firsts = np.flatnonzero(np.diff(shifts)) + 1
        changes = tuple(zip(steady[rows[firsts]], shifts[firsts], strict=True))
        return replace(self, values=steady, clock_changes=changes)

    @property
    def as_written(self) -> NDArray:
        """Return the times with their changes of summer time put back."""
        values = self.values
        for since, shift in self.clock_changes:
            values = np.where(self.values >= since, self.values + shift, values)
        return values


def are_in_utc(labels: NDArray) -> bool:
    """Return whether labels state an offset, and so are read as UTC. Midnights just name days."""
    if labels.dtype.kind != "O" or not any(_UTC_OFFSET.search(str(first)) for first in labels[:1]):
        return False
    return not all(_ZONED_MIDNIGHT.search(str(label)) for label in spaced(labels, 20))


def parse_times(labels: Cells, heading: Cell = "", date_order: str | None = None) -> Times:
    """Return the reading of the labels that covers most of them, and spaces them most evenly.

    `date_order` is one of `DATE_ORDERS`, if the user has said how to read dates such as 01/02/2024.
    """
    import pandas as pd

    labels = labels if isinstance(labels, np.ndarray) else np.array(labels, object)
    name = key(heading)
    is_named = TIME_WORDS.fullmatch(name) is not None
    if labels.dtype.kind in "iuf":
        times = _read_numbers(labels, name)
    elif labels.dtype.kind == "M":
        times = Times(labels.astype(DATE_TYPE), "date", DATES)
    elif (dates := _read_iso_dates(labels)) is not None:
        times = Times(dates, "date", DATES)
    else:
        codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        readings = list(_read_text(distinct, name, date_order))
        readings = [reading for reading in readings if reading.is_known.mean() >= MAJORITY]
        if not readings:
            is_wording = is_named and not any(map(is_number, spaced(distinct, 200)))
            return Times.unknown(len(labels), NAMED_COUNTS if is_wording else 0)
        times = max(readings, key=_plausibility).take(codes)
    if times.certainty == 0 or (times.certainty < DATES and not _run_like_times(times, name)):
        return replace(times, certainty=0)
    return replace(times, certainty=times.certainty + (0.5 if is_named else 0))


def _plausibility(times: Times) -> tuple[int, float]:
    """Rank a reading of labels by how many it covers, and then by how evenly it spaces them."""
    return times.is_known.sum(), evenness(times.offsets)


def parse_dates(labels: Cells, date_order: str | None = None) -> NDArray | None:
    """Return the labels as datetime64, in UTC if they have an offset, or else None."""
    times = parse_times(labels, date_order=date_order)
    if times.kind == "year":
        return np.array([f"{y:.0f}" if y == y else "NaT" for y in times.values], DATE_TYPE)
    return times.values if times.kind == "date" else None


def evenness(times: NDArray) -> float:
    """Return the fraction of the steps between distinct times that are near the median step."""
    steps = np.diff(times)
    if not (steps > 0).all():
        steps = np.diff(np.unique(times[np.isfinite(times)]))
    if len(steps) < 2:
        return 0.0
    median = np.median(spaced(steps, 1000))
    is_near = (steps > (1 - _SAME_STEP) * median) & (steps < (1 + _SAME_STEP) * median)
    return np.count_nonzero(is_near) / len(steps)


def are_stamps(times: NDArray, name: str) -> bool:
    """Return whether a long column headed as time rises overall, however unevenly."""
    if len(times) < _MIN_STAMPS or not STAMP_WORDS.fullmatch(name):
        return False
    is_rising = any(np.mean(times[lag:] >= times[:-lag]) > 0.9 for lag in (1, 16))
    return is_rising and np.nanmax(times) > np.nanmin(times)


def _run_like_times(times: Times, name: str) -> bool:
    """Return whether numbers are in order, or come equally often as in a long table."""
    known = times.offsets if times.is_known.all() else times.offsets[times.is_known]
    n_rises = np.count_nonzero(known[1:] > known[:-1])
    n_falls = np.count_nonzero(known[1:] < known[:-1])
    n_reversals = min(n_rises, n_falls)
    is_even = evenness(known) >= MAJORITY
    if (is_even and n_reversals <= len(known) // 5) or are_stamps(known, name):
        return True
    if not is_even and not TIME_WORDS.fullmatch(name):
        return False
    counts = np.unique(known, return_counts=True)[1]
    if len(counts) < 3 or np.bincount(counts).max() < MAJORITY * len(counts):
        return False
    return bool(is_even or n_reversals < counts.max())


def _read_numbers(values: NDArray, name: str) -> Times:
    """Return numbers as a spreadsheet's dates, dates such as 20240301, years, or else counts."""
    import pandas as pd

    known = values[np.isfinite(values)]
    if len(known) < min(3, max(len(values), 1)):
        return Times.unknown(len(values))
    low, high = known.min(), known.max()
    may_be_dated = name in ("", "t") or "dat" in name or STAMP_WORDS.fullmatch(name)
    if may_be_dated and serial_date_reading(known, name) == "dates":
        elapsed = (values * 86_400_000.0).round().astype("timedelta64[ms]")
        return Times(SPREADSHEET_EPOCH + elapsed, "date", YEARS)
    if FIRST_YEAR <= low <= high < _END_YEAR and (known % 1 == 0).all():
        return Times(values.astype(np.float64), "year", YEARS)
    if 1e7 <= low <= high < 3e7 and (known % 1 == 0).all():
        digits = np.nan_to_num(values).astype(np.int64).astype(str)
        dates = pd.to_datetime(digits, format="%Y%m%d", errors="coerce").to_numpy(DATE_TYPE)
        if np.isfinite(dates).sum() == len(known):
            return Times(dates, "date", DATES)
    return Times(values.astype(np.int64 if values.dtype.kind in "iu" else float), "count", COUNTS)


def _read_iso_dates(labels: NDArray) -> NDArray | None:
    """Return the dates if every label is written as 2024-03-01, with or without a time."""
    import pandas as pd

    sample = [str(label) for label in spaced(labels, 20)]
    if not sample or not all(re.match(r"\d{4}-\d\d-\d\d", label) for label in sample):
        return None
    if all(map(_ZONED_MIDNIGHT.search, sample)):  # they name days, which UTC would move
        days = [_ZONED_MIDNIGHT.sub("", str(label)) for label in labels]
        labels = np.array(days, object) if max(map(len, days)) == 10 else labels
    codes: Any = slice(None)
    if (labels[1:] == labels[0]).any():  # in long form, each date is parsed once
        codes, labels = pd.factorize(labels)
    dates = _to_dates(pd.Index(labels, object), format="ISO8601")[codes]
    return dates if np.isfinite(dates).all() else None


def _read_text(labels: NDArray, name: str, date_order: str | None) -> Iterator[Times]:
    """Yield each reading of distinct labels that a sample of them makes plausible."""
    import pandas as pd

    sample = [key(label) for label in spaced(labels, 40)]
    finders = [_YEAR.fullmatch, _PERIOD.fullmatch, _COUNT.fullmatch, _DATE_SHAPE.search]
    n_matches = [sum(find(label) is not None for label in sample) for find in finders]
    kinds = [count > len(sample) / 2 for count in n_matches]
    are_years, are_periods, are_counts, are_dates = kinds
    keys = [key(label) for label in labels] if any(kinds) else []
    if are_years:
        years = [float(match[1]) if match else np.nan for match in map(_YEAR.fullmatch, keys)]
        yield Times(np.array(years), "year", YEARS)
    if are_periods:
        yield Times(np.array([_start_of_period(label) for label in keys], DATE_TYPE), "date", YEARS)
    if are_counts:
        matches = [_COUNT.fullmatch(label) for label in keys]
        counts = np.array([float(m[2].replace(",", ".")) if m else np.nan for m in matches])
        prefixes = {match[1].strip(" _") for match in matches if match}
        if prefixes == {""}:
            yield _read_numbers(counts, name)
        elif len(prefixes) == 1:
            is_time = TIME_WORDS.fullmatch(prefixes.pop())
            yield Times(counts, "count", COUNTS if is_time else NUMBERED_WORDS)
    if are_dates and all(re.match(r"-?\d+ days? ", label) for label in sample):
        durations = pd.to_timedelta(keys, errors="coerce")
        yield Times(durations.total_seconds().to_numpy(), "count", DATES)
    elif are_dates:
        yield _read_in_best_order(keys, date_order)


def _start_of_period(label: str) -> date | None:
    """Return the first day of a quarter, month or ISO week, such as 2024q1."""
    if match := _PERIOD.fullmatch(label):
        year, kind, number = match.group(1, 2, 3) if match[1] else match.group(6, 4, 5)
        with suppress(ValueError):
            if kind == "w":
                return date.fromisocalendar(int(year), int(number), 1)
            return date(int(year), 3 * int(number) - 2 if kind == "q" else int(number), 1)
    return None


def _read_in_best_order(labels: list[str], date_order: str | None) -> Times:
    """Return distinct labels as dates, with the day or the month first, and say if either would do.

    A number over 12 settles the order. Failing that, the user's `date_order` does, then even steps,
    then dates that run one way, and then dots, which by custom follow the day.
    """

    def read(day_first: bool) -> Times:
        """Return the likeliest dates in this order."""
        readings = (Times(dates, "date", DATES) for dates in _read_dates(labels, day_first))
        return max(readings, key=_plausibility)

    def rank(times: Times) -> tuple[int, float, bool]:
        """Rank an order. Among uneven dates, a few equal steps are chance and do not count."""
        n_known, even_fraction = _plausibility(times)
        steps = np.diff(times.offsets[times.is_known])
        runs_one_way = bool((steps >= 0).all() or (steps <= 0).all())
        return n_known, even_fraction if even_fraction >= MAJORITY else 0, runs_one_way

    pairs = set(_DAY_AND_MONTH.findall("\n".join(labels)))
    if not pairs or any(int(first) > 31 or int(second) > 12 for first, _, second in pairs):
        return read(day_first=False)
    if any(int(first) > 12 for first, _, _ in pairs):
        return read(day_first=True)
    if date_order is not None:
        return read(day_first=date_order == "day-first")
    is_dotted = all(mark == "." for _, mark, _ in pairs)
    best, other = sorted([read(is_dotted), read(not is_dotted)], key=rank, reverse=True)
    differing = np.flatnonzero((best.values != other.values) & best.is_known)
    if is_dotted or rank(best) > rank(other) or len(differing) == 0:
        return best
    row = differing[0]
    days = [np.datetime_as_string(times.values[row], "D") for times in (best, other)]
    steps, other_steps = np.diff(best.offsets), np.diff(other.offsets)
    return replace(
        best,
        ambiguity=f"the date {labels[row]} may be {days[0]} or {days[1]}",
        has_ambiguous_steps=not np.allclose(steps, other_steps, _SAME_STEP, equal_nan=True),
    )


def _read_dates(labels: list[str], day_first: bool) -> Iterator[NDArray]:
    """Yield the dates in one order of day and month, for each century of two-digit years.

    Days and times of day are parsed apart, since each has far fewer distinct values.
    """
    import pandas as pd

    days, clocks = [], []
    for label in labels:
        clock = _TIME_OF_DAY.search(label)
        day = label if clock is None else label.replace(clock[0], " ").strip() or "2000-01-01"
        is_compact = len(day) >= 8 and day[:8].isdecimal()  # as 20240301
        days.append(day if is_compact or _DATE_SHAPE.search(day) else "")
        clocks.append("00:00" if clock is None else clock[1].replace(",", ".") + (clock[2] or ""))
    day_codes, day_labels = pd.factorize(pd.Index(days, object))
    clock_codes, clock_labels = pd.factorize(pd.Index(clocks, object))
    midnight = np.datetime64("2000-01-01")
    time_of_day = (_to_dates(f"{midnight} " + clock_labels, format="mixed") - midnight)[clock_codes]

    has_year = any(re.search(r"\d{4}", label) for label in day_labels)
    has_three_parts = any(len(re.findall(r"\d+|[a-z]+", label)) > 2 for label in day_labels)
    readings = []
    numbered_months = None
    if not has_year and not has_three_parts:  # Jan-24 or 1/24: a month, or else a day of any year
        readings.append(_to_dates(day_labels.str.replace(" ", "-"), format="%b-%y"))
        numbered_months = _to_dates(day_labels, format="%m/%y")
        day_labels = day_labels.str.replace(r"([-/. ])(\w+)$", r"\1\2\g<1>2000", regex=True)
    readings.append(_to_dates(day_labels, format="mixed", dayfirst=day_first))
    # Days would go back at each month if they were years. As the last reading, this loses a tie.
    if numbered_months is not None and pd.Index(numbered_months).is_monotonic_increasing:
        readings.append(numbered_months)
    for dates in readings:
        yield dates[day_codes] + time_of_day
        for first_year in [] if has_year else ["1920", "1950"]:
            months = dates.astype("datetime64[M]")
            century = np.timedelta64(1200, "M")
            moved = np.datetime64(first_year) + (months - np.datetime64(first_year)) % century
            yield (moved + (dates - months))[day_codes] + time_of_day


def _to_dates(labels: Any, **style: Any) -> NDArray:
    """Parse labels as datetime64 in UTC, with NaT for any that fails or is before the year 1000.

    `style` has further arguments for `pandas.to_datetime`.
    """
    import pandas as pd

    dates = pd.to_datetime(labels, errors="coerce", utc=True, cache=False, **style)
    values = dates.tz_localize(None).to_numpy(DATE_TYPE)
    return np.where(values < np.datetime64("1000"), np.datetime64("NaT", "us"), values)
