"""The one pass over the whole recording."""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..chunks import Chunk
from ..cleaning.traces import Piece
from ..events import Events
from ..findings import Findings, all_gap, joined
from ..job import Job
from .detection import CLEAR, aligned, find_events
from .matching import Matcher
from .residual import unexplained
from .space import Space
from .windows import TICKS, Placed

_MOST_AVERAGED = 400  # spikes of one template


def detect_everywhere(job: Job, space: Space, threshold: float) -> Findings:
    def work(chunk: Chunk) -> Findings:
        if (piece := space.read(chunk)) is None:
            return all_gap(space.traces, chunk)
        x = space.whitener.apply(piece)
        return _unlabelled(space, chunk, piece, x, find_events(space, x, threshold))

    return joined(job.sweep(work))


def match_everywhere(
    job: Job, matcher: Matcher, noise: NDArray, averaged: set[Chunk]
) -> tuple[Findings, NDArray]:
    """Spikes labelled by template, with relative amplitudes and in no order; and the templates'
    waveforms before whitening, (templates, channels of the neighbourhood, time), over the
    `averaged` chunks.
    """
    space = matcher.space
    channels, length = space.channels[matcher.homes], space.length
    energy = np.array([(template.waveform**2).sum(axis=1) for template in matcher.templates])
    usual = length * noise[channels] ** 2 * (2 + 4 * energy / space.row_energy)
    shares = np.array([_MOST_AVERAGED / t.firing.n_spikes for t in matcher.templates])

    def work(chunk: Chunk) -> tuple[Findings, tuple[NDArray, NDArray] | None]:
        if (piece := space.read(chunk)) is None:
            return all_gap(space.traces, chunk), None
        x = space.whitener.apply(piece)
        spikes = matcher.match(x)
        matcher.subtract(x, spikes)
        rest = unexplained(matcher, spikes, find_events(space, x, CLEAR))
        spikes = space.within(chunk, spikes)
        found = joined(
            [labelled(matcher, piece, spikes), _unlabelled(space, chunk, piece, x, rest)]
        )
        if chunk not in averaged:
            return found, None
        draws = np.random.default_rng(chunk).random(len(spikes.ticks))
        spikes = spikes.take(draws < shares[spikes.owners])
        at = space.unwhitened(spikes)
        return found, space.windows.sum(piece.padded, at, channels, length, usual)

    parts = []
    sums, weights = np.zeros((*channels.shape, length), np.float32), np.zeros(usual.shape)
    for part, summed in job.sweep(work):
        parts.append(part)
        if summed:
            sums += summed[0]
            weights += summed[1]
    sums *= space.in_group[matcher.homes, :, None]
    means = sums / np.maximum(weights, 1e-30)[:, :, None]
    return joined(parts), scipy.fft.irfft(space.step * scipy.fft.rfft(means), length * space.step)


def labelled(matcher: Matcher, piece: Piece, spikes: Placed) -> Findings:
    """A piece's matches, labelled by template and with relative amplitudes."""
    times = piece.first + matcher.space.offsets(spikes)
    return Findings(times, matcher.homes[spikes.owners], spikes.amplitudes, spikes.owners)


def _unlabelled(space: Space, chunk: Chunk, piece: Piece, x: NDArray, events: Events) -> Findings:
    peaks = space.within(chunk, aligned(space, x, events))
    offsets = space.offsets(peaks)
    at_peaks = (piece.margin + offsets) * TICKS // space.step
    amplitudes = space.windows.at(piece.padded, at_peaks, peaks.owners)
    labels = np.full(len(offsets), -1)
    return Findings(piece.first + offsets, peaks.owners, amplitudes, labels, piece.blanked_spans())
