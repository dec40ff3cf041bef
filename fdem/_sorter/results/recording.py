"""A sorting's recording: finding it again, checking that it is the same, and its clock."""

import copy
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import listing
from ..._io.clock import Clock
from ..._io.joining import cut_to_clock
from ..._io.opening import as_recording, open_recording
from ..._io.probes import in_micrometres
from ..._io.recording import Recording
from ..._notes import collect_warnings, warn
from ..._types import Source
from ..core.chunks import Chunk
from .spikes import SortedSpikes, Spikes, given_positions, on_a_plane, traces_of

_SAME_SITE_UM = 1.0  # files round positions differently, and no probe has sites this close
# On seven real and simulated recordings, the filtered traces had a median of 0.95 to 1.25 times the
# saved amplitudes. Other samples gave under 0.1.
_N_CHECKED_SPIKES = 32
_MAX_AMPLITUDE_FACTOR = 3.0

_PAUSE_S = 0.1  # a shorter blank is an artefact within the recording, and no pause in it


def recording_of(sorting: SortedSpikes, given: Source | None) -> Recording | None:
    """Return the recording that was sorted, with its selection and clock; None if it is not found.

    A `given` one that is another recording is refused. Without one, this takes the array that the
    sorting still holds, or looks for its files. Any that have changed are left, with a warning.
    """
    if given is not None:
        return _checked(sorting, _open_given(sorting, given))
    source = sorting._source
    if source.recording is not None:
        if source.has_samples_of(source.recording):
            return source.recording
        warn("the samples that were sorted have been changed since, so they are not used")
        return None
    if source.opened_with is None:
        return None
    at_saved_path = _try_to_open(source.opened_with)
    if at_saved_path is not None and (recording := _as_sorted(sorting, at_saved_path)):
        return recording
    for paths in source.other_places():
        elsewhere = _try_to_open(source.opened_with | {"path": paths})
        if elsewhere is not None and (recording := _as_sorted(sorting, elsewhere)):
            return recording
    if at_saved_path is not None:
        names = listing([os.fspath(path) for path in source.opened_with["path"]])
        warn(f"{names} no longer holds the recording that was sorted, so it is not used")
    return None


def needed_recording(sorting: SortedSpikes, given: Source | None, purpose: str) -> Recording:
    """Return the recording that was sorted, or refuse `purpose` for the lack of it."""
    if (recording := recording_of(sorting, given)) is None:
        raise ValueError(
            f"{purpose} needs the recording that was sorted, which is not at hand; give it as "
            "source"
        )
    return recording


def events_of(sorting: SortedSpikes, recording: Recording | None = None) -> dict[str, NDArray]:
    """Return the sorting's events. They are read from its recording once, and then kept."""
    if sorting._events is None and sorting._source.has_lines:
        recording = recording or recording_of(sorting, None)
        if recording is None:
            warn(
                "the recording that was sorted is not at hand, and its events were not saved; read "
                "them with open_recording(...).events()"
            )
            return {}
        vars(sorting)["_events"] = recording.events()
    return sorting._events or {}


def clock_of(result: Spikes, recording: Recording | None) -> Clock:
    """Return the clock of a result, given what `recording_of` found."""
    if result._source.needs_timestamps:
        if recording is not None and recording._origin.nwb is not None:
            return recording._clock
        warn(
            "the NWB file that was sorted is not at hand, and its timestamps were not saved, so "
            "times leave out any pauses in it; give it as source"
        )
    return Clock.from_json(result._source.clock)


def check_same_sites(sorting: SortedSpikes, recording: Recording) -> None:
    """Refuse a further recording whose header puts its sites elsewhere than the sorting's were.

    It may agree with the positions that were used, or with a header that those had replaced.
    """
    stated = _sites(recording.channel_positions)
    used = _sites(given_positions(sorting))
    if stated is None or used is None:
        return
    moved = _moved_channels(used, stated)
    if not len(moved):
        return
    earlier_header = _sites(_earlier_header(sorting))
    if earlier_header is not None and not len(_moved_channels(earlier_header, stated)):
        return
    is_same_site = np.abs(used[:, None] - stated).max(axis=2) < _SAME_SITE_UM
    order = is_same_site.argmax(axis=1)
    remedy = "sort it afresh"
    if is_same_site.any(axis=1).all() and len(set(order)) == len(order):
        remedy = f"put the same sites in the same order, with select(channels={order.tolist()})"
    now, before = (f"({x:g}, {y:g})" for x, y in (stated[moved[0]], used[moved[0]]))
    raise ValueError(
        f"this recording has {len(moved)} of its channels at other sites than the units were "
        f"learned on: channel {moved[0]} is at {now} um, and was at {before}; {remedy}"
    )


def _sites(positions: NDArray | list | None) -> NDArray | None:
    """Return positions as (n_channels, 2) in micrometres, or None if no channel has one."""
    if positions is None:
        return None
    places = np.array(positions, float)
    if np.isnan(places).all():
        return None
    with collect_warnings():  # of the unit, which the sort has reported
        return on_a_plane(in_micrometres(places))


def _moved_channels(before: NDArray, after: NDArray) -> NDArray:
    """Return the channels that have a position in both, and not the same one."""
    return np.flatnonzero(np.abs(after - before).max(axis=1) >= _SAME_SITE_UM)


def _earlier_header(sorting: SortedSpikes) -> NDArray | list | None:
    """Return the positions that the sorted recording stated: as saved, or else from its files."""
    if sorting._source.header_positions is not None:
        return sorting._source.header_positions
    with collect_warnings():
        recording = recording_of(sorting, None)
    return None if recording is None else recording.channel_positions


def _try_to_open(arguments: dict[str, Any]) -> Recording | None:
    """Open a recording without repeating its warnings; return None if that fails."""
    try:
        with collect_warnings():
            return open_recording(**arguments)
    except (OSError, ValueError, ImportError):
        return None


def _open_given(sorting: SortedSpikes, given: Source) -> Recording:
    """Open the user's source. Files are read as the sorted ones were, or as a copy of those."""
    paths = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return as_recording(given, None, default_rate=sorting.sampling_rate)
    with_header = {"sampling_rate": sorting.sampling_rate}
    # A result that did not save its type was most likely of int16. The samples are checked.
    flat = {"n_channels": sorting._n_channels, "dtype": sorting._source.dtype or "int16"}
    mismatches = []
    for arguments in (sorting._source.opened_with or with_header, with_header, with_header | flat):
        if (recording := _try_to_open(arguments | {"path": paths})) is not None:
            if _as_sorted(sorting, recording) is not None:
                return recording
            mismatches.append(recording)
    if mismatches:
        return mismatches[0]
    return as_recording(given, None, default_rate=sorting.sampling_rate)


def _checked(sorting: SortedSpikes, given: Recording) -> Recording:
    """Return what was sorted of a recording that the user gave, or say how it differs."""
    if recording := _as_sorted(sorting, given):
        return recording
    if any(_has_layout(sorting, reading) for reading in _readings(sorting, given)):
        raise ValueError(
            "the source has other samples than the recording that was sorted; give that one, "
            "unfiltered and unscaled as it was then"
        )
    raise ValueError(
        f"the source has shape {given.shape} in {len(given.segment_starts)} segments, and the "
        f"sorting's had {sorting.n_samples, sorting._n_channels} in "
        f"{len(sorting.segment_starts)}; give the recording that was sorted"
    )


def _as_sorted(sorting: SortedSpikes, recording: Recording) -> Recording | None:
    """Return the part of a recording that was sorted, on the saved clock; None if it has none."""
    for reading in _readings(sorting, recording):
        if _has_layout(sorting, reading) and sorting._source.has_samples_of(reading):
            timed = _on_saved_clock(sorting, reading)
            if sorting._source.checksums or _has_spikes_of(sorting, timed):
                return timed
    return None


def _has_spikes_of(sorting: SortedSpikes, recording: Recording) -> bool:
    """Return whether the filtered recording has the saved amplitudes at some of the spikes.

    This identifies the recording of a result that was saved without checksums.
    """
    if len(sorting) == 0 or not np.array_equal(recording.segment_starts, sorting.segment_starts):
        return True  # there is nothing to compare, or the saved gains of the segments do not apply
    traces = traces_of(sorting, recording)
    ratios = []
    for spike in np.unique(np.linspace(0, len(sorting) - 1, _N_CHECKED_SPIKES).astype(int)):
        piece = traces.read(Chunk.at(recording, sorting.times[spike]))
        row = np.searchsorted(traces.channels, sorting.channels[spike])
        ratios.append(0 if piece is None else piece.values[row, 0] / sorting.amplitudes[spike])
    return bool(1 / _MAX_AMPLITUDE_FACTOR < np.median(ratios) < _MAX_AMPLITUDE_FACTOR)


def _readings(sorting: SortedSpikes, recording: Recording) -> list[Recording]:
    """Return the ways in which a recording may hold what was sorted, the likeliest first."""
    readings = _selections(sorting, recording) + _as_read_before(sorting, recording)
    if sorting._source.is_in_former_order:
        return _selections(sorting, recording._in_former_order()) + readings
    return readings


def in_learned_order(sorting: SortedSpikes, recording: Recording) -> Recording:
    """Return a further recording with its channels ordered as they were for the sorting.

    If the user chose that order, by selecting channels, then it is theirs to choose again.
    """
    source = sorting._source
    is_selected = source.part and list(source.part["channels"]) != list(range(sorting._n_channels))
    if source.is_in_former_order and not is_selected:
        return recording._in_former_order()
    return recording


def _as_read_before(sorting: SortedSpikes, recording: Recording) -> list[Recording]:
    """Return the samples at the sorting's stated times, if releases differ in reading the format.

    Up to 0.3, overlapping SpikeGLX files were each read whole, and an MCS file's first recording
    was read alone.
    """
    source = sorting._source
    if source.format not in ("spikeglx", "mcsh5") or recording._origin.format != source.format:
        return []
    columns = list(source.part["channels"] if source.part else range(recording.n_channels))
    if max(columns) >= recording.n_channels:
        return []
    reading = cut_to_clock(recording, Clock.from_json(source.clock), columns)
    return [] if reading is None else [reading]


def _selections(sorting: SortedSpikes, recording: Recording) -> list[Recording]:
    """Return the ways to take a recording: as the whole to select from, or as the selection."""
    part = sorting._source.part
    if not part or part["stop"] > recording.n_samples:
        return [recording]
    if max(part["channels"]) >= recording.n_channels:
        return [recording]
    selection = recording._part(part["start"], part["stop"], part["channels"])
    return [recording, selection] if recording._origin.part else [selection, recording]


def _has_layout(sorting: SortedSpikes, recording: Recording) -> bool:
    """Return whether a recording has the sorting's shape and segments.

    The segments of an acquisition system's own files may differ, as releases differ in where they
    see its clock jump.
    """
    if recording.shape != (sorting.n_samples, sorting._n_channels):
        return False
    stream = recording._origin.stream
    is_same_stream = stream is not None and stream == sorting._source.stream
    return is_same_stream or recording.segment_starts.tolist() == sorting.segment_starts.tolist()


def _on_saved_clock(sorting: SortedSpikes, recording: Recording) -> Recording:
    """Return the recording with the sorting's rate and clock, which a plain copy of it lacks."""
    timed = copy.copy(recording)
    timed.sampling_rate = sorting.sampling_rate
    has_same_segments = np.array_equal(recording.segment_starts, sorting.segment_starts)
    if has_same_segments and not sorting._source.needs_timestamps:
        timed._stated_clock = Clock.from_json(sorting._source.clock)
    return timed


def observed_intervals(result: Spikes, clock: Clock) -> NDArray:
    """Return the (n, 2) intervals, in seconds, in which spikes could have been found.

    They leave out the recording's pauses, and long blanked gaps that hold no spike.
    """
    lengths = np.diff(result.blanked)[:, 0]
    blanks = result.blanked[lengths >= _PAUSE_S * result.sampling_rate]
    n_spikes = np.diff(np.searchsorted(result.times, blanks))[:, 0]
    return clock.observed(blanks[n_spikes == 0])
