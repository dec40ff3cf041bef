"""Reading chosen spikes of a sorting from its recording, in few and short pieces."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..._io.recording import Recording
from ..._io.segments import ArraySegment
from ..core.chunks import Chunk, Chunks
from ..core.indexing import members
from ..preprocessing.bandpass import Bandpass
from ..preprocessing.traces import Traces
from ..results.spikes import SortedSpikes


def traces_of(sorting: SortedSpikes, recording: Recording | None) -> Traces:
    """Filtered as they were for the sort. Without a recording there are none to read."""
    (low, high), rate = sorting.parameters["band_hz"], sorting.sampling_rate
    recording = recording or Recording([ArraySegment(np.empty((0, sorting._n_channels)))], rate)
    return Traces.from_arrays(recording, Bandpass.design(low, high, rate), sorting._learned)


class Cutter:
    def __init__(self, sorting: SortedSpikes, recording: Recording) -> None:
        self._times, self._traces = sorting.times, traces_of(sorting, recording)
        self._length, chunks = sorting._waveforms.values.shape[1], Chunks(recording)
        self._chunks = list(chunks)
        self._firsts = np.array([self._traces.first(chunk) for chunk in chunks])
        self._ranks = np.argsort([chunks.index(chunk) for chunk in chunks.interleaved()])

    def choose(self, spikes: NDArray, most: int, within_s: float = np.inf) -> NDArray:
        """Some of these, from all over, in the chunks that other choices also favour.

        Past the first `within_s` of those chunks it takes two spikes at most.
        """
        ranks = self._ranks[self._chunk_of(spikes)]
        order = np.argsort(ranks, kind="stable")[:most]
        seconds = ranks[order] * self._chunks[0].length / self._traces.recording.sampling_rate
        return np.sort(spikes[order[: max(np.sum(seconds <= within_s), 2)]])

    def pieces(self, spikes: NDArray) -> Iterator[tuple[Chunk, NDArray, NDArray]]:
        """Stretches that hold them all; with which of them each holds, and at which samples."""
        for chunk, first, own in zip(
            self._chunks,
            self._firsts,
            members(self._chunk_of(spikes), len(self._chunks)),
            strict=True,
        ):
            if len(own):
                offsets = self._times[spikes[own]] - first
                start, stop = chunk.start + int(offsets.min()), chunk.start + int(offsets.max()) + 1
                yield Chunk(chunk.segment, start, stop), own, offsets - offsets.min()

    def windows(self, spikes: NDArray, channels: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """Which spikes, and their (n, times, width) on `channels` (spikes, width), as templates
        are.
        """
        rows = np.searchsorted(self._traces.channels, channels).clip(
            max=len(self._traces.channels) - 1
        )
        lags = self._length + np.arange(self._length) - self._length // 3
        for chunk, own, offsets in self.pieces(spikes):
            if (piece := self._traces.read(chunk, self._length)) is not None:
                yield own, piece.padded[rows[own, None], (offsets[:, None] + lags)[:, :, None]]

    def _chunk_of(self, spikes: NDArray) -> NDArray:
        return np.searchsorted(self._firsts, self._times[spikes], "right") - 1
