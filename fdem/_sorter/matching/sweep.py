"""The one pass over the whole recording."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.conditions import Conditions
from ..core.job import Job
from ..core.latest import Latest
from ..core.peaks import Peaks
from ..core.spike_log import SpikeLog
from ..core.spike_table import SpikeTable, all_gap, joined
from ..core.trajectory import Trajectory
from ..detection.detector import aligned, find_events
from ..parameters import Detection, Footprints, Registration
from ..preprocessing.levels import FRAME, Levels
from ..preprocessing.traces import Piece
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, add_rows
from ..templates.bank import TemplateBank
from .background import Background, Leftovers
from .matcher import Matcher, Matches, matchers_of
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


class Matched(NamedTuple):
    spikes: list[NDArray]  # a SpikeTable's columns, by template, with relative amplitudes, unsorted
    conditions: Conditions
    waveforms: NDArray  # before whitening: (templates, channels of the neighbourhood, time)
    trajectory: Trajectory  # as the templates have corrected it
    n_lost: NDArray  # of each template's spikes, to the background
    added_variance: NDArray  # of the noise at each one's spikes, beyond the usual, summed


class _Summary(NamedTuple):
    """What a chunk gives, besides its spikes."""

    nodes: NDArray
    conditions: Conditions
    lost: NDArray = np.empty(0, np.int64)  # the templates of the spikes that the background took
    noisy: NDArray = np.empty((0, 2))  # templates, and the variance added at their spikes
    leftovers: Leftovers | None = None


class Sweep:
    """Matches every chunk, and again those in which further templates may have spikes."""

    def __init__(self, job: Job, trajectory: Trajectory, noise: NDArray) -> None:
        self._job, self._trajectory, self._noise = job, trajectory, noise
        self._summaries: dict[Chunk, _Summary] = {}
        self._spikes, self._waveforms = SpikeLog(), list[NDArray]()

    def match(
        self, bank: TemplateBank, averaged: list[Chunk], only: list[Chunk] | None = None
    ) -> None:
        """The bank starts with any matched before. New templates get a mean over `averaged`."""
        job, trajectory, n_known = self._job, self._trajectory, sum(map(len, self._waveforms))
        averager = RawAverager(bank, self._noise, n_known if averaged else len(bank))
        work = _ChunkMatcher(bank, trajectory, averager, set(averaged), learns=not only)
        job.begin("matching again" if only else "matching")
        tasks, totals = trajectory.held(only or job.chunks), averager.zeros()
        self._spikes.forget(tasks)
        for chunk, (spikes, summary, summed) in zip(
            tasks, job.stream(work, tasks.items()), strict=True
        ):
            self._spikes.add(chunk, spikes)
            self._summaries[chunk] = summary
            if summed:
                add_rows(totals, *summed)
        self._summaries = dict(sorted(self._summaries.items()))
        self._waveforms.append(averager.means(*totals)[n_known:])

    def take_leftovers(self) -> list[Leftovers]:
        found = [own.leftovers for own in self._summaries.values() if own.leftovers]
        self._summaries = {c: own._replace(leftovers=None) for c, own in self._summaries.items()}
        return found

    def result(self) -> Matched:
        nodes, conditions, lost, noisy, _ = zip(*self._summaries.values(), strict=True)
        waveforms, (labels, added) = np.concatenate(self._waveforms), np.concatenate(noisy).T
        return Matched(
            self._spikes.take_columns(),
            Conditions.joined(conditions),
            waveforms,
            replace(self._trajectory, values=np.array(nodes)),
            np.bincount(np.concatenate(lost), minlength=len(waveforms)),
            np.bincount(labels.astype(np.intp), added, len(waveforms)),
        )


class _ChunkMatcher:
    def __init__(
        self,
        bank: TemplateBank,
        trajectory: Trajectory,
        averager: RawAverager,
        averaged: set[Chunk],
        *,
        learns: bool,
    ) -> None:
        self._bank, self._matchers, self._background = bank, matchers_of(bank), Background(bank)
        self._weights = trajectory.node_weights(np.arange(len(bank.whitened.channels)))
        self._averager, self._averaged, self._learns = averager, averaged, learns and bool(averaged)

    def __call__(self, task: tuple[Chunk, NDArray]) -> tuple[SpikeTable, _Summary, tuple | None]:
        (chunk, nodes), bank = task, self._bank
        whitened = bank.whitened
        if (piece := whitened.read(chunk)) is None:
            gap = Conditions.of_gap(whitened.traces.first(chunk), chunk.length)
            return SpikeTable(), _Summary(nodes, gap), None
        x = whitened.whitener.apply(piece)
        levels = whitened.levels(x)
        matcher, matches, nodes = _match_and_subtract(self._matchers, x, nodes, levels)
        spikes, leftovers = matches.spikes, None
        is_lost, is_unusual = self._background.claims(matcher, x, matches, levels)

        def events_beside(is_put_back: NDArray) -> Peaks:
            levels.forget_lacking(x)
            events = find_events(whitened, x, Detection.for_unsorted, levels.wary())
            return unexplained(matcher.snapshot, spikes, is_put_back, events)

        matcher.snapshot.subtract(x, spikes.take(is_lost), sign=-1)
        unlabelled = _unlabelled(whitened, chunk, piece, x, rest := events_beside(is_lost), levels)
        if self._learns:
            if (is_unusual & ~is_lost).any():
                matcher.snapshot.subtract(x, spikes.take(is_unusual & ~is_lost), sign=-1)
                rest = events_beside(is_unusual)
            leftovers = self._background.leftovers(
                chunk, nodes, self._weights @ nodes, x, matcher, spikes, is_unusual, rest
            )

        is_own = whitened.is_within(chunk, spikes)
        kept, lost = matches.take(is_own & ~is_lost), spikes.labels[is_own & is_lost]
        added = np.bincount(kept.spikes.labels, kept.variances - 1)
        noisy = np.column_stack([np.flatnonzero(added), added[added != 0]])
        found = joined([labelled(bank, piece, kept), unlabelled])
        summary = _Summary(nodes, found.conditions, lost, noisy, leftovers)
        if chunk not in self._averaged:
            return found, summary, None
        drifts = matcher.snapshot.drifts
        return found, summary, self._averager.sums(chunk, piece, kept.spikes, drifts)


def _match_and_subtract(
    matchers: Latest[Matcher], x: NDArray, nodes: NDArray, levels: Levels
) -> tuple[Matcher, Matches, NDArray]:
    """Where the spikes show that the displacement was off, as in a twitch, match again."""
    matcher = matchers.at(nodes)
    for tries_left in (2, 1, 0):
        matches = matcher.match(x, levels)
        matcher.snapshot.subtract(x, matches.spikes)
        if matcher.bank.probe is None:
            break
        change = correction_from(matcher.snapshot, x, matches.spikes)
        nodes = nodes + change
        if (
            np.sqrt(np.mean(change**2)) < Registration.hold_knots * Footprints.knot_um
            or not tries_left
        ):
            break
        matcher.snapshot.subtract(x, matches.spikes, sign=-1)
        matcher = Matcher(matcher.bank.at(nodes))
    return matcher, matches, nodes


def labelled(bank: TemplateBank, piece: Piece, matches: Matches) -> SpikeTable:
    """A piece's matches, labelled by template and with relative amplitudes."""
    spikes = matches.spikes
    times = piece.first + bank.whitened.offsets(spikes)
    return SpikeTable(times, bank.peak_channels[spikes.labels], matches.sizes, spikes.labels)


def _unlabelled(
    whitened: WhitenedTraces, chunk: Chunk, piece: Piece, x: NDArray, events: Peaks, levels: Levels
) -> SpikeTable:
    conditions = _conditions(whitened, chunk, piece, levels)
    if not len(events.samples):
        return SpikeTable(conditions=conditions)
    peaks = whitened.within(chunk, aligned(whitened, x, events))
    offsets = whitened.offsets(peaks)
    at_peaks = (piece.margin + offsets) * TICKS // whitened.step
    amplitudes = whitened.windows.at(piece.padded, at_peaks, peaks.labels)
    labels = np.full(len(offsets), -1)
    return SpikeTable(piece.first + offsets, peaks.labels, amplitudes, labels, conditions)


def _conditions(whitened: WhitenedTraces, chunk: Chunk, piece: Piece, levels: Levels) -> Conditions:
    blank = piece.own_blank()
    if levels.blank is not None:
        too_loud = levels.blank[:, whitened.own_columns(chunk) // FRAME]
        blank = too_loud if blank is None else blank | too_loud
    return Conditions.of_chunk(piece.first, chunk.length, blank, levels.variances)
