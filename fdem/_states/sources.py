"""Open what `find_states` reads: any recording, and also a table or a frame with its times."""

import os
import zipfile
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import listing, positive_number
from .._io.clock import Clock
from .._io.opening import as_recording, with_warnings_kept
from .._io.recording import UNSTATED, Origin, Recording
from .._io.segments import ArraySegment
from .._io.vendors import edf
from .._labelled import library_of, xarray_as_frame
from .._notes import warn
from .._tables.clocks import DAY, Sampling, find_rate_change, first_reversal, fit_sampling
from .._tables.frames import VIA_READ_TABLE, flags_as_arguments
from .._tables.options import TableOptions
from .._tables.packing import TABLE_SUFFIXES
from .._tables.signals import TableSignals, read_signals
from .channels import find_name

_PACKED_SUFFIXES = (".gz", ".xz", ".bz2")
_SAME_RATE = 1e-3  # measured rates within this fraction of each other are one rate
_MAX_RATE_CHANGE = 0.05  # the fraction by which the rates in two eighths of a table may differ
_RATE_CHANGE_ERRORS = 4  # and the standard errors by which they may besides, if the steps vary
_MIN_SEGMENT = 64  # rows. Under a given rate, pauses that come more often are ignored
_MIN_LOGGER_STEP = 60.0  # seconds. Faster stamps may be rounded, and so seem to skip a row
_MIN_WEEKEND = 2.5  # days from one business day to the next, which a single holiday stays under
_LONGEST_HOLIDAY = 10  # days from one business day to the next
# The clock follows stamps that stray from the mean rate by over this many rows and seconds, which
# is more than a late packet does. It does so in about this many pieces at most.
_MAX_STRAY_ROWS = 32
_MAX_STRAY_S = 2.0
_MAX_CLOCK_PIECES = 1024


class ChangingRateError(ValueError):
    """A table's rate changes so much that its parts cannot be compared."""


def as_signals(
    source: Any,
    sampling_rate: float | None,
    default_rate: float | None = None,
    wanted: Sequence[Any] = (),
    table: TableOptions | None = None,
    **options: Any,
) -> Recording:
    """Return the source as a recording, with the `wanted` channels of an EDF at several rates.

    `default_rate` holds if neither the user nor the source gives one. `table` has the command's
    flags, and `options` are those of `open_recording`.
    """
    if sampling_rate is not None:
        sampling_rate = positive_number("sampling_rate", sampling_rate)
    parts = source if isinstance(source, list | tuple) else [source]
    if not options.get("dtype") and len(parts) > 0 and all(map(_is_table, parts)):
        source = []
        for part in parts:
            like_rate = source[0].sampling_rate if source else default_rate
            opener = partial(_open_table, part, table, sampling_rate, like_rate, len(wanted) > 0)
            source.append(with_warnings_kept(opener, part))
    recording = as_recording(source, sampling_rate, default_rate=default_rate, **options)
    if recording._origin.others and not options.get("stream_name") and all(map(_is_edf, parts)):
        opener = partial(_across_rates, [*map(Path, parts)], recording, wanted)
        return with_warnings_kept(opener, parts[0])
    return recording


def _is_edf(part: Any) -> bool:
    """Return whether a source is the path of an EDF or BDF file."""
    return isinstance(part, str | os.PathLike) and Path(part).suffix.lower() in edf.SUFFIXES


def _is_table(part: Any) -> bool:
    """Return whether a source is a frame, or the path of a table that may be packed."""
    if not isinstance(part, str | os.PathLike):
        return library_of(part) in ("pandas", "polars", "xarray")
    path = Path(part)
    if path.suffix.lower() in _PACKED_SUFFIXES:
        path = path.with_suffix("")
        return path.suffix.lower() in ("", *TABLE_SUFFIXES)
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        return True
    return path.suffix.lower() in TABLE_SUFFIXES


def _open_table(
    part: Any,
    options: TableOptions | None,
    given_rate: float | None,
    like_rate: float | None,
    has_picks: bool,
) -> Recording:
    """Return a table as a recording. A total is marked as unused, unless channels are picked."""
    table = _read(part, options)
    if table.date_doubt and given_rate is None:
        with flags_as_arguments(VIA_READ_TABLE) if options is None else nullcontext():
            warn(f"the result has no dates, since {table.date_doubt}")
    recording = _as_recording(table, given_rate, like_rate)
    if not has_picks:
        unused = dict.fromkeys(table.totals, "the sum of the other channels")
        recording._origin = recording._origin._replace(unused=unused)
    return recording


def _read(part: Any, options: TableOptions | None) -> TableSignals:
    """Return a table's signals. Without the command's options, messages speak of Python's."""
    if isinstance(part, str | os.PathLike):
        part = Path(part)
    elif library_of(part) == "xarray":
        part = xarray_as_frame(part)
    if options is not None:
        return read_signals(part, options)
    with flags_as_arguments(VIA_READ_TABLE):
        return read_signals(part, TableOptions())


def _across_rates(paths: list[Path], recording: Recording, wanted: Sequence[Any]) -> Recording:
    """Return the wanted signals of EDF files, joined; or else warn of those that are not read."""
    rates = [edf.rates_by_name(path) for path in paths]
    spellings = [_as_spelled(wanted, list(file_rates)) for file_rates in rates]
    if len(wanted) > 0 and all(len(set(names)) == len(wanted) for names in spellings):
        return as_recording(list(map(edf.joined, paths, spellings)), None)
    used = recording.channel_names
    others = [f"{name} ({hz:g} Hz)" for name, hz in rates[0].items() if name not in used]
    warn(
        f"Only {listing(used)} are read, at {recording.sampling_rate:g} Hz, and not "
        f"{listing(others)}; pick channels by name to join any of them."
    )
    return recording


def _as_spelled(wanted: Sequence[Any], names: list[str]) -> list[str]:
    """Return a file's own spelling of each wanted name that it has, in any case."""
    indices = [find_name(name, names) for name in wanted if isinstance(name, str)]
    return [names[index] for index in indices if index is not None]


def _as_recording(
    table: TableSignals, given_rate: float | None, like_rate: float | None
) -> Recording:
    """Return a recording in which a row is a sample, and a pause starts a segment.

    A given rate overrules the times. A measured rate that is nearly `like_rate` becomes that.
    """
    origin = Origin("table", channel_names=table.names)
    seconds = table.seconds
    if seconds is None or len(seconds) < 2:
        return Recording([ArraySegment(table.values)], given_rate or UNSTATED, origin=origin)
    if table.doubt and given_rate is None:
        raise ValueError(table.doubt)
    reversal = first_reversal(seconds) or _first_row_out_of_place(seconds)
    if reversal is not None or seconds.max() == seconds[0]:
        if given_rate is None:
            where = "" if reversal is None else f" at row {reversal + 1} of the values"
            raise ValueError(
                f"the table's times do not rise{where}; sort the rows, or if they are in order, "
                "give sampling_rate"
            )
        return Recording([ArraySegment(table.values)], given_rate, origin=origin)

    if given_rate is None and (change := find_rate_change(seconds)):
        raise ChangingRateError(
            f"the table's rate changes, from {1 / change.steps[0]:.3g} Hz around row "
            f"{change.rows[0] + 1} to {1 / change.steps[1]:.3g} Hz around row "
            f"{change.rows[1] + 1}, which would shift its spectra; resample it at the lower rate, "
            "or split it, or give sampling_rate to take its rows as evenly spaced"
        )
    sampling = fit_sampling(seconds)
    starts = sampling.starts
    steps = np.diff(seconds)
    # With many holidays the steps are irregular, and `fit_sampling` takes no weekend for a pause.
    after_weekends = np.flatnonzero(steps > _MIN_WEEKEND * DAY) + 1
    has_weekends = np.median(steps) == DAY and _is_choppy(after_weekends, len(seconds))
    if given_rate and (has_weekends or _is_choppy(starts[1:], len(seconds))):
        starts = starts[:1]
    elif has_weekends:  # they, and holidays, only move the dates on
        starts = np.append([0], np.flatnonzero(steps > _LONGEST_HOLIDAY * DAY) + 1)
    segments = [ArraySegment(values) for values in np.split(table.values, starts[1:])]
    if given_rate:
        return Recording(segments, given_rate, origin=origin)

    rate, firsts, piece_rates = _measure_rate(seconds, sampling)
    if like_rate and abs(rate - like_rate) < _SAME_RATE * rate:
        rate = like_rate
    date = table.date
    if table.date_doubt:
        origin, date = origin._replace(possible_date=date), None
    clock = Clock.from_pieces(starts, len(seconds), firsts, seconds[firsts], piece_rates, date)
    clock = replace(clock, clock_changes=table.clock_changes)
    return Recording(segments, rate, origin=origin, clock=clock)


def _is_choppy(cuts: NDArray, n_rows: int) -> bool:
    """Return whether cutting a table at these rows would leave mostly short segments."""
    return bool(np.median(np.diff(cuts, prepend=0, append=n_rows)) < _MIN_SEGMENT)


def _first_row_out_of_place(seconds: NDArray) -> int | None:
    """Return the first row that steps back, if sorting would make the times exactly even."""
    backwards = np.flatnonzero(np.diff(seconds) < 0)
    if len(backwards) == 0:
        return None
    steps = np.diff(np.sort(seconds))
    return int(backwards[0]) + 1 if np.ptp(steps) < 1e-3 * steps.mean() else None


def _measure_rate(seconds: NDArray, sampling: Sampling) -> tuple[float, NDArray, NDArray]:
    """Return the rate in Hz, and the first rows and the rates of the clock's linear pieces.

    The stamps of a slow logger or a calendar are exact, so the clock follows them row by row, past
    missing rows and months of any length.
    """
    steps = np.diff(seconds)
    median = np.median(steps)
    is_exact = median >= _MIN_LOGGER_STEP and (median >= 0.9 * DAY or not (steps % median).any())
    if is_exact and steps.min() > 0:
        is_gap = steps > 1.5 * median
        step = steps[~is_gap].mean()
        paces = np.append(np.where(is_gap, step, steps), [step])
        firsts = np.flatnonzero(np.append([True], is_gap | (np.diff(paces) != 0)))
        if is_gap.mean() > 0.3:
            _warn_if_rate_changes(seconds, sampling)
        return 1 / step, firsts, 1 / paces[firsts]
    _warn_if_rate_changes(seconds, sampling)
    # Six digits are all that stamps can tell, and they make a round rate or period exact.
    step = sampling.step
    rate = 1 / float(f"{step:.6g}") if step > 1 else float(f"{1 / step:.6g}")
    return rate, *_clock_pieces(seconds, sampling, rate)


def _clock_pieces(seconds: NDArray, sampling: Sampling, rate: float) -> tuple[NDArray, NDArray]:
    """Return the first rows and the rates of a clock that stays near a fast device's stamps.

    A segment is one piece at the mean `rate`, unless lost rows make the stamps stray from that.
    """
    starts, trusted = sampling.starts, sampling.trusted
    segment_starts = starts[np.searchsorted(starts, trusted, "right") - 1]
    strays = seconds[trusted] - seconds[segment_starts] - (trusted - segment_starts) / rate
    if np.quantile(np.abs(strays), 0.9) <= max(_MAX_STRAY_ROWS / rate, _MAX_STRAY_S):
        return starts, np.full(len(starts), rate)
    stride = max(len(trusted) // _MAX_CLOCK_PIECES, _MAX_STRAY_ROWS)
    before_pauses = trusted[np.searchsorted(trusted, starts[1:]) - 1]
    firsts = np.unique(np.concatenate([trusted[::stride], starts, before_pauses, trusted[-1:]]))
    rates = np.append(np.diff(firsts) / np.diff(seconds[firsts]), [rate])
    rates[np.isin(firsts, before_pauses)] = rate
    return firsts, rates


def _warn_if_rate_changes(seconds: NDArray, sampling: Sampling) -> None:
    """Warn if the mean step, pauses aside, differs between the eighths of a table."""
    rows = sampling.trusted
    is_running = ~np.isin(rows[1:], sampling.starts)
    elapsed = np.diff(np.maximum.accumulate(seconds)[rows])[is_running]
    n_rows = np.diff(rows)[is_running]
    n_parts = min(1 + len(seconds) // 64, 1 + len(elapsed) // 16, 8)
    eighths = np.array_split(np.arange(len(elapsed)), n_parts)
    rates = [n_rows[eighth].sum() / elapsed[eighth].sum() for eighth in eighths]
    steps = elapsed / n_rows
    error = np.abs(np.diff(steps)).sum() / steps.sum() / np.sqrt(len(eighths[-1]))
    if max(rates) > (1 + _MAX_RATE_CHANGE + _RATE_CHANGE_ERRORS * error) * min(rates):
        warn(
            f"The table's rate changes, from {min(rates):.3g} to {max(rates):.3g} Hz. That shifts "
            "its times and spectra, and may pass for a state; resample it to one rate."
        )
