"""From a checked job to a result, by either method."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import listing, one_of, random_generator
from .._io.recording import Recording
from .._threads import Threads, single_threaded_blas
from . import paper
from .auto import method as auto
from .cleaning.survey import NothingToDetect, Survey, survey
from .findings import Findings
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
    channel_positions: ArrayLike | None = None,
    band_hz: tuple[float, float] | None = None,
    tolerance: ArrayLike | None = None,
    exclude_channels: ArrayLike = (),
    random_state: Any = 0,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Spikes, or with `sort` a Sorting."""
    stages = METHODS[one_of("method", method, METHODS)]
    rate, n_channels = recording.sampling_rate, recording.n_channels
    job = Job(
        recording,
        checked_positions(channel_positions, n_channels),
        checked_band(band_hz, stages.default_band(rate), rate),
        checked_tolerance(tolerance, n_channels),
        checked_exclusions(exclude_channels, n_channels),
        random_generator(random_state),
        Threads(n_threads),
        progress,
    )
    if tolerance is not None and method != "paper":
        raise ValueError("tolerance belongs to the paper's method; choose that, or leave it out")
    window = round(stages.WINDOW_MS * rate / 1000)
    looked, found, templates = None, Findings(), np.empty((0, window, 0))
    with job.threads, single_threaded_blas():
        try:
            if recording.n_samples < window:
                raise NothingToDetect(_too_short(recording, window))
            looked = survey(job)
        except NothingToDetect as reason:
            job.notes.append(f"No spikes: {reason}.")
        else:
            if sort:
                found, templates = stages.sort(job, looked)
            else:
                found = stages.detect(job, looked)

    result = _result(job, looked, found, templates if sort else None)
    for note in result.notes:
        warnings.warn(note, stacklevel=3)
    return result


def _too_short(recording: Recording, window: int) -> str:
    hint = "; if time runs across, transpose it" if recording.n_channels > window else ""
    return f"the recording's {recording.n_samples} samples are fewer than a spike's {window}{hint}"


def _result(job: Job, looked: Survey | None, found: Findings, templates: NDArray | None) -> Spikes:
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
        "notes": tuple(_notes(job, found, sorted_=templates is not None)),
    }
    if templates is None:
        return Spikes(**common)
    whole = np.zeros((*templates.shape[:2], recording.n_channels), np.float32)
    whole[:, :, good] = templates
    heights = np.abs(whole).max(axis=1)
    heights[:, good] /= looked.noise if looked else 1
    units = unit_table(
        found.times, found.labels, heights, recording.n_samples, recording.sampling_rate
    )
    return Sorting(**common, labels=found.labels, templates=whole, units=units)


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
