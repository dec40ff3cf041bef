"""The one pass over the whole recording."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..chunks import Chunk
from ..detection.detector import aligned, find_events
from ..detection.peaks import Peaks
from ..job import Job
from ..motion.refinement import correction
from ..motion.trajectory import Trajectory
from ..parameters import Detection, Registration
from ..preprocessing.traces import Piece
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, Placements
from ..results.spike_table import SpikeTable, all_gap, joined
from ..templates.bank import TemplateBank
from .matcher import Matcher, Matchers
from .residual import unexplained
from .waveforms import RawAverager


def detect_everywhere(job: Job, whitened: WhitenedTraces, threshold: float) -> SpikeTable:
    def work(chunk: Chunk) -> SpikeTable:
        if (piece := whitened.read(chunk)) is None:
            return all_gap(whitened.traces, chunk)
        x = whitened.whitener.apply(piece)
        return _unlabelled(whitened, chunk, piece, x, find_events(whitened, x, threshold))

    return joined(job.sweep(work))


class Matched(NamedTuple):
    spikes: SpikeTable  # labelled by template, with relative amplitudes, and in no order
    waveforms: NDArray  # before whitening: (templates, channels of the neighbourhood, time)
    trajectory: Trajectory  # as the templates have corrected it


def match_everywhere(
    job: Job, bank: TemplateBank, trajectory: Trajectory, noise: NDArray, averaged: list[Chunk]
) -> Matched:
    """The waveforms are means over the `averaged` chunks, near each template's usual drift."""
    whitened, matchers, averager = bank.whitened, Matchers(bank), RawAverager(bank, noise)
    to_average, held = set(averaged), {} if trajectory.is_still else trajectory.held(job.chunks)

    def work(chunk: Chunk) -> tuple[SpikeTable, NDArray, tuple | None]:
        nodes = held.get(chunk, trajectory.values[0])
        if (piece := whitened.read(chunk)) is None:
            return all_gap(whitened.traces, chunk), nodes, None
        x = whitened.whitener.apply(piece)
        matcher, spikes, nodes = _match_and_subtract(matchers, x, nodes)
        rest = unexplained(matcher, spikes, find_events(whitened, x, Detection.for_unsorted))
        spikes = whitened.within(chunk, spikes)
        found = joined(
            [labelled(bank, piece, spikes), _unlabelled(whitened, chunk, piece, x, rest)]
        )
        if chunk not in to_average:
            return found, nodes, None
        return found, nodes, averager.sums(chunk, piece, spikes, matcher.snapshot.drifts)

    parts, corrected, totals = [], [], averager.zeros()
    for part, nodes, summed in job.sweep(work):
        parts.append(part)
        corrected.append(nodes)
        if summed:
            for total, more in zip(totals, summed[1:], strict=True):
                total[summed[0]] += more
    return Matched(
        joined(parts), averager.means(*totals), replace(trajectory, values=np.array(corrected))
    )


def _match_and_subtract(
    matchers: Matchers, x: NDArray, nodes: NDArray
) -> tuple[Matcher, Placements, NDArray]:
    """Where the spikes show that the displacement was off, as in a twitch, match again."""
    for tries_left in (2, 1, 0):
        matcher = matchers.at(nodes)
        spikes = matcher.match(x)
        matcher.snapshot.subtract(x, spikes)
        if matchers.bank.probe is None:
            break
        change = correction(
            matcher.snapshot,
            matcher.snapshot.residuals(x, spikes, Registration.correcting_channels),
        )
        nodes = nodes + change
        if np.sqrt(np.mean(change**2)) < Registration.rematch_um or not tries_left:
            break
        matcher.snapshot.subtract(x, spikes, sign=-1)
    return matcher, spikes, nodes


def labelled(bank: TemplateBank, piece: Piece, spikes: Placements) -> SpikeTable:
    """A piece's matches, labelled by template and with relative amplitudes."""
    times = piece.first + bank.whitened.offsets(spikes)
    return SpikeTable(times, bank.peak_channels[spikes.labels], spikes.amplitudes, spikes.labels)


def _unlabelled(
    whitened: WhitenedTraces, chunk: Chunk, piece: Piece, x: NDArray, events: Peaks
) -> SpikeTable:
    peaks = whitened.within(chunk, aligned(whitened, x, events))
    offsets = whitened.offsets(peaks)
    at_peaks = (piece.margin + offsets) * TICKS // whitened.step
    amplitudes = whitened.windows.at(piece.padded, at_peaks, peaks.labels)
    labels = np.full(len(offsets), -1)
    return SpikeTable(
        piece.first + offsets, peaks.labels, amplitudes, labels, piece.blanked_spans()
    )
