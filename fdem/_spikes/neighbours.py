"""Which channels see the same spikes: from their positions, or learned from the data."""

import numpy as np
from numpy.typing import NDArray

from .chunks import Chunk
from .events import exceeding, peaks_among
from .job import Job
from .survey import Survey

_RADIUS_UM = 100.0
_CLEAR_PEAK = 5.0  # noise sd
_FAINTEST_ECHO = 0.75  # noise sd
_SIGNIFICANT = 4.0  # standard errors
_LEARNING_S = 20.0


def find_neighbours(job: Job, survey: Survey) -> NDArray:
    """(channels, channels), symmetric and true on the diagonal."""
    traces = survey.traces
    n_channels = len(traces.channels)
    if n_channels == 1:
        return np.ones((1, 1), bool)
    if job.positions is not None:
        positions = job.positions[traces.channels]
        return np.linalg.norm(positions[:, None] - positions, axis=-1) <= _RADIUS_UM

    def sum_echoes(chunk: Chunk) -> tuple[int, NDArray, NDArray] | None:
        if (piece := traces.read(chunk)) is None:
            return None
        clear = exceeding(np.abs(piece.values), _CLEAR_PEAK * survey.noise)
        rows, channels, _ = peaks_among(piece.values, clear, survey.noise, traces.samples(2.0))
        sums = np.zeros((n_channels, n_channels), np.float32)
        np.add.at(sums, channels, piece.values[rows] * np.sign(piece.values[rows, channels, None]))
        return chunk.length, np.bincount(channels, minlength=n_channels), sums

    n_samples, counts, sums = 0, np.zeros(n_channels), np.zeros((n_channels, n_channels))
    for found in job.sample(sum_echoes):
        n_samples, counts, sums = n_samples + found[0], counts + found[1], sums + found[2]
        if n_samples >= _LEARNING_S * traces.recording.sampling_rate:
            break
    # echo[a, b] is the mean of channel b at the peaks of channel a, in noise sd.
    counts = np.maximum(counts, 1)[:, None]
    echo = np.abs(sums) / counts / survey.noise
    heard = (echo > _FAINTEST_ECHO) & (echo * np.sqrt(counts) > _SIGNIFICANT)
    return heard | heard.T | np.eye(n_channels, dtype=bool)
