"""Work out when samples were taken from their time stamps, which are seldom exact."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import Cell, key, spaced

HOUR, DAY, YEAR = 3600.0, 86_400.0, 31_556_952.0  # in seconds
SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "μs", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hrs", "hour", "hours"], HOUR),
    **dict.fromkeys(["day", "days"], DAY),
    **dict.fromkeys(["week", "weeks"], 7 * DAY),
    **dict.fromkeys(["month", "months"], YEAR / 12),
    **dict.fromkeys(["yr", "year", "years"], YEAR),
}
_PAUSE_STEPS = 2.5  # a clock that jitters, or is rounded, takes no step this long
# If more than this fraction and this number of the steps are that long, the steps are irregular. A
# pause is then longer still, by this many mean deviations: 1 step in 4,000 of random arrivals.
_MAX_PAUSE_FRACTION = 0.005
_MAX_FEW_PAUSES = 8
_PAUSE_DEVIATIONS = 16
# A rate is measured over blocks of this many stamps, which evens out rounding and jitter. The
# blocks are compared in up to eight parts of a table, each with at least this many of them.
_BLOCK_STAMPS = 16
_MIN_BLOCKS = 4
# The rate changes if two parts differ by this fraction, and by this many standard errors besides.
# A change of 15% made a state of its own in a simulation of three rhythms.
_MAX_RATE_CHANGE = 0.1
_RATE_CHANGE_ERRORS = 6
_MEDIAN_ERROR = 1.25  # of n Gaussian values, in standard deviations over the root of n
_CATCH_UP = 32  # the stamps within which a late one is made up for, whereas a pause never is
_MAX_PACKET_S = 2.0  # radio and USB links deliver more often than this; trials come less often
_CHANGE_MONTHS = (2, 3, 4, 9, 10, 11)  # in which summer time starts or ends, north or south
# A logger's usual steps, in seconds. Written in days, they are fractions such as 0.0208333.
_LOGGER_STEPS = np.array([1, 2, 5, 10, 15, 20, 30])
_LOGGER_STEPS = np.r_[_LOGGER_STEPS, 60 * _LOGGER_STEPS, HOUR, 2 * HOUR, 4 * HOUR, YEAR / 12]
_ROUND_STEPS = DAY * np.array([0.125, 0.25, 0.5, 1, 7])  # these are as usual in seconds as in days
_MIN_EVEN_HHMM = 0.8  # of the steps between times of day; at the rest, a logger missed a reading
_MAX_SEASON = np.timedelta64(250, "D")  # North America's summer time lasts 238 days
_MAX_PACKET_ROWS = 256  # of a slow packet; a longer run of close stamps is a burst of sampling
# The fraction of the time from one packet to the next that its own stamps may span.
_MAX_BUSY_FAST = 0.3
_MAX_BUSY_SLOW = 0.01


def words_of(heading: Cell) -> list[str]:
    """Return the words of a heading, split at punctuation and at the humps of camel case."""
    return re.findall(r"[^\W_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading))))


def seconds_in(heading: Cell) -> float | None:
    """Return the seconds in the unit that a heading names. Alone, "D" and "HR" are channels."""
    words = words_of(heading)
    units = SECONDS | {"d": DAY, "hr": HOUR} if len(words) > 1 else SECONDS
    named = [word for before, word in pairwise(["", *words]) if word in units and before != "of"]
    return units[named[-1]] if named else None


def unix_unit(first: float, heading: Cell) -> float | None:
    """Return the seconds in a unit, if a number could be a Unix time from 1973 to 2096."""
    unit = next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if 1e8 < first * unit < 4e9), None)
    return unit if seconds_in(heading) in (None, unit) else None


def serial_date_reading(values: NDArray, heading: Cell) -> str:
    """Return "dates" if finite numbers are a spreadsheet's days, "either" if unclear, or else "".

    Seconds since midnight have the same size. Unless the heading says "date", the step decides.
    """
    is_in_range = 20_000 <= values.min() <= values.max() < 70_000  # from 1954 to 2091
    if not is_in_range or seconds_in(heading) not in (None, DAY):
        return ""
    if any(word.startswith("dat") for word in words_of(heading)):
        return "dates"
    steps = DAY * np.diff(np.unique(values))
    if len(steps) == 0 or seconds_in(heading):
        return ""
    step = steps[steps < 1.5 * np.median(steps)].mean()  # the mean undoes the stamps' rounding
    if np.isclose(step, _LOGGER_STEPS, rtol=0.002).any():
        return "dates"
    return "either" if np.isclose(step, _ROUND_STEPS, rtol=0.002).any() else ""


def seconds_of_hhmm(values: NDArray) -> NDArray | None:
    """Return seconds from the first midnight, if numbers are times of day such as 850 and 900.

    They are if nearly every step is the same in minutes, also where the hour changes. Plain seconds
    would have to pause at each of those places. Otherwise return None.
    """
    hours, minutes = np.divmod(values.astype(float), 100)
    if values.min() < 0 or hours.max() > 24 or minutes.max() >= 60 or (minutes % 1).any():
        return None
    steps = np.diff(60 * hours + minutes) % (24 * 60)
    if steps.max(initial=0) > 12 * 60:  # a step back, and no passing of midnight
        return None
    at_new_hour = steps[np.diff(hours) != 0]
    if len(at_new_hour) < 2:
        return None
    step = np.median(steps)
    # Hourly times such as 100, 200 could count anything, unless they start again at midnight.
    is_telling = 0 < step < 60 or (step > 0 and (np.diff(hours) < 0).any() and hours.max() > 20)
    if not is_telling or min(np.mean(steps == step), np.mean(at_new_hour == step)) < _MIN_EVEN_HHMM:
        return None
    return 60 * (60 * hours[0] + minutes[0] + np.append([0.0], steps.cumsum()))


def undo_summer_time(dates: NDArray) -> NDArray:
    """Return local times as if the clocks had stayed as they were at the earliest of them.

    A change is a jump of one hour, early on a Sunday in spring or autumn.
    """
    import pandas as pd

    if len(dates) > 1 and dates[0] > dates[-1]:
        return undo_summer_time(dates[::-1])[::-1]
    steps = np.diff(dates) / np.timedelta64(1, "s")
    step = np.median(spaced(steps, 1000)) if len(steps) > 2 else np.nan
    if not 0 <= step <= 3 * HOUR:
        return dates
    tolerance_s = np.clip(step / 4, 2, 900)
    jumps = np.flatnonzero(np.abs(np.abs(steps - step) - HOUR) < tolerance_s)
    if len(jumps) == 0:
        return dates
    night = pd.DatetimeIndex(dates[jumps] + np.timedelta64(1, "h"))
    jumps = jumps[(night.day_of_week == 6) & (night.hour < 5) & night.month.isin(_CHANGE_MONTHS)]
    signs = np.sign(steps[jumps] - step).astype(int)
    # A jump forwards may be a mere missing hour, unless the changes alternate season by season.
    seasons = np.diff(dates[np.concatenate([[0], jumps, [-1]])])
    if (signs[1:] == signs[:-1]).any() or seasons.max() > _MAX_SEASON:
        signs = np.minimum(signs, 0)
    shifts = np.zeros(len(dates), int)
    shifts[jumps + 1] = signs
    return dates - shifts.cumsum() * np.timedelta64(1, "h")


class Sampling(NamedTuple):
    """The even sampling that a column of stamps stands for."""

    step: float  # from one row to the next
    starts: NDArray  # the first row, and the first after each pause
    trusted: NDArray  # the rows at which the clock moves on
    is_packed: bool  # whether the rows were stamped in packets


def first_reversal(stamps: NDArray) -> int | None:
    """Return the first row whose stamp goes back by more than jitter explains, if there is one."""
    setback = np.maximum.accumulate(stamps) - stamps
    span = np.ptp(stamps)
    allowed = min(max(_CATCH_UP * span / len(stamps), _MAX_PACKET_S), span / 20)
    return int(np.argmax(setback > allowed)) if setback.max() > allowed else None


def fit_sampling(stamps: NDArray) -> Sampling:
    """Return the step and the pauses of rows in order, whose stamps may jitter or come in packets.

    Only the rows at which the clock moves on are trusted: the first of each packet.
    """
    import pandas as pd

    # A clock that is often set back is also set forward, and by a few times as much.
    setbacks = -np.diff(stamps)[np.diff(stamps) < 0]
    jitter = 3 * np.quantile(setbacks, 0.99) if len(setbacks) > 2 else 0
    stamps = np.maximum.accumulate(stamps)
    threshold = _gap_between_packets(stamps)
    rows = _trusted_rows(stamps, threshold)
    elapsed = np.diff(stamps[rows])
    n_rows = np.diff(rows)
    typical = np.median(elapsed)
    is_pause = elapsed > _PAUSE_STEPS * typical + jitter
    if is_pause.sum() > max(_MAX_PAUSE_FRACTION * len(elapsed), _MAX_FEW_PAUSES):
        deviation = np.abs(elapsed[~is_pause] - typical).mean()
        is_pause &= elapsed > _PAUSE_STEPS * typical + _PAUSE_DEVIATIONS * deviation
    if is_pause.any():
        # It is a pause only if the stamps after it stay later than all those before it.
        step = elapsed[~is_pause].sum() / n_rows[~is_pause].sum()
        lateness = pd.Series(stamps[rows] - step * rows)
        before = lateness.rolling(_CATCH_UP, min_periods=1).max().to_numpy()
        after = lateness[::-1].rolling(_CATCH_UP, min_periods=1).min().to_numpy()[::-1]
        is_pause &= after[1:] - before[:-1] > (_PAUSE_STEPS - 1) * typical
    step = elapsed[~is_pause].sum() / n_rows[~is_pause].sum()
    return Sampling(float(step), np.append([0], rows[1:][is_pause]), rows, threshold > 0)


class RateChange(NamedTuple):
    """The steps in the first and the second of two parts of a table, and a row in each of them."""

    steps: tuple[float, float]
    rows: tuple[int, int]


def find_rate_change(stamps: NDArray) -> RateChange | None:
    """Return the two parts of rows in order whose steps differ most, if the rate plainly changes.

    Pauses, packets and steps that vary at random are no change of rate.
    """
    stamps = np.maximum.accumulate(stamps)
    rows = _trusted_rows(stamps, _gap_between_packets(stamps))
    n_blocks = (len(rows) - 1) // _BLOCK_STAMPS
    n_parts = min(n_blocks // _MIN_BLOCKS, 8)
    if n_parts < 2:
        return None
    shape = (n_parts, n_blocks // n_parts, _BLOCK_STAMPS)
    rows = rows[: np.prod(shape) + 1]
    elapsed = np.diff(stamps[rows]).reshape(shape)
    is_running = elapsed <= _PAUSE_STEPS * np.median(elapsed, axis=2, keepdims=True)
    n_rows = np.diff(rows).reshape(shape).sum(axis=2, where=is_running)
    log_steps = np.log(elapsed.sum(axis=2, where=is_running) / n_rows)  # (parts, blocks)
    medians = np.median(log_steps, axis=1)
    error = _MEDIAN_ERROR * log_steps.std(axis=1, ddof=1).mean() / np.sqrt(shape[1])
    if np.ptp(medians) <= np.log1p(_MAX_RATE_CHANGE) + _RATE_CHANGE_ERRORS * error:
        return None
    first, second = sorted([medians.argmin(), medians.argmax()])
    middles = np.median(rows[:-1].reshape(n_parts, -1), axis=1).astype(int)
    steps = np.exp(medians)
    return RateChange((steps[first], steps[second]), (middles[first], middles[second]))


def _trusted_rows(stamps: NDArray, packet_gap: float) -> NDArray:
    """Return the first row, and each at which the stamps move on by more than `packet_gap`."""
    return np.append([0], np.flatnonzero(np.diff(stamps) > packet_gap) + 1)


def _gap_between_packets(stamps: NDArray) -> float:
    """Return a step that only the first row of a packet exceeds, or 0 if there are no packets."""
    block = max(len(stamps) // 16, 1)
    mean_step = np.median(np.diff(stamps[::block])) / block
    long_step = 1.5 * mean_step
    firsts = np.flatnonzero(np.diff(stamps) > long_step) + 1
    if len(firsts) < 8 or mean_step == 0 or np.median(np.diff(firsts)) == 1:
        return 0
    period = np.median(np.diff(stamps[firsts]))
    busy = np.median(stamps[firsts[1:] - 1] - stamps[firsts[:-1]]) / period
    if period <= _MAX_PACKET_S:
        is_packed = busy < _MAX_BUSY_FAST
    else:
        is_packed = busy < _MAX_BUSY_SLOW and np.median(np.diff(firsts)) <= _MAX_PACKET_ROWS
    return long_step if is_packed and period > long_step else 0
