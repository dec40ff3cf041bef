"""From a checked job to a result, by either method."""

import contextlib
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import __version__
from .._checks import listing, one_of, random_generator
from .._integrations.dask import Cluster
from .._io.opening import as_recording
from .._io.probes import read_probe
from .._io.recording import Recording
from .._io.segments import raw_files
from .._threads import Threads, single_threaded_blas
from . import paper
from .auto import method as auto
from .cleaning.bandpass import Bandpass
from .cleaning.survey import NothingToDetect, Survey, survey
from .cleaning.traces import Traces
from .findings import Findings, Learned
from .job import (
    BY_REQUEST,
    Job,
    Progress,
    checked_band,
    checked_exclusions,
    checked_positions,
    checked_tolerance,
)
from .quality import unit_table
from .results import Sorting, Spikes

METHODS = {"auto": auto, "paper": paper}


def run(
    recording: Recording,
    *,
    sort: bool,
    method: str = "auto",
    channel_positions: ArrayLike | str | os.PathLike | None = None,
    band_hz: tuple[float, float] | None = None,
    tolerance: ArrayLike | None = None,
    exclude_channels: ArrayLike = (),
    random_state: Any = 0,
    n_threads: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Any:
    """Spikes, or with `sort` a Sorting."""
    stages = METHODS[one_of("method", method, METHODS)]
    rate, n_channels = recording.sampling_rate, recording.n_channels
    excluded, threads = checked_exclusions(exclude_channels, n_channels), Threads(n_threads)
    job = Job(
        recording,
        *_geometry(recording, channel_positions, excluded),
        checked_band(band_hz, stages.default_band(rate), rate),
        checked_tolerance(tolerance, n_channels),
        excluded,
        random_generator(random_state),
        threads,
        threads if executor is None else Cluster(executor),
        progress,
    )
    parameters = {
        "fdem_version": __version__,
        "method": method,
        "band_hz": list(job.band_hz),
        "tolerance": np.asarray(tolerance).tolist(),
        "exclude_channels": np.ravel(exclude_channels).tolist(),
        "random_state": int(random_state) if isinstance(random_state, int | np.integer) else None,
        "channel_positions": _as_lists(job.positions),
    }
    if tolerance is not None and method != "paper":
        raise ValueError("tolerance belongs to the paper's method; choose that, or leave it out")
    window = round(stages.WINDOW_MS * rate / 1000)
    looked, found, templates, learned = None, Findings(), np.empty((0, window, 0)), {}
    with job.threads, single_threaded_blas():
        try:
            if recording.n_samples < window:
                raise NothingToDetect(_too_short(recording, window))
            looked = survey(job)
        except NothingToDetect as reason:
            job.notes.append(f"No spikes: {reason}.")
        else:
            if sort:
                found, templates, learned = stages.sort(job, looked)
            else:
                found = stages.detect(job, looked)
    return _result(job, looked, found, parameters, (templates, learned) if sort else None)


def rerun(
    earlier: Sorting,
    source: Any,
    sampling_rate: float | None,
    n_threads: int | None,
    executor: Any,
    progress: Progress | None = None,
) -> Sorting:
    """Sort a recording with what an earlier sorting learned."""
    if len(earlier.units) == 0:
        raise ValueError("this sorting has no units to look for; sort the new recording afresh")
    recording = as_recording(source, sampling_rate, usual_rate=earlier.sampling_rate)
    rate, n_channels = earlier.sampling_rate, earlier.templates.shape[2]
    if recording.n_channels != n_channels or abs(recording.sampling_rate / rate - 1) > 1e-3:
        raise ValueError(
            f"the units were learned on {n_channels} channels at {rate:g} Hz, and this recording "
            f"has {recording.n_channels} at {recording.sampling_rate:g}; sort it afresh"
        )
    learned, (low, high), threads = (
        earlier._learned,
        earlier.parameters["band_hz"],
        Threads(n_threads),
    )
    workers = threads if executor is None else Cluster(executor)
    excluded = dict(earlier.excluded_channels)
    job = Job(
        recording,
        None,
        None,
        (low, high),
        None,
        excluded,
        random_generator(0),
        threads,
        workers,
        progress,
    )
    # Designed for the earlier rate, which a calibrated one may differ from in its last digits.
    traces = Traces.from_arrays(recording, Bandpass.design(low, high, rate), learned)
    looked = Survey(traces, learned["noise"], [])
    with threads, single_threaded_blas():
        job.notes += _changes(job, looked)
        found = METHODS[earlier.parameters["method"]].resort(job, looked, learned)
    kept = earlier.templates[:, :, traces.channels], learned
    return _result(job, looked, found, earlier.parameters, kept)


def _changes(job: Job, before: Survey) -> list[str]:
    """Notes on channels whose noise is not what the sorter was made for."""
    ratios = np.zeros(job.recording.n_channels)
    with contextlib.suppress(NothingToDetect):
        now = survey(replace(job, excluded=dict(job.excluded)))
        ratios[now.traces.channels] = now.noise
    ratios = ratios[before.traces.channels] / before.noise
    changed = before.traces.channels[(ratios < 1 / 2) | (ratios > 2)]
    note = f"The noise of channel {listing(changed)} has changed over twofold; check the gain."
    return [note] * (len(changed) > 0)


def _geometry(
    recording: Recording, given: Any, excluded: dict[int, str]
) -> tuple[NDArray | None, NDArray | None]:
    """Positions and groups. Channels that a probe file does not place are added to `excluded`."""
    if not isinstance(given, str | os.PathLike):
        positions = recording.channel_positions if given is None else given
        return checked_positions(positions, recording.n_channels), recording.channel_groups
    positions, groups = read_probe(Path(given), recording.n_channels)
    for channel in np.flatnonzero(np.isnan(positions[:, 0])).tolist():
        excluded.setdefault(channel, "not on the probe")
    return positions, recording.channel_groups if groups is None else groups


def _as_lists(positions: NDArray | None) -> list | None:
    """With None for NaN, which JSON lacks."""
    if positions is None:
        return None
    return [[None if np.isnan(value) else value for value in row] for row in positions.tolist()]


def _too_short(recording: Recording, window: int) -> str:
    hint = "; if time runs across, transpose it" if recording.n_channels > window else ""
    return f"the recording's {recording.n_samples} samples are fewer than a spike's {window}{hint}"


def _result(
    job: Job,
    looked: Survey | None,
    found: Findings,
    parameters: dict[str, Any],
    sorted_into: tuple[NDArray, Learned] | None,
) -> Any:
    recording = job.recording
    good = looked.traces.channels if looked else np.empty(0, np.int64)
    common: dict[str, Any] = {
        "times": found.times,
        "channels": good[found.channels],
        "amplitudes": found.amplitudes,
        "sampling_rate": recording.sampling_rate,
        "n_samples": recording.n_samples,
        "segment_starts": recording.segment_starts,
        "excluded_channels": dict(sorted(job.excluded.items())),
        "blanked": found.blanked,
        "notes": tuple(_notes(job, found, sorted_=sorted_into is not None)),
        "parameters": parameters | {"raw_files": raw_files(recording._segments)},
    }
    for note in common["notes"]:
        warnings.warn(note, stacklevel=4)
    if sorted_into is None:
        return Spikes(**common)
    templates, learned = sorted_into
    if looked:
        learned = learned | looked.traces.to_arrays() | {"noise": looked.noise}
    whole = np.zeros((*templates.shape[:2], recording.n_channels), np.float32)
    whole[:, :, good] = templates
    heights, noise = np.abs(whole).max(axis=1), np.ones(recording.n_channels)
    noise[good] = looked.noise if looked else 1
    units = unit_table(
        found.times, found.labels, heights, noise, recording.n_samples, recording.sampling_rate
    )
    return Sorting(**common, labels=found.labels, templates=whole, units=units, _learned=learned)


def _notes(job: Job, found: Findings, *, sorted_: bool) -> list[str]:
    notes = []
    for reason in dict.fromkeys(job.excluded.values()):
        channels = sorted(c for c, why in job.excluded.items() if why == reason)
        if reason != BY_REQUEST:
            notes.append(f"Left out channel {listing(channels, 32)} ({reason}).")
    if len(found.blanked):
        seconds = np.diff(found.blanked).sum() / job.recording.sampling_rate
        notes.append(f"Blanked {seconds:.3f} s of gaps or artefacts in {len(found.blanked)} spans.")
    if not job.notes and len(found.times) == 0:
        notes.append("No spikes: nothing stands out from the noise.")
    elif not job.notes and sorted_ and found.labels.max() < 0:
        notes.append(f"No units: the {len(found.times)} events are too few or too like the noise.")
    return notes + job.notes
