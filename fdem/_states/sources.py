"""What `find_states` reads: any recording, and also a table with a column of times."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import positive_number
from .._io.opening import as_recording
from .._io.recording import UNSTATED, Origin, Recording
from .._io.segments import ArraySegment
from .._tables.signals import read_signals

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_PAUSE = 2.5  # steps. A clock that jitters, or is rounded, stays under it


def as_signals(
    source: Any, sampling_rate: float | None, usual_rate: float | None = None, **options: Any
) -> Recording:
    """`options` are those of `open_recording`."""
    if sampling_rate is not None:
        sampling_rate = positive_number("sampling_rate", sampling_rate)
    is_list = isinstance(source, list | tuple)
    parts = source if is_list else [source]
    if not options.get("dtype") and parts and all(map(_is_table, parts)):
        source = [_of_table(Path(part), sampling_rate) for part in parts]
        # Rates that are measured differ in their last digits.
        for other in source[1:]:
            if abs(other.sampling_rate - source[0].sampling_rate) < 1e-3 * other.sampling_rate:
                other.sampling_rate = source[0].sampling_rate
    return as_recording(source, sampling_rate, usual_rate=usual_rate, **options)


def _is_table(part: Any) -> bool:
    return isinstance(part, str | os.PathLike) and Path(part).suffix.lower() in _TABLE_SUFFIXES


def _of_table(path: Path, sampling_rate: float | None) -> Recording:
    """A row is a sample, and a pause in the times starts a segment."""
    names, values, seconds = read_signals(path)
    rate, pauses = UNSTATED, np.empty(0, int)
    if seconds is not None and len(steps := np.diff(seconds)):
        pauses = np.flatnonzero(steps > _PAUSE * np.median(steps[steps > 0]))
        rate = float(f"{1 / np.delete(steps, pauses).mean():.6g}")
    segments = [ArraySegment(part) for part in np.split(values, pauses + 1)]
    return Recording(segments, sampling_rate or rate, origin=Origin("table", channel_names=names))
