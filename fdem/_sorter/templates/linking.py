"""Pooling the templates that are one cell at different drifts.

A cell that was lost at a jump, or found at several drifts at once, has a template for each piece.
Pieces of one cell meet: somewhere, they differ by no more than their errors there.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..motion.trajectory import Trajectory, nearest_knots
from ..parameters import Curation, Linking, Pruning
from ..preprocessing.whitened import WhitenedTraces
from .bank import TemplateBank
from .comparison import Comparison
from .template import Means, SpikeStats, Template


class Candidate(NamedTuple):
    """A template, with what it was made from."""

    template: Template
    means: Means
    label: int  # of its training spikes


def linked(
    whitened: WhitenedTraces, trajectory: Trajectory, candidates: list[Candidate]
) -> list[Candidate]:
    """Pool pairs, the best first, and compare again: a pooled template is better known."""
    while len(candidates) > 1:
        templates = [candidate.template for candidate in candidates]
        compared = Comparison.of(
            TemplateBank(whitened, templates, trajectory.knots, trajectory.probe)
        )
        free, pooled = set(range(len(candidates))), []
        for pair in _meeting_pairs(compared, templates):
            if free.issuperset(pair):
                free -= set(pair)
                u, v = sorted(pair, key=lambda w: -templates[w].stats.n_spikes)
                pooled.append(
                    _pooled(whitened, trajectory, candidates[u], candidates[v], compared.lags[u, v])
                )
        if not pooled:
            break
        candidates = [candidates[u] for u in sorted(free)] + pooled
    return candidates


def _meeting_pairs(compared: Comparison, templates: list[Template]) -> list[list[int]]:
    similarity, energies, doubt, _ = compared
    mean = np.sqrt(energies * energies.T)
    # |u - v|^2 / mean energy, with a difference in size counting for less: it is less sure.
    distance = 2 * (1 - similarity) + Linking.size_weight * np.log(energies / energies.T) ** 2 / 4
    allowed = Pruning.same / mean + Linking.twin + Linking.errors * doubt
    # Pieces that seldom fire at the same drifts meet only at their edges, where they lag behind.
    roots = np.sqrt([template.counts / template.counts.sum() for template in templates])
    allowed += Linking.at_edges * (1 - roots @ roots.T) ** 2
    pairs = np.argwhere(np.triu((distance < allowed) & (similarity > Curation.alike), k=1))
    return pairs[np.argsort(distance[tuple(pairs.T)], kind="stable")].tolist()


def _pooled(
    whitened: WhitenedTraces, trajectory: Trajectory, main: Candidate, other: Candidate, lag: float
) -> Candidate:
    peak_channel = main.template.peak_channel
    added = other.means.moved(whitened, other.template.peak_channel, peak_channel)
    added = added._replace(waveforms=_delayed(added.waveforms, lag))
    drifts, waveforms, weights = map(np.concatenate, zip(main.means, added, strict=True))
    order = np.argsort(drifts, kind="stable")
    firsts = np.flatnonzero(np.diff(nearest_knots(trajectory.knots, drifts[order]), prepend=-1))

    def total(values: NDArray) -> NDArray:
        return np.add.reduceat(values[order], firsts)

    counts = weights.mean(axis=1)
    means = Means(
        total(counts * drifts) / total(counts),
        (total(waveforms * weights[:, :, None]) / total(weights)[:, :, None]).astype(np.float32),
        total(weights),
    )
    a, b = main.template.stats, other.template.stats
    stats = SpikeStats(a.n_spikes + b.n_spikes, a.rate + b.rate, a.amplitude_sd, a.misfit)
    return Candidate(
        Template.denoised(whitened, trajectory, peak_channel, means, stats), means, main.label
    )


def _delayed(waveforms: NDArray, lag: float) -> NDArray:
    length = waveforms.shape[2]
    turns = np.exp(-2j * np.pi * lag * np.fft.rfftfreq(2 * length)).astype(np.complex64)
    return scipy.fft.irfft(scipy.fft.rfft(waveforms, 2 * length) * turns)[:, :, :length]
