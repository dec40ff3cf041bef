"""Reading chosen spikes of a sorting from its recording in one pass, and averaging them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._io.recording import Recording
from ..._io.segments import ArraySegment
from ..._threads import Threads
from ..config import DAMAGE, MIXTURE, TEMPLATES
from ..core.chunks import Chunk, Chunks
from ..core.indexing import indices_by_label
from ..core.trajectory import KnotRows
from ..preprocess.traces import Traces
from ..preprocess.windows import Placements
from ..results.spikes import SortedSpikes, traces_of
from ..templates.bank import TemplateBank
from ..templates.template import MeanWaveforms


class Excerpt(NamedTuple):
    """A stretch of a recording with its margins, read once, to be filtered in several ways."""

    recording: Recording  # of one segment, in memory
    chunk: Chunk  # the stretch within that
    segment: int  # of the whole recording, that it was read from

    def filtered_as(self, traces: Traces) -> Traces:
        """Return the excerpt's traces, cleaned as `traces` cleans the whole recording."""
        scales = None if traces.scales is None else traces.scales[[self.segment]]
        return replace(traces, recording=self.recording, scales=scales)


class Collector(Protocol):
    """Something that wants chosen spikes from the recording. See `Cutter.read_once`."""

    spikes: NDArray  # their indices in the sorting
    reach: int  # the samples that it reads on each side of a stretch

    def add(self, excerpt: Excerpt, indices: NDArray, offsets: NDArray) -> None:
        """Take in `spikes[indices]`, which peak at these samples of the excerpt's chunk."""


class Cutter:
    """Chooses spikes of a sorting that are cheap to read together, and reads them."""

    def __init__(self, sorting: SortedSpikes, recording: Recording) -> None:
        """Prepare to read from `recording`, which must be the one that was sorted."""
        self._times = sorting.times
        self._traces = traces_of(sorting, recording)
        self._length = sorting._waveforms.values.shape[1]
        chunks = self._chunks = Chunks(recording)
        # Each chunk's place in an order whose every beginning is spread over the recording.
        ranks = np.argsort([chunks.index(chunk) for chunk in chunks.interleaved()])
        n_by_chunk = np.diff(np.searchsorted(self._times, chunks.starts), append=len(self._times))
        # Each spike has the rank of its chunk, in few bits, which also sort faster.
        self._ranks = ranks.astype(np.min_scalar_type(len(chunks))).repeat(n_by_chunk)

    def choose(self, spikes: NDArray, max_spikes: int, within_s: float = np.inf) -> NDArray:
        """Return up to `max_spikes` of these spike indices, spread over the recording.

        Every call prefers the same chunks, so that few are read. Only the first `within_s`
        seconds of them are used, unless that leaves fewer than two spikes.
        """
        ranks = self._ranks[spikes]
        order = np.argsort(ranks, kind="stable")[:max_spikes]
        samples = ranks[order].astype(np.int64) * self._chunks[0].length
        seconds = samples / self._traces.recording.sampling_rate
        return np.sort(spikes[order[: max(np.sum(seconds <= within_s), 2)]])

    @property
    def reach(self) -> int:
        """The samples that cutting windows reads on each side of a stretch."""
        return self._length + self._traces.bandpass.margin

    def read_once(self, collectors: Sequence[Collector]) -> None:
        """Hand each collector its spikes, in one pass over the stretches that hold any."""
        if not collectors:
            return
        spikes = np.concatenate([collector.spikes for collector in collectors])
        firsts = np.cumsum([0, *(len(collector.spikes) for collector in collectors)])
        reach = max(collector.reach for collector in collectors)
        for indices in self._by_chunk(spikes):
            excerpt, offsets = self._excerpt(spikes[indices], reach)
            for collector, first, stop in zip(collectors, firsts, firsts[1:], strict=False):
                is_wanted = (indices >= first) & (indices < stop)
                if is_wanted.any():
                    collector.add(excerpt, indices[is_wanted] - first, offsets[is_wanted])

    def windows(
        self, spikes: NDArray, channels: NDArray, points: NDArray, threads: Threads
    ) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield indices into `spikes` with their windows, on `channels` (n_spikes, width).

        Only these `points` of each window's samples are cut.
        """

        def cut(indices: NDArray) -> tuple[NDArray, NDArray | None]:
            """Return the indices of one chunk's spikes, with their windows."""
            excerpt, offsets = self._excerpt(spikes[indices], self.reach)
            return indices, self.windows_in(excerpt, offsets, channels[indices], points)

        for indices, windows in threads.stream(cut, self._by_chunk(spikes)):
            if windows is not None:
                yield indices, windows

    def windows_in(
        self, excerpt: Excerpt, offsets: NDArray, channels: NDArray, points: NDArray | None = None
    ) -> NDArray | None:
        """Return filtered windows (n_spikes, n_times, width), or None if the excerpt is all gap.

        They are aligned as templates are, on peaks at `offsets` of the excerpt's chunk. They have
        all their samples, or only those at the indices `points`.
        """
        piece = excerpt.filtered_as(self._traces).read(excerpt.chunk, self._length)
        if piece is None:
            return None
        good = self._traces.channels
        rows = np.searchsorted(good, channels).clip(max=len(good) - 1)
        if points is None:
            points = np.arange(self._length)
        lags = self._length + points - self._length // 3
        return piece.padded[rows[:, None], (offsets[:, None] + lags)[:, :, None]]

    def _by_chunk(self, spikes: NDArray) -> list[NDArray]:
        """Return the indices into `spikes` of those in each chunk that has any."""
        by_chunk = indices_by_label(self._chunks.index_at(self._times[spikes]), len(self._chunks))
        return [indices for indices in by_chunk if len(indices)]

    def _excerpt(self, spikes: NDArray, reach: int) -> tuple[Excerpt, NDArray]:
        """Return the stretch that holds some spikes of one chunk, and their samples in it."""
        recording = self._traces.recording
        margin = reach + self._traces.samples(DAMAGE.edge_ms)  # a segment's edges are blanked
        times = self._times[spikes]
        chunk = self._chunks[int(self._chunks.index_at(times[0]))]
        samples = times - recording.segment_starts[chunk.segment]
        start, stop = int(samples.min()), int(samples.max()) + 1
        segment = recording._segments[chunk.segment]
        origin = max(start - margin, 0)
        values = segment.read(origin, min(stop + margin, segment.shape[0]))
        in_memory = Recording([ArraySegment(values)], recording.sampling_rate)
        excerpt = Excerpt(in_memory, Chunk(0, start - origin, stop - origin), chunk.segment)
        return excerpt, samples - start


class FilteredSums:
    """Sums of filtered spikes, for the mean waveforms that users see.

    Attributes
    ----------
    sums : ndarray of shape (n_trains, n_times, width)
    counts : ndarray of shape (n_trains,)
    """

    def __init__(
        self, sorting: SortedSpikes, cutter: Cutter, trains: list[NDArray], channels: NDArray
    ) -> None:
        """Choose some spikes of each train, to be summed on its row of `channels`."""
        chosen = [
            cutter.choose(_near_median_drift(sorting, train), TEMPLATES.max_averaged)
            for train in trains
        ]
        self.spikes = np.concatenate(chosen)
        self.reach = cutter.reach
        self.sums = np.zeros((len(trains), *sorting._waveforms.values.shape[1:]))
        self.counts = np.zeros(len(trains))
        self._cutter = cutter
        self._channels = channels
        self._rows = np.repeat(np.arange(len(trains)), [len(spikes) for spikes in chosen])

    def add(self, excerpt: Excerpt, indices: NDArray, offsets: NDArray) -> None:
        """Add `spikes[indices]`, which peak at these samples of the excerpt's chunk."""
        rows = self._rows[indices]
        windows = self._cutter.windows_in(excerpt, offsets, self._channels[rows])
        if windows is not None:
            present, starts, counts = np.unique(rows, return_index=True, return_counts=True)
            self.sums[present] += np.add.reduceat(windows, starts)
            self.counts[present] += counts


class WhitenedSums:
    """Sums of whitened spikes at each knot of the drift, for the templates of a split's parts."""

    def __init__(
        self,
        sorting: SortedSpikes,
        cutter: Cutter,
        trains: list[NDArray],
        bank: TemplateBank,
        leaders: NDArray,
        shifts: NDArray,
    ) -> None:
        """Choose some spikes of each train, to be summed on the channels of a template.

        For each train, `leaders` has that template's index in `bank`, and `shifts` the samples
        from its window's reference to the spikes' times.
        """
        chosen = [cutter.choose(train, MIXTURE.max_spikes) for train in trains]
        self.spikes = np.concatenate(chosen)
        self.reach = bank.whitened.reach
        self._bank = bank
        self._leaders = leaders
        self._shifts = np.repeat(shifts, [len(spikes) for spikes in chosen])
        by_train = zip(leaders, chosen, strict=True)
        drifts = np.concatenate([_drifts(sorting, bank, *pair) for pair in by_train])
        self._rows = KnotRows(bank.knots, drifts, [len(spikes) for spikes in chosen])
        self._row_drifts = self._rows.means(drifts.clip(bank.knots[0], bank.knots[-1]))

        energies = np.square(bank.footprints[leaders]).sum(axis=2).max(axis=1)
        limits = (
            TEMPLATES.outlier_noise_factor * bank.whitened.window_noise_energy
            + TEMPLATES.outlier_signal_factor * energies
        )
        self._energy_limits = limits[self._rows.groups]
        self._channels = bank.channels[leaders][self._rows.groups]
        self._sums = np.zeros((*self._channels.shape, bank.whitened.length), np.float32)
        self._weights = np.zeros(self._channels.shape, np.float32)

    def add(self, excerpt: Excerpt, indices: NDArray, offsets: NDArray) -> None:
        """Add `spikes[indices]`, which peak at these samples of the excerpt's chunk."""
        whitened = self._bank.whitened
        whitened = replace(whitened, traces=excerpt.filtered_as(whitened.traces))
        x = whitened.read_whitened(excerpt.chunk)
        if x is not None:
            ticks = whitened.ticks_at(offsets - self._shifts[indices])
            at = Placements(ticks, self._rows.of_spikes[indices], np.ones(len(indices), np.float32))
            totals = self._sums, self._weights
            whitened.windows.sum(
                x, at, self._channels, whitened.length, self._energy_limits, totals
            )

    def means(self, train: int) -> MeanWaveforms:
        """Return the mean of one train's spikes at each of its knots."""
        rows = self._rows.of_group(train)
        if not self._weights[rows].any():
            raise ValueError(
                "the recording is blank where these spikes are; give the one that was sorted"
            )
        weights = np.maximum(self._weights[rows].astype(float), 1e-12)
        in_group = self._bank.whitened.in_group[self._bank.peak_channels[self._leaders[train]]]
        scales = (in_group / weights).astype(np.float32)
        return MeanWaveforms(self._row_drifts[rows], self._sums[rows] * scales[:, :, None], weights)


def _near_median_drift(sorting: SortedSpikes, spikes: NDArray) -> NDArray:
    """Return the third of the spikes nearest their median drift. The rest would blur the mean."""
    motion = sorting.motion
    if motion is None:
        return spikes
    seconds = sorting.times[spikes] / sorting.sampling_rate
    drifts = np.interp(seconds, motion.times_s, motion.displacement_um.mean(axis=1))
    gaps = np.abs(drifts - np.median(drifts))
    return spikes[gaps <= np.quantile(gaps, TEMPLATES.averaged_drift_fraction)]


def _drifts(sorting: SortedSpikes, bank: TemplateBank, template: int, spikes: NDArray) -> NDArray:
    """Return the drift of a template at each spike, in the unit of the bank's knots."""
    seconds = sorting.times[spikes] / sorting.sampling_rate
    if bank.probe and sorting.motion is not None:
        displacement = sorting.motion.displacement_um @ bank.node_weights[template]
        return np.interp(seconds, sorting.motion.times_s, displacement)
    return seconds if bank.is_over_time else np.zeros(len(spikes))
