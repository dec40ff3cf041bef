"""Reading a sample of each unit's spikes from the recording, for the report to draw."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .._sorter.core.indexing import indices_by_label
from .._sorter.curate.cutting import Cutter
from .._sorter.results.spikes import SortedSpikes
from .._threads import Threads

_MAX_CHANNELS = 4
_MAX_POINTS = 48  # in time, of a waveform
_WAVEFORM_MS = 3.2
# A request's seconds are for a recording with this many values a second, as from a Neuropixels
# probe. A smaller recording is read for longer, at the same cost.
_VALUES_PER_SECOND = 384 * 30_000


class SpikeRequest(NamedTuple):
    """Asks for some spikes of one unit, on its own largest channels or on another unit's."""

    unit: int
    on_channels_of: int
    max_spikes: int
    seconds: float  # of the recording, to take them from. A unit that is silent in those gives two.


class SpikeWindows:
    """The short window of time and the few channels on which each unit's spikes are shown.

    Attributes
    ----------
    channels : ndarray of shape (n_units, n_channels)
        Each unit's largest channels, the largest first.
    means : ndarray of shape (n_units, n_points, n_channels)
        Each unit's mean waveform on them.
    duration_ms : float
    """

    def __init__(self, sorting: SortedSpikes) -> None:
        """Choose the window, and each unit's channels."""
        self._sorting = sorting
        means, mean_channels = sorting._waveforms  # (units, times, width) and (units, width)
        columns = np.argsort(-np.abs(means).max(axis=1), axis=1, kind="stable")[:, :_MAX_CHANNELS]
        self.channels = np.take_along_axis(mean_channels, columns, axis=1)

        # A mean has its peak a third of the way along, and so has the window.
        samples_per_ms = sorting.sampling_rate / 1000
        n_samples = min(round(_WAVEFORM_MS * samples_per_ms), means.shape[1])
        step = int(np.ceil(n_samples / _MAX_POINTS))
        n_points = n_samples // step
        self._times = means.shape[1] // 3 + step * (np.arange(n_points) - n_points // 3)
        self.means = np.take_along_axis(means[:, self._times], columns[:, None], axis=2)
        self.duration_ms = n_samples / samples_per_ms

    def read(
        self,
        recording: Recording | None,
        by_unit: list[NDArray],
        requests: list[SpikeRequest],
        threads: Threads,
    ) -> dict[SpikeRequest, NDArray]:
        """Return the filtered spikes (spikes, n_points, n_channels) that each request asks for.

        They are spread over the `recording`, and read in one pass. Without it, there are none.
        `by_unit` has the indices of each unit's spikes.
        """
        no_spikes = np.empty((0, *self.means.shape[1:]), np.float32)
        if recording is None:
            return dict.fromkeys(requests, no_spikes)
        cutter = Cutter(self._sorting, recording)
        time_factor = _VALUES_PER_SECOND / (recording.n_channels * recording.sampling_rate)
        chosen = [
            cutter.choose(by_unit[request.unit], request.max_spikes, time_factor * request.seconds)
            for request in requests
        ]
        request_of_spike = np.repeat(np.arange(len(requests)), [len(spikes) for spikes in chosen])
        channels = self.channels[[request.on_channels_of for request in requests]][request_of_spike]

        waveforms = np.empty((len(channels), *no_spikes.shape[1:]), np.float32)
        labels = np.full(len(channels), -1)  # each spike's request, once it has been read
        spikes = np.concatenate(chosen)
        for indices, windows in cutter.windows(spikes, channels, self._times, threads):
            waveforms[indices] = windows
            labels[indices] = request_of_spike[indices]
        by_request = indices_by_label(labels, len(requests))
        return {request: waveforms[by_request[index]] for index, request in enumerate(requests)}
