"""Recordings laid end to end, as the segments of one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._notes import warn
from .clock import Clock, as_stated, join_clocks
from .recording import Recording

# SpikeGLX calibrates each probe's rate, and its help puts them within 2 Hz of 30 kHz.
_MAX_CALIBRATION_CHANGE = 1e-4
_COMPARED_SAMPLES = 256
# Each file of these formats starts a clock of its own, and states the date at which it does.
_DATED_FORMATS = ("table", "edf", "mne")
_MAX_DATE_ERROR_S = 2.0  # such dates are rounded to a second, so neighbours may seem to overlap


def is_same_rate(rate: float, other: float) -> bool:
    """Return whether two rates differ by no more than two calibrations of one probe do."""
    return abs(rate - other) <= _MAX_CALIBRATION_CHANGE * max(rate, other)


def join(parts: Sequence[Recording], rate: float) -> Recording:
    """Return the parts as one recording, which the first of them describes.

    `rate` is the nominal rate of the whole. On the clock, each part keeps the rate that it states.
    """
    _check_alike(parts)
    first = parts[0]
    clocks = [
        part._unread_clock if part.sampling_rate else Clock.of_segments(part._segments, rate)
        for part in parts
    ]
    if first._origin.format in _DATED_FORMATS and len(parts) > 1:
        clocks = [*_on_first_date([as_stated(clock) for clock in clocks])]
    lines = []
    offset = 0
    for part in parts:
        lines += [each.within(0, part.n_samples).shifted(offset) for each in part._origin.lines]
        offset += part.n_samples
    is_single = len(parts) == 1
    origin = first._origin._replace(
        lines=tuple(lines),
        part=first._origin.part if is_single else None,
        possible_date=first._origin.possible_date if is_single else None,
        warnings=tuple(message for part in parts for message in part._origin.warnings),
    )
    joined = Recording(
        [segment for part in parts for segment in part._segments],
        rate,
        first.channel_positions,
        first.channel_groups,
        first.microvolts,
        origin,
        clock=clocks[0] if is_single else join_clocks(clocks),
    )
    if is_single:
        joined._lines = first._lines
        joined._edges = first._edges
    return joined


def _on_first_date(clocks: list[Clock]) -> list[Clock]:
    """Return clocks that each count from their own date, so that all count from the first one's.

    If that would not put them in order, or some have no date, they lose their dates, and will
    follow straight on from one another.
    """
    dates = [clock.date for clock in clocks]
    if len(set(dates)) == 1:
        return clocks
    undated = [replace(clock, date=None) for clock in clocks]
    known = [date for date in dates if date is not None]
    if len(known) < len(dates) or len({date.tzinfo is None for date in known}) > 1:
        return undated
    moved = []
    changes: list[tuple[float, float]] = []  # of summer time, in all the clocks so far
    previous_end_s = -np.inf
    for number, (clock, date) in enumerate(zip(clocks, known, strict=True), 1):
        local_shift_s = changes[-1][1] if changes else 0.0
        delay_s = (date - known[0]).total_seconds() - local_shift_s
        if clock.seconds[0] + delay_s < previous_end_s - _MAX_DATE_ERROR_S:
            warn(
                f"part {number} of the recording starts before part {number - 1} ends, so the "
                "result has no dates; to get them, give the parts in order of time"
            )
            return undated
        changes += [(at + delay_s, shift + local_shift_s) for at, shift in clock.clock_changes]
        moved.append(replace(clock, seconds=clock.seconds + delay_s))
        previous_end_s = float(moved[-1].seconds_at(clock.n_samples - 1))
    return [replace(clock, date=known[0], clock_changes=tuple(changes)) for clock in moved]


def without_overlaps(parts: Sequence[Recording]) -> list[Recording]:
    """Drop from each part the first samples, if the part before it holds them too.

    SpikeGLX adds a margin on both sides of each triggered file, so neighbouring files may overlap.
    """
    kept = [parts[0]]
    previous = parts[0]
    for part in parts[1:]:
        n_repeated = _count_repeated_samples(previous, part)
        if n_repeated == 0:
            kept.append(part)
        elif n_repeated < part.n_samples:
            kept.append(part._part(n_repeated, part.n_samples, list(range(part.n_channels))))
        else:
            continue
        previous = part
    return kept


def cut_to_clock(recording: Recording, wanted: Clock, columns: list[int]) -> Recording | None:
    """Return the samples that were taken at the times that each segment of `wanted` states.

    Segments may overlap, and then share samples. Return None if the recording lacks any of them.
    """
    clock = as_stated(recording._unread_clock)
    rate = recording.sampling_rate
    stops = np.append(clock.segment_starts[1:], [clock.n_samples])
    lengths = np.diff(wanted.segment_starts, append=wanted.n_samples)
    parts: list[Recording] = []
    covered = 0
    for start_s, length in zip(wanted.start_times_s, lengths.tolist(), strict=True):
        firsts = clock.segment_starts + np.rint((start_s - clock.start_times_s) * rate).astype(int)
        # A clock that was restarted states a time twice, so each part must reach past the last.
        fits = (firsts >= clock.segment_starts) & (firsts < stops) & (firsts + length > covered)
        fits &= np.isin(firsts + length, stops) | (len(parts) + 1 == len(lengths))
        fits &= firsts + length <= clock.n_samples
        if not fits.any():
            return None
        first = int(firsts[fits][0])
        covered = first + length
        part = recording._part(first, covered, columns)
        geometry = part.channel_positions, part.channel_groups, part.microvolts
        parts.append(Recording([part], rate, *geometry, part._origin))  # as a single segment
    return join(parts, rate)


def _count_repeated_samples(earlier: Recording, later: Recording) -> int:
    """Return how many of the later part's first samples are the earlier part's last ones.

    The clocks alone cannot tell an overlap from a restart of the acquisition, but the samples can.
    """
    if earlier._origin.run is None or earlier._origin.run != later._origin.run:
        return 0
    delay_s = later.start_times_s[0] - earlier.start_times_s[-1]
    first = int(earlier.segment_starts[-1]) + round(delay_s * later.sampling_rate)
    if delay_s < 0 or first >= earlier.n_samples:
        return 0
    n_compared = min(_COMPARED_SAMPLES, earlier.n_samples - first, later.n_samples)
    samples = later.read(0, n_compared)
    if not np.array_equal(earlier.read(first, first + n_compared), samples):
        return 0
    # Files that state no first sample all start at 0, and may well start with a constant.
    is_unstated = delay_s == 0 and later.start_times_s[0] == 0
    return 0 if is_unstated else earlier.n_samples - first


def _check_alike(parts: Sequence[Recording]) -> None:
    """Refuse parts whose columns are not the same sites, and warn of different streams."""
    widths = [segment.shape[1] for part in parts for segment in part._segments]
    if len(set(widths)) > 1:
        counts = ", ".join(map(str, widths))
        raise ValueError(f"the segments have {counts} channels; join only files of one probe")
    for attribute in ("channel_positions", "channel_groups"):
        maps = [(k, getattr(part, attribute)) for k, part in enumerate(parts, 1)]
        stated = [(k, values) for k, values in maps if values is not None]
        for k, values in stated[1:]:
            if not np.array_equal(stated[0][1], values, equal_nan=values.dtype.kind == "f"):
                raise ValueError(
                    f"parts {stated[0][0]} and {k} of the recording have different site maps, so "
                    "their channels are not the same sites; open them one at a time"
                )
    streams = dict.fromkeys(p._origin.stream for p in parts if p._origin.stream is not None)
    if len(streams) > 1:
        warn(
            f"the segments are of the streams {', '.join(streams)}; join only those that one probe "
            "recorded at different times"
        )
