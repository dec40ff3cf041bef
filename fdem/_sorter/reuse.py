"""Sorting a further recording with what an earlier sorting learned."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._blas import single_threaded_blas
from .._checks import listing, random_generator
from .._io.opening import as_recording
from .._threads import Threads
from .job import Job, Progress
from .preprocessing.bandpass import Bandpass
from .preprocessing.survey import NothingToDetect, Survey, survey
from .preprocessing.traces import Traces
from .results.assembly import assemble
from .results.spikes import SortedSpikes
from .run import METHODS


def rerun(
    earlier: SortedSpikes,
    source: Any,
    sampling_rate: float | None,
    n_threads: int | None,
    executor: Any,
    progress: Progress | None = None,
) -> SortedSpikes:
    if len(earlier.units) == 0:
        raise ValueError("this sorting has no units to look for; sort the new recording afresh")
    recording = as_recording(source, sampling_rate, usual_rate=earlier.sampling_rate)
    rate, n_channels = earlier.sampling_rate, earlier._n_channels
    if recording.n_channels != n_channels or abs(recording.sampling_rate / rate - 1) > 1e-3:
        raise ValueError(
            f"the units were learned on {n_channels} channels at {rate:g} Hz, and this recording "
            f"has {recording.n_channels} at {recording.sampling_rate:g}; sort it afresh"
        )
    learned = earlier._learned
    low, high = earlier.parameters["band_hz"]
    job = Job(
        recording=recording,
        band_hz=(low, high),
        excluded=dict(earlier.excluded_channels),
        rng=random_generator(0),
        threads=Threads(n_threads),
        executor=executor,
        progress=progress,
    )
    # Designed for the earlier rate, which a calibrated one may differ from in its last digits.
    traces = Traces.from_arrays(recording, Bandpass.design(low, high, rate), learned)
    surveyed = Survey(traces, learned["noise"], [])
    with job.threads, single_threaded_blas():
        job.notes += _changes(job, surveyed)
        found = METHODS[earlier.parameters["method"]].resort(job, surveyed, learned)
    return assemble(job, surveyed, found, earlier.parameters, (earlier._waveforms, learned))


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
