"""The one pass over the whole recording."""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..chunks import Chunk
from ..detection.detector import aligned, find_events
from ..detection.peaks import Peaks
from ..job import Job
from ..parameters import Detection, Templates
from ..preprocessing.traces import Piece
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, Placements
from ..results.spike_table import SpikeTable, all_gap, joined
from .matcher import Matcher
from .residual import unexplained


def detect_everywhere(job: Job, whitened: WhitenedTraces, threshold: float) -> SpikeTable:
    def work(chunk: Chunk) -> SpikeTable:
        if (piece := whitened.read(chunk)) is None:
            return all_gap(whitened.traces, chunk)
        x = whitened.whitener.apply(piece)
        return _unlabelled(whitened, chunk, piece, x, find_events(whitened, x, threshold))

    return joined(job.sweep(work))


def match_everywhere(
    job: Job, matcher: Matcher, noise: NDArray, averaged: set[Chunk]
) -> tuple[SpikeTable, NDArray]:
    """Spikes labelled by template, with relative amplitudes and in no order; and the templates'
    waveforms before whitening, (templates, channels of the neighbourhood, time), over the
    `averaged` chunks.
    """
    whitened = matcher.whitened
    channels, length = whitened.channels[matcher.peak_channels], whitened.length
    energy = np.array([(template.waveform**2).sum(axis=1) for template in matcher.templates])
    usual = (
        length
        * noise[channels] ** 2
        * (Templates.raw_usual_noise + Templates.raw_usual_signal * energy / whitened.row_energy)
    )
    shares = np.array([Templates.most_averaged / t.stats.n_spikes for t in matcher.templates])

    def work(chunk: Chunk) -> tuple[SpikeTable, tuple[NDArray, NDArray] | None]:
        if (piece := whitened.read(chunk)) is None:
            return all_gap(whitened.traces, chunk), None
        x = whitened.whitener.apply(piece)
        spikes = matcher.match(x)
        matcher.subtract(x, spikes)
        rest = unexplained(matcher, spikes, find_events(whitened, x, Detection.for_unsorted))
        spikes = whitened.within(chunk, spikes)
        found = joined(
            [labelled(matcher, piece, spikes), _unlabelled(whitened, chunk, piece, x, rest)]
        )
        if chunk not in averaged:
            return found, None
        draws = np.random.default_rng(chunk).random(len(spikes.ticks))
        spikes = spikes.take(draws < shares[spikes.labels])
        at = whitened.unwhitened(spikes)
        return found, whitened.windows.sum(piece.padded, at, channels, length, usual)

    parts = []
    sums, weights = np.zeros((*channels.shape, length), np.float32), np.zeros(usual.shape)
    for part, summed in job.sweep(work):
        parts.append(part)
        if summed:
            sums += summed[0]
            weights += summed[1]
    sums *= whitened.in_group[matcher.peak_channels, :, None]
    means = sums / np.maximum(weights, 1e-30)[:, :, None]
    return joined(parts), scipy.fft.irfft(
        whitened.step * scipy.fft.rfft(means), length * whitened.step
    )


def labelled(matcher: Matcher, piece: Piece, spikes: Placements) -> SpikeTable:
    """A piece's matches, labelled by template and with relative amplitudes."""
    times = piece.first + matcher.whitened.offsets(spikes)
    return SpikeTable(times, matcher.peak_channels[spikes.labels], spikes.amplitudes, spikes.labels)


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
