"""Stretching a sort to an hour once it has been matched, to time what follows the matching.

The spikes and the drift are repeated, and the recording is read as a loop. So the tail gets an
hour's work, without a file of 83 GB or an hour's matching. `cores.py --hour` uses this.
"""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from fdem._sorter import pipeline
from fdem._sorter.core.chunks import Chunks
from fdem._sorter.core.runner import Runner

HOUR_S = 3600


class Looped:
    """A segment of `n_samples` that repeats a shorter one."""

    def __init__(self, segment, n_samples):
        self._segment = segment
        self.shape = n_samples, segment.shape[1]
        self.dtype = segment.dtype

    def read(self, start, stop):
        """Read a range of samples, which may cross the end of one repeat."""
        period = self._segment.shape[0]
        first = start % period
        last = first + stop - start
        if last <= period:
            return self._segment.read(first, last)
        return np.vstack([self._segment.read(first, period), self.read(0, last - period)])


def stretch(matched):
    """Repeat a one-segment recording and its matches for an hour, in place."""
    trajectory = matched.trajectory
    recording = trajectory.chunks.recording
    period = recording.n_samples
    recording.n_samples = round(HOUR_S * recording.sampling_rate)
    recording._segments = (Looped(recording._segments[0], recording.n_samples),)

    chunks = Chunks(recording)
    drifts = trajectory.values[trajectory.chunks.index_at(chunks.starts % period)]
    vars(trajectory).update(chunks=chunks, values=drifts)

    spikes = matched.spikes
    starts = np.arange(0, recording.n_samples, period)
    times = (starts[:, None] + spikes.times).ravel()
    rows = np.flatnonzero(times < recording.n_samples)
    spikes.keep(rows % len(spikes.times))
    spikes.times = times[rows]
    for total in (matched.n_lost, matched.added_variance):
        total[:] = total * recording.n_samples / period


@contextmanager
def stretched_to_an_hour():
    """Make the sorts in the `with` block stretch their matches, just before they are judged."""
    latest = []
    begin = Runner.begin
    match_recording, match_again = pipeline.match_recording, pipeline.match_again

    def match_and_remember(*arguments):
        matched, leftovers = match_recording(*arguments)
        latest[:] = [matched]
        return matched, leftovers

    def match_again_and_remember(*arguments):
        latest[:] = [match_again(*arguments)]
        return latest[0]

    def stretch_and_begin(runner, name):
        if name == "judging the units":
            stretch(latest.pop())
        begin(runner, name)

    with (
        patch.object(pipeline, "match_recording", match_and_remember),
        patch.object(pipeline, "match_again", match_again_and_remember),
        patch.object(Runner, "begin", stretch_and_begin),
    ):
        yield
