"""From what a method found to the result that the user gets, with its notes."""

import warnings
from typing import Any

import numpy as np

from ..._checks import listing
from ..._io.segments import raw_files
from ..job import BY_REQUEST, Job
from ..metrics.quality import unit_table
from ..preprocessing.survey import Survey
from .spike_table import Outcome, SpikeTable, Waveforms
from .spikes import SortedSpikes, Spikes


def assemble(
    job: Job, surveyed: Survey | None, outcome: SpikeTable | Outcome, parameters: dict[str, Any]
) -> Any:
    """Spikes from a table alone, and SortedSpikes from a whole outcome."""
    found = outcome.spikes if isinstance(outcome, Outcome) else outcome
    recording = job.recording
    good = surveyed.traces.channels if surveyed else np.empty(0, np.int64)
    common: dict[str, Any] = {
        "times": found.times,
        "channels": good[found.channels],
        "amplitudes": found.amplitudes,
        "sampling_rate": recording.sampling_rate,
        "n_samples": recording.n_samples,
        "segment_starts": recording.segment_starts,
        "excluded_channels": dict(sorted(job.excluded.items())),
        "blanked": found.blanked,
        "notes": tuple(_notes(job, found, sorted_=isinstance(outcome, Outcome))),
        "parameters": parameters | {"raw_files": raw_files(recording._segments)},
    }
    for note in common["notes"]:
        warnings.warn(note, stacklevel=4)
    if not isinstance(outcome, Outcome):
        return Spikes(**common)
    (values, channels), learned = outcome.waveforms, outcome.learned
    noise = np.ones(recording.n_channels)
    if surveyed:
        learned = learned | surveyed.traces.to_arrays() | {"noise": surveyed.noise}
        noise[good] = surveyed.noise
    waveforms = Waveforms(values.astype(np.float32), channels.astype(np.int64))
    return SortedSpikes(
        **common,
        labels=found.labels,
        units=unit_table(
            found, waveforms, noise, recording.n_samples, recording.sampling_rate, outcome.fades
        ),
        motion=outcome.motion,
        _n_channels=recording.n_channels,
        _waveforms=waveforms,
        _learned=learned,
    )


def _notes(job: Job, found: SpikeTable, *, sorted_: bool) -> list[str]:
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
