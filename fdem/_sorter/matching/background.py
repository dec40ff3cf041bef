"""Which matched spikes the background explains better, and the events left to learn from.

The densities are those of learning/mixture.py. There the background's common shapes got templates,
which compete in the pursuit. Here it stands for the cells that the sample missed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.indexing import pairs_within
from ..core.peaks import Peaks
from ..parameters import Features, LastRound, Mixture
from ..preprocessing.levels import FRAME, Levels
from ..preprocessing.windows import Placements
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from .matcher import Matcher, Matches
from .training_spikes import ChunkResult, TrainingSpikes, as_new, peak_channels_of_labels


class Leftovers(NamedTuple):
    """A chunk's unusual spikes and unmatched events, as training spikes."""

    result: ChunkResult
    energies: NDArray  # that matching left at each


class Background:
    def __init__(self, bank: TemplateBank) -> None:
        self._bank, self._whitened = bank, bank.whitened
        self._extractor = FeatureExtractor(bank.whitened)
        self._channels = peak_channels_of_labels(bank.whitened, bank)

    def claims(
        self, matcher: Matcher, x: NDArray, matches: Matches, levels: Levels
    ) -> tuple[NDArray, NDArray]:
        """Which spikes it explains better than their templates do; and which in size or in shape.

        x has had the spikes subtracted. Those that lack a channel are not judged.
        """
        spikes, whitened = matches.spikes, self._whitened
        terms, channels = matcher.terms[spikes.labels], self._channels[spikes.labels]
        peaks, freedom = whitened.peak_samples(spikes), self._extractor.freedom[channels]
        noise, squares = levels.sd_at(channels, peaks) ** 2, spikes.amplitudes**2
        in_size = _log_ratio(
            (matches.sizes - 1) ** 2,
            1,
            variance := noise / terms["energy"] + 1 / terms["precision"],
            variance + Mixture.background_size**2,
        )
        broader = (Mixture.n_axes - 1) * Mixture.background_shape**2 * terms["energy"]
        in_shape = _log_ratio(
            self._energies(x, spikes),
            freedom,
            variance := noise + squares * terms["variation"] / freedom,
            variance + squares * broader / freedom,
        )
        prior = np.full(len(peaks), np.log(Mixture.background_share))
        if levels.lacking is not None:
            around = whitened.channels[channels, : Features.n_channels]
            prior[levels.lacking[around, peaks[:, None] // FRAME].any(axis=1)] = -np.inf
        is_claimed = in_size + in_shape + prior > 0
        return is_claimed, is_claimed | (np.maximum(in_size, in_shape) + prior > 0)

    def leftovers(
        self,
        chunk: Chunk,
        nodes: NDArray,
        channel_drifts: NDArray,
        x: NDArray,
        matcher: Matcher,
        spikes: Placements,
        is_unusual: NDArray,
        events: Peaks,
    ) -> Leftovers | None:
        """x has had the spikes subtracted but for the unusual ones, which it may lose too."""
        whitened, usual = self._whitened, spikes.take(~is_unusual)
        new = whitened.within(chunk, as_new(whitened, x, events, len(self._bank)))
        if not len(new.ticks):
            return None
        features = self._extractor.of_traces(x, new.ticks, self._channels[new.labels])
        matcher.snapshot.subtract(x, spikes.take(is_unusual))
        left = self._energies(x, new)
        kept = np.sort(np.argsort(-left, kind="stable")[: LastRound.most_events])
        new, peaks = new.take(kept), whitened.peak_samples
        i, j = pairs_within(peaks(new), peaks(usual), -whitened.length, whitened.length)
        is_near = whitened.adjacent[self._channels[new.labels[i]], self._channels[usual.labels[j]]]
        times = whitened.traces.first(chunk) + whitened.offsets(new)
        drifts = channel_drifts[self._channels[new.labels]]
        training = TrainingSpikes(*new, times, drifts, drifts, features[kept])
        overlapping = usual.take(np.unique(j[is_near]))
        return Leftovers(ChunkResult(chunk, nodes, nodes, overlapping, training), left[kept])

    def _energies(self, x: NDArray, at: Placements) -> NDArray:
        features = self._extractor.of_traces(x, at.ticks, self._channels[at.labels])
        return np.einsum("ncs,ncs->n", features, features)


def _log_ratio(energy: NDArray, d: NDArray | int, narrow: NDArray, broad: NDArray) -> NDArray:
    """Of two round Student-t densities in d dimensions, with these variances: broad over narrow."""
    tails = (Mixture.freedom + energy / narrow) / (Mixture.freedom + energy / broad)
    return ((Mixture.freedom + d) * np.log(tails) - d * np.log(broad / narrow)) / 2
