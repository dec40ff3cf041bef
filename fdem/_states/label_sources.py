"""Reading labels from each of the forms that they come in, by that form's own standard."""

import os
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .._io.vendors import edf
from .._labelled import library_of
from .._notes import Note
from .._tables.cells import is_number
from .._tables.options import TableOptions
from .._tables.stretches import (
    Stretches,
    TimeBase,
    Timing,
    label_text,
    read_stretches,
    stretches_of_frame,
)
from .durations import DAY, format_duration
from .labels import Labels

# The lengths that scorers and loggers give an epoch, in seconds.
_COMMON_EPOCHS_S = (1, 2, 4, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 86_400)
# A hypnogram has epochs of one of these lengths, and may cover from this fraction of its recording.
_SCORING_EPOCHS_S = (20, 30)
_MIN_SCORED_FRACTION = 0.75
_FORMS = (
    "labels must be rows of (start_s, stop_s, name), a name for each epoch, a DataFrame, a file, "
    "or mne.Annotations"
)
_EDF_START = slice(168, 184)  # the header's bytes with the date and time, as dd.mm.yyhh.mm.ss
_EDF_WITHHELD_DATE = "01.01.85"


def read_labels(
    labels: Any,
    recording: Recording,
    source: Any = None,
    options: TableOptions | None = None,
    epoch_s: float | None = None,
) -> Labels:
    """Place the user's labels on a recording, which was opened from `source`.

    `options` read a table, and `epoch_s` is the length of epochs that come without times.
    """
    stretches = _as_stretches(labels, recording, source, options or TableOptions())
    notes: tuple[Note, ...] = ()
    if stretches.base is TimeBase.EPOCHS:
        stretches, note = _timed_epochs(stretches, recording, epoch_s)
        notes = (note,)
    is_named = np.array([name is not None for name in stretches.names], bool)
    _check_times(stretches, is_named)
    seconds = stretches.times[is_named]
    clock = recording._clock
    if stretches.base is TimeBase.SIGNAL:
        samples = seconds * recording.sampling_rate
    elif stretches.base is TimeBase.FIRST_SAMPLE:
        samples = clock.samples_at(seconds + clock.seconds[0])
    else:
        samples = clock.samples_at(clock.from_local(seconds))
    spans = np.rint(samples.clip(0, recording.n_samples)).astype(np.int64)
    names = [name for name in stretches.names if name is not None]
    placed = Labels.of(spans, names, recording.n_samples / recording.sampling_rate)
    return placed._replace(notes=notes + placed.notes)


def _as_stretches(
    labels: Any, recording: Recording, source: Any, options: TableOptions
) -> Stretches:
    """Read labels in any of their forms, with their times as that form states them."""
    date = recording._clock.date
    timing = Timing(
        date or recording._origin.possible_date, recording.sampling_rate, options.date_order
    )
    if hasattr(labels, "onset") and hasattr(labels, "description"):
        is_held_by_source = labels is getattr(source, "annotations", None)
        return _of_mne(labels, date, is_held_by_source=is_held_by_source)
    if not isinstance(labels, str | os.PathLike):
        frame = _as_frame(labels)
        return _of_sequence(labels, timing) if frame is None else stretches_of_frame(frame, timing)
    path = Path(labels)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file of labels {path}; check the path")
    if path.suffix.lower() in edf.SUFFIXES:
        seconds, names = edf.annotations(path)
        return Stretches(seconds + _edf_delay(path, recording, source), [*names], TimeBase.CLOCK)
    return read_stretches(path, options, timing)


def _as_frame(labels: Any) -> Any:
    """Return a DataFrame, a dict of columns or a Series over time as a frame, and else None."""
    if hasattr(labels, "columns"):
        return labels
    if isinstance(labels, Mapping):
        if any(np.ndim(column) != 1 for column in labels.values()):
            raise ValueError(_FORMS)
        return _data_frame(labels)
    if library_of(labels) != "pandas" or not hasattr(labels, "index"):
        return None
    index = labels.index
    if hasattr(index, "left"):  # an index of intervals
        return _data_frame({"start": index.left, "stop": index.right, "name": labels.to_list()})
    if index.dtype.kind in "mMf":  # dates, durations or seconds, whereas integers number epochs
        return _data_frame({"start": index, "name": labels.to_list()})
    return None


def _data_frame(columns: Mapping) -> Any:
    """Return these columns as a pandas DataFrame."""
    import pandas as pd  # pandas is slow to import

    return pd.DataFrame(dict(columns))


def _check_times(stretches: Stretches, is_named: NDArray) -> None:
    """Refuse a named stretch that lacks a time, or runs backwards."""
    starts, stops = stretches.times.T
    is_wrong = is_named & (~np.isfinite(stretches.times).all(axis=1) | (stops < starts))
    if is_wrong.any():
        row = is_wrong.argmax()
        fault = f"runs from {starts[row]:g} to {stops[row]:g} s"
        if not np.isfinite(stretches.times[row]).all():
            fault = "has a time that is empty or no number"
        raise ValueError(
            f"label {row + 1}, {stretches.names[row]!r}, {fault}; give a start, and then a later "
            "stop"
        )


def _of_sequence(labels: Any, timing: Timing) -> Stretches:
    """Read rows of (start, stop, name) in seconds, dates or durations; or a name for each epoch."""
    if isinstance(labels, np.ndarray) and labels.shape[1:] == (1,):
        labels = labels[:, 0]
    try:
        items = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
        if items and all(item is None or np.ndim(item) == 0 for item in items[:3]):
            return Stretches.of_epochs(np.arange(len(items)), items)
        starts, stops, names = zip(*items, strict=True)
    except (TypeError, ValueError):
        raise ValueError(_FORMS) from None
    is_text = isinstance(starts[0], str) and not is_number(starts[0])
    is_date = hasattr(starts[0], "isoformat") or isinstance(starts[0], np.datetime64)
    if is_text or is_date or isinstance(starts[0], timedelta | np.timedelta64):
        frame = _data_frame({"start": starts, "stop": stops, "name": names})
        return stretches_of_frame(frame, timing)
    try:
        seconds = np.array([starts, stops], float).T
    except (TypeError, ValueError):
        raise ValueError(_FORMS) from None
    texts = [None if label_text(name) is None else str(name) for name in names]
    return Stretches(seconds, texts, TimeBase.SIGNAL)


def _of_mne(annotations: Any, date: datetime | None, *, is_held_by_source: bool) -> Stretches:
    """Read MNE's annotations. Without a date, those of a Raw count from before it was cropped."""
    seconds = np.column_stack([annotations.onset, annotations.onset + annotations.duration])
    base = TimeBase.CLOCK if is_held_by_source else TimeBase.FIRST_SAMPLE
    if annotations.orig_time is not None and date is not None:
        delay = annotations.orig_time.replace(tzinfo=None) - date.replace(tzinfo=None)
        seconds += delay.total_seconds()
        base = TimeBase.CLOCK
    return Stretches(seconds, [str(name) for name in annotations.description], base)


class _EdfStart(NamedTuple):
    """When an EDF file starts, by its header."""

    moment: datetime
    has_date: bool  # if not, only its time of day means anything


def _edf_start(path: Path) -> _EdfStart | None:
    """Return when an EDF file starts, unless its header leaves that blank."""
    with open(path, "rb") as file:
        text = file.read(_EDF_START.stop)[_EDF_START].decode("latin-1")
    try:
        moment = datetime.strptime(text, "%d.%m.%y%H.%M.%S")
    except ValueError:
        return None
    if text == _EDF_WITHHELD_DATE + "00.00.00":
        return None
    if moment.year < 1985:  # EDF's two-digit years run from 1985
        moment = moment.replace(year=moment.year + 100)
    return _EdfStart(moment, not text.startswith(_EDF_WITHHELD_DATE))


def _edf_delay(path: Path, recording: Recording, source: Any) -> float:
    """Return the time on the recording's clock at which an EDF+ file of annotations starts."""
    start = _edf_start(path)
    date = recording._clock.date
    signal_start = None if date is None else _EdfStart(date.replace(tzinfo=None), True)
    if signal_start is None:  # an EDF whose date is withheld still states its time of day
        paths = (recording._origin.opened_with or {}).get("path", source)
        first = paths[0] if isinstance(paths, list | tuple) else paths
        if isinstance(first, str | os.PathLike) and Path(first).suffix.lower() in edf.SUFFIXES:
            signal_start = _edf_start(Path(first))
    if start is None or signal_start is None:
        return 0.0
    delay = (start.moment - signal_start.moment).total_seconds()
    if start.has_date and signal_start.has_date:
        return delay
    return (delay + DAY / 2) % DAY - DAY / 2


def _timed_epochs(
    epochs: Stretches, recording: Recording, epoch_s: float | None
) -> tuple[Stretches, Note]:
    """Give numbered epochs their times. Their length is given, or follows from their number."""
    n_epochs = int(epochs.times.max(initial=0))
    if epoch_s is None:
        epoch_s = _epoch_length(n_epochs, recording)
    note = Note(
        "labels_by_epoch", f"Each label is taken for an epoch of {format_duration(epoch_s)}."
    )
    return Stretches(epochs.times * epoch_s, epochs.names, TimeBase.SIGNAL), note


def _epoch_length(n_epochs: int, recording: Recording) -> float:
    """Return the seconds in each of this many epochs, if they plainly cover the recording."""
    duration = recording.n_samples / recording.sampling_rate
    if n_epochs == recording.n_samples:
        return 1 / recording.sampling_rate
    lengths = [s for s in _COMMON_EPOCHS_S if abs(duration / s - n_epochs) < 1]
    if len(lengths) == 1:
        return lengths[0]
    # A hypnogram that stops early may divide the recording by chance.
    fractions = n_epochs * np.array(_SCORING_EPOCHS_S) / duration
    may_stop_early = ((fractions >= _MIN_SCORED_FRACTION) & (fractions < 1)).any()
    if n_epochs and recording.n_samples % n_epochs == 0 and not may_stop_early:
        return duration / n_epochs
    raise ValueError(
        f"the {n_epochs} labels have no times, and the length of their epochs does not follow from "
        f"the recording's {format_duration(duration)}; give each a start, or the command --epoch"
    )
