"""Put a sheet's times in order, pick a range of them, and measure their step."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._checks import listing
from .._notes import warn
from .cells import is_missing, key, spaced, text
from .clocks import (
    DAY,
    HOUR,
    YEAR,
    find_rate_change,
    first_reversal,
    fit_sampling,
    seconds_in,
    seconds_of_hhmm,
    unix_unit,
)
from .options import TableOptions
from .sheet import Sheet
from .times import DATES, Times, are_stamps, evenness, parse_dates, parse_times

_UNITS = {"year": YEAR, "day": DAY, "hour": HOUR, "second": 1.0}
_MIN_STEP = 0.045  # of a unit, so that hours count in hours, and not in days
_LONGEST_HOLIDAY = 5  # business days that an exchange may close for, as China's do in October
_A_MONDAY = np.datetime64("2024-01-01")
_MAX_DAY_CHANGE = 0.05  # the fraction by which the median step of daily times may differ from a day
_MIN_DAYS_FOR_WEEKEND = 20  # four weeks show that two missing days are a weekend, and no accident
_MAX_WEEKEND_ROWS = 0.02  # the fraction of the rows that may be special sessions, at a weekend
_MIN_EXACT_STEP_S = 60  # a logger that is this slow stamps its rows exactly
_MAX_ODD_STEPS = 0.1  # the fraction of the steps that may be uneven, in times that have a rate
_MAX_SKIPPED = 0.25  # of the times; clustering leaves out a series that lacks more
_MAX_STEP_CHANGE = 0.25  # of the median step; months differ by less


def in_time_order(sheet: Sheet) -> Sheet:
    """Return the sheet with its times rising, and each of them once."""
    is_known = sheet.times.is_known
    if not is_known.any():
        return sheet
    if sheet.times.has_ambiguous_steps:
        raise ValueError(sheet.times.order_doubt)
    if not is_known.all() and sheet.time.repeats:
        return sheet._replace(times=Times.unknown(len(is_known)))
    if not is_known.all():
        for t in np.flatnonzero(~is_known):
            if not all(map(is_missing, sheet.cells[:, t])):
                label = text(sheet.time.cells[t])
                warn(f"the values at {label!r} are left out, as that is no time")
        sheet = sheet.take(is_known)
    times = sheet.times if sheet.time.is_utc else sheet.times.without_summer_time()
    if times.kind == "count" and times.certainty < DATES and not seconds_in(sheet.time.heading):
        seconds_of_day = seconds_of_hhmm(times.values)
        times = times if seconds_of_day is None else Times(seconds_of_day, "count", DATES)
    times = _even_out_stamps(times, sheet.time.name)
    sheet = sheet._replace(times=times)
    if (times.values[1:] > times.values[:-1]).all():
        return sheet
    if sheet.time.repeats:  # the times are coarser than the rows
        return sheet._replace(times=Times.unknown(len(times.values)))
    sheet = sheet.take(np.argsort(times.values, kind="stable"))
    is_new = np.append([True], np.diff(sheet.times.offsets) > 0)
    for t in np.flatnonzero(~is_new):
        if list(map(text, sheet.cells[:, t])) != list(map(text, sheet.cells[:, t - 1])):
            raise ValueError(
                f"the time {text(sheet.time.cells[t])} comes twice with other values; remove one, "
                "or pick rows with --where"
            )
    return sheet.take(is_new)


def _even_out_stamps(times: Times, heading: str) -> Times:
    """Return even times in place of a fast device's stamps, if they jitter or come in packets."""
    stamps = times.offsets
    steps = np.diff(stamps)
    is_smooth = (steps > 0).all() and steps.max(initial=0) <= 2 * steps.min(initial=np.inf)
    if is_smooth or not are_stamps(stamps, "time" if times.kind == "date" else heading):
        return times
    if first_reversal(stamps) is not None:
        return times
    sampling = fit_sampling(stamps)
    if sampling.step >= _MIN_EXACT_STEP_S:
        return times
    # On an even grid, a few rows that repeat or are out of place are faults, and not jitter.
    grid_step = np.median(np.diff(np.unique(stamps)))
    is_regular = evenness(stamps) >= (0.99 if np.mean(steps <= 0) < 0.01 else 1)
    is_on_grid = (steps > 0).all() or (is_regular and sampling.step > 0.8 * grid_step)
    if is_on_grid and not sampling.is_packed:
        return times
    if find_rate_change(stamps) is not None:  # no one step will do, so follow the stamps
        known = np.maximum.accumulate(stamps)[sampling.trusted]
        steps = np.diff(known) / np.diff(sampling.trusted)
        steps = np.repeat(steps, np.diff(sampling.trusted))
        steps = np.pad(steps, (0, len(stamps) - 1 - len(steps)), "edge")
        return replace(times, values=times.after_first(np.append([0.0], steps.cumsum())))
    steps = np.full(len(stamps), sampling.step)
    steps[sampling.starts] = np.append([0], np.diff(stamps)[sampling.starts[1:] - 1])
    if np.ptp(steps.cumsum() - stamps) > 0.2 * np.ptp(stamps):
        warn("the times are uneven, and are treated as even; --from and --to can pick a stretch")
    return replace(times, values=times.after_first(steps.cumsum()))


def within(sheet: Sheet, options: TableOptions) -> Sheet:
    """Return the sheet from the first time that the options give to the last.

    A bare year means the whole of it.
    """
    times, first, last, order = sheet.times, options.first, options.last, options.date_order
    is_inside = np.ones(len(times.values), bool)
    for flag, bound, keeps in (("--from", first, np.greater_equal), ("--to", last, np.less_equal)):
        if bound is None:
            continue
        labels = [key(label) for label in sheet.time.cells] or ["the others"]
        dates = None if times.kind == "count" else parse_dates(times.as_written)
        if key(bound) in labels and not re.fullmatch(r"\d{4}-\d\d-\d\d", bound):
            is_inside &= keeps(np.arange(len(labels)), labels.index(key(bound)))
        elif dates is not None and re.fullmatch(r"\d{4}", bound):
            is_inside &= keeps(dates.astype("datetime64[Y]"), np.datetime64(bound))
        elif times.ambiguity:
            raise ValueError(times.order_doubt)
        elif doubt := parse_times([bound], "", order).ambiguity:
            raise ValueError(f"{doubt}; give {flag} with the year first, as 2024-03-01")
        else:
            limit = parse_times([bound]).values if dates is None else parse_dates([bound], order)
            axis = times.values if dates is None else dates
            if limit is None or limit.dtype.kind not in ("M" if dates is not None else "if"):
                limit = np.array([np.nan])
            if not (np.isfinite(limit[0]) and times.is_known.all()):
                raise ValueError(
                    f"{flag} {bound} is no time of this table; write it like {labels[0]}"
                )
            is_inside &= keeps(axis, limit[0])
    return sheet if is_inside.all() else sheet.take(is_inside)


def steps_spanned(times: Times) -> NDArray:
    """Return how many regular steps lie from each time to the next: over 1 where rows are missing.

    All are 1 if the times lie on no regular grid, or fill too little of one to estimate the rest.
    """
    ones = np.ones(max(len(times.values) - 1, 0), np.int64)
    if len(ones) == 0 or not times.is_known.all() or business_day_steps(times) is not None:
        return ones
    is_uneven = uneven_steps(times)
    if is_uneven.all():
        return ones
    steps = np.diff(times.offsets)
    multiples = steps / steps[~is_uneven].mean()
    counts = np.maximum(multiples.round(), 1)
    is_on_grid = np.mean(np.abs(multiples - counts) > _MAX_STEP_CHANGE) <= _MAX_ODD_STEPS
    is_filled = counts.sum() - len(counts) <= _MAX_SKIPPED * counts.sum()
    return counts.astype(np.int64) if is_on_grid and is_filled else ones


def has_rate(times: Times) -> bool:
    """Return whether nearly all steps are alike, so that a number of rows is a length of time."""
    return bool(np.mean(uneven_steps(times)) <= _MAX_ODD_STEPS)


def pace(sheet: Sheet) -> tuple[str, float]:
    """Return a unit of time that suits the steps, and the number of samples in one."""
    if not sheet.times.is_known.all():
        return "step", 1.0
    step = even_step(sheet)
    if not has_rate(sheet.times):
        return "row", 1.0
    if sheet.times.kind == "count" and sheet.times.certainty < DATES:  # durations are in seconds
        return "step", 1 / step
    if business_day_steps(sheet.times) is not None:
        return "business day", 1
    step *= YEAR if sheet.times.kind == "year" else 1
    unit = next((unit for unit, size in _UNITS.items() if step > _MIN_STEP * size), "second")
    rate = _UNITS[unit] / step
    return unit, round(rate) if abs(rate - round(rate)) < 0.005 * rate else rate


def even_step(sheet: Sheet) -> float:
    """Return the step between the times, in seconds for dates, and warn if they are uneven."""
    steps = np.diff(sheet.times.offsets)
    is_uneven = uneven_steps(sheet.times)
    if is_uneven.any():
        after = listing([text(label) for label in sheet.time.cells[:-1][is_uneven]], 5)
        warn(
            f"the times are uneven after {after}, and are treated as even; --from and --to can "
            "pick an even stretch"
        )
    elif find_rate_change(sheet.times.offsets) is not None:
        warn("the rate changes, and is treated as even; --from and --to can pick an even stretch")
    if business_day_steps(sheet.times) is not None:
        return DAY if sheet.times.kind == "date" else float(np.median(steps))
    return float(np.median(steps) if is_uneven.all() else steps[~is_uneven].mean())


def uneven_steps(times: Times) -> NDArray:
    """Return whether each step is far from the median one. Weekends and holidays are not."""
    days = business_day_steps(times)
    if days is not None:
        return days > 1 + _LONGEST_HOLIDAY
    steps = np.diff(times.offsets)
    return ~(np.abs(steps / np.median(steps) - 1) <= _MAX_STEP_CHANGE)


def business_day_steps(times: Times) -> NDArray | None:
    """Return the steps in business days if the times are daily but for weekends, or else None."""
    days = _as_days(times)
    if days is None or np.ptp(days).astype(int) < 7:
        return None
    if np.is_busday(days).all():
        return np.busday_count(days[:-1], days[1:])
    # Some countries have another weekend, dates in UTC move it, and a market may open on one.
    weekdays = (days - _A_MONDAY).astype(int) % 7
    n_by_weekday = np.bincount(weekdays, minlength=7)
    n_by_weekend = n_by_weekday + np.roll(n_by_weekday, -1)
    if len(days) < _MIN_DAYS_FOR_WEEKEND or n_by_weekend.min() > _MAX_WEEKEND_ROWS * len(days):
        return None
    is_working = np.roll([False, False, True, True, True, True, True], n_by_weekend.argmin())
    return np.busday_count(days[:-1], days[1:], is_working.tolist())


def _as_days(times: Times) -> NDArray | None:
    """Return dates or Unix times as datetime64 days, if they are mostly a day apart; else None."""
    if len(times.values) < 2 or not times.is_known.all():
        return None
    first = times.values[0]
    unit_s = 1.0 if times.kind == "date" else unix_unit(first, "")
    if unit_s is None:
        return None
    median_step_s = unit_s * np.median(spaced(np.diff(times.offsets), 999))
    if abs(median_step_s / DAY - 1) > _MAX_DAY_CHANGE:
        return None
    start = first if times.kind == "date" else np.datetime64(int(first * unit_s), "s")
    # Rounding keeps summer time from moving a midnight into the day before.
    n_days = np.rint(times.offsets * unit_s / DAY).astype(np.int64)
    return start.astype("datetime64[D]") + n_days.astype("timedelta64[D]")
