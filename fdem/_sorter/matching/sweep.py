"""The one pass over the whole recording."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.conditions import Conditions
from ..core.job import Job
from ..core.peaks import Peaks
from ..core.spike_table import SpikeTable, all_gap, joined
from ..core.trajectory import Trajectory
from ..detection.detector import aligned, find_events
from ..parameters import Detection, Registration
from ..preprocessing.levels import FRAME, Levels
from ..preprocessing.traces import Piece
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, Placements, add_rows
from ..templates.bank import TemplateBank
from .fit import Inspector, Strays
from .matcher import Matcher, Matchers
from .refinement import correction_from
from .residual import unexplained
from .waveforms import RawAverager


def detect_everywhere(job: Job, whitened: WhitenedTraces, threshold: float) -> SpikeTable:
    def work(chunk: Chunk) -> SpikeTable:
        if (piece := whitened.read(chunk)) is None:
            return all_gap(whitened.traces.first(chunk), chunk)
        x = whitened.whitener.apply(piece)
        levels = whitened.levels(x)
        events = find_events(whitened, x, threshold, levels)
        return _unlabelled(whitened, chunk, piece, x, events, levels)

    job.begin("detecting")
    return joined(job.stream(work, job.chunks))


class Tallies(NamedTuple):
    """For each template."""

    n_bad: NDArray  # the spikes that fitted too badly to join it
    added_variance: NDArray  # of the noise at its spikes, beyond the usual, summed


class Matched(NamedTuple):
    spikes: SpikeTable  # labelled by template, with relative amplitudes, and in no order
    waveforms: NDArray  # before whitening: (templates, channels of the neighbourhood, time)
    trajectory: Trajectory  # as the templates have corrected it
    tallies: Tallies


class _Part(NamedTuple):
    """What a chunk gives."""

    spikes: SpikeTable
    nodes: NDArray
    bad: NDArray = np.empty(0, np.int64)  # the templates of those spikes
    noisy: NDArray = np.empty((0, 2))  # the template and the added variance of each spike in noise
    strays: Strays | None = None


class Sweep:
    """Matches every chunk, and again those in which further templates may have spikes."""

    def __init__(self, job: Job, trajectory: Trajectory, noise: NDArray) -> None:
        self._job, self._trajectory, self._noise = job, trajectory, noise
        self._parts: dict[Chunk, _Part] = {}
        self._waveforms: list[NDArray] = []

    def match(
        self, bank: TemplateBank, averaged: list[Chunk], only: list[Chunk] | None = None
    ) -> None:
        """The bank starts with any matched before. New templates get a mean over `averaged`."""
        job, trajectory, n_known = self._job, self._trajectory, sum(map(len, self._waveforms))
        averager = RawAverager(bank, self._noise, n_known)
        work = _ChunkMatcher(bank, trajectory, averager, set(averaged))
        job.begin("matching again" if only else "matching")
        tasks = trajectory.held(only or job.chunks)
        totals = averager.zeros()
        for chunk, (part, summed) in zip(tasks, job.stream(work, tasks.items()), strict=True):
            self._parts[chunk] = part
            if summed:
                add_rows(totals, *summed)
        self._parts = dict(sorted(self._parts.items()))
        self._waveforms.append(averager.means(*totals)[n_known:])

    @property
    def strays(self) -> list[Strays]:
        return [part.strays for part in self._parts.values() if part.strays]

    def result(self) -> Matched:
        spikes, nodes, bad, noisy, _ = zip(*self._parts.values(), strict=True)
        self._parts.clear()
        waveforms = np.concatenate(self._waveforms)
        labels, added = np.concatenate(noisy).T
        tallies = Tallies(
            np.bincount(np.concatenate(bad), minlength=len(waveforms)),
            np.bincount(labels.astype(np.intp), added, len(waveforms)),
        )
        trajectory = replace(self._trajectory, values=np.array(nodes))
        return Matched(joined(spikes), waveforms, trajectory, tallies)


class _ChunkMatcher:
    def __init__(
        self,
        bank: TemplateBank,
        trajectory: Trajectory,
        averager: RawAverager,
        averaged: set[Chunk],
    ) -> None:
        self._matchers, self._inspector = Matchers(bank), Inspector(bank, trajectory)
        self._averager, self._averaged = averager, averaged

    def __call__(self, task: tuple[Chunk, NDArray]) -> tuple[_Part, tuple | None]:
        (chunk, nodes), bank = task, self._matchers.bank
        whitened = bank.whitened
        if (piece := whitened.read(chunk)) is None:
            return _Part(all_gap(whitened.traces.first(chunk), chunk), nodes), None
        x = whitened.whitener.apply(piece)
        levels = whitened.levels(x)
        matcher, spikes, variances, nodes = _match_and_subtract(self._matchers, x, nodes, levels)
        is_doubtful, is_bad = self._inspector.doubts(matcher, x, spikes, levels)

        def events_beside(kept: NDArray) -> Peaks:
            levels.forget_lacking(x)
            events = find_events(whitened, x, Detection.for_unsorted, levels.wary())
            return unexplained(matcher, spikes.take(kept), events)

        matcher.snapshot.subtract(x, spikes.take(is_bad), sign=-1)
        unlabelled = _unlabelled(whitened, chunk, piece, x, rest := events_beside(~is_bad), levels)
        if (is_doubtful & ~is_bad).any():
            matcher.snapshot.subtract(x, spikes.take(is_doubtful & ~is_bad), sign=-1)
            rest = events_beside(~is_doubtful)
        strays = self._inspector.strays(chunk, nodes, x, matcher, spikes, is_doubtful, rest)

        kept, bad = (whitened.within(chunk, spikes.take(which)) for which in (~is_bad, is_bad))
        noisy = np.column_stack([spikes.labels, variances - 1])[(variances > 1) & ~is_bad]
        found = joined([labelled(bank, piece, kept), unlabelled])
        part = _Part(found, nodes, bad.labels, noisy, strays)
        if chunk not in self._averaged:
            return part, None
        return part, self._averager.sums(chunk, piece, kept, matcher.snapshot.drifts)


def _match_and_subtract(
    matchers: Matchers, x: NDArray, nodes: NDArray, levels: Levels
) -> tuple[Matcher, Placements, NDArray, NDArray]:
    """Where the spikes show that the displacement was off, as in a twitch, match again."""
    for tries_left in (2, 1, 0):
        matcher = matchers.at(nodes)
        spikes, variances = matcher.match_in_noise(x, levels)
        matcher.snapshot.subtract(x, spikes)
        if matchers.bank.probe is None:
            break
        change = correction_from(matcher.snapshot, x, spikes)
        nodes = nodes + change
        if np.sqrt(np.mean(change**2)) < Registration.rematch_um or not tries_left:
            break
        matcher.snapshot.subtract(x, spikes, sign=-1)
    return matcher, spikes, variances, nodes


def labelled(bank: TemplateBank, piece: Piece, spikes: Placements) -> SpikeTable:
    """A piece's matches, labelled by template and with relative amplitudes."""
    times = piece.first + bank.whitened.offsets(spikes)
    return SpikeTable(times, bank.peak_channels[spikes.labels], spikes.amplitudes, spikes.labels)


def _unlabelled(
    whitened: WhitenedTraces, chunk: Chunk, piece: Piece, x: NDArray, events: Peaks, levels: Levels
) -> SpikeTable:
    peaks = whitened.within(chunk, aligned(whitened, x, events))
    offsets = whitened.offsets(peaks)
    at_peaks = (piece.margin + offsets) * TICKS // whitened.step
    amplitudes = whitened.windows.at(piece.padded, at_peaks, peaks.labels)
    labels = np.full(len(offsets), -1)
    conditions = _conditions(whitened, chunk, piece, levels)
    return SpikeTable(piece.first + offsets, peaks.labels, amplitudes, labels, conditions)


def _conditions(whitened: WhitenedTraces, chunk: Chunk, piece: Piece, levels: Levels) -> Conditions:
    blank = piece.own_blank()
    if levels.blank is not None:
        too_loud = levels.blank[:, whitened.own_columns(chunk) // FRAME]
        blank = too_loud if blank is None else blank | too_loud
    return Conditions.of_chunk(piece.first, chunk.length, blank, levels.variances)
