"""How well each matched spike fits its template, and the events that are left to learn from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.indexing import pairs_within
from ..core.peaks import Peaks
from ..core.trajectory import Trajectory
from ..parameters import Features, Fit
from ..preprocessing.levels import FRAME, Levels
from ..preprocessing.windows import Placements
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from .matcher import Matcher
from .training_spikes import ChunkResult, TrainingSpikes, as_new, peak_channels_of_labels


class Doubts(NamedTuple):
    """For each spike. What is bad is also doubtful."""

    is_doubtful: NDArray  # it stays in its unit, unless a new template fits it better
    is_bad: NDArray  # it joins no unit


class Strays(NamedTuple):
    """A chunk's doubtful spikes and unmatched events, and the good spikes that overlap them."""

    result: ChunkResult
    unexplained: NDArray  # for each of its training spikes, the energy that matching left there


class Inspector:
    def __init__(self, bank: TemplateBank, trajectory: Trajectory) -> None:
        self._bank, self._whitened = bank, bank.whitened
        self._extractor = FeatureExtractor(bank.whitened)
        self._channels = peak_channels_of_labels(bank.whitened, bank)
        self._weights = trajectory.node_weights(self._channels)

    def doubts(self, matcher: Matcher, x: NDArray, spikes: Placements, levels: Levels) -> Doubts:
        """x has had the spikes subtracted. Those that lack a channel are not judged."""
        whitened, terms = self._whitened, matcher.terms[spikes.labels]
        channels, amplitudes = self._channels[spikes.labels], spikes.amplitudes
        variances = levels.sd_at(channels, whitened.peak_samples(spikes)) ** 2
        # Noise alone leaves a chi-squared. The template's own spikes leave its misfit besides.
        freedom = self._extractor.freedom[channels]
        excess = self._energies(x, spikes) - freedom * variances - terms["misfit"] * amplitudes**2
        sd, energy = np.sqrt(2 * freedom) * variances, terms["energy"] * amplitudes**2
        sizes = (amplitudes - 1) * np.sqrt(
            terms["precision"] + terms["precision"] ** 2 / terms["energy"]
        )
        # A small spike is no surprise soon after another: cells tire in bursts.
        order = np.argsort(spikes.labels, kind="stable")
        is_rested = np.ones(len(order), bool)
        is_rested[order[1:]] = (np.diff(spikes.labels[order]) > 0) | (
            np.diff(whitened.peak_samples(spikes)[order]) > whitened.samples(Fit.rest_ms)
        )
        is_odd = np.where(is_rested, np.abs(sizes), sizes) > Fit.amplitude_sd
        is_bad = excess > Fit.bad_sd * sd + Fit.bad_share * energy
        is_bad |= is_odd & (amplitudes > Fit.most_amplitude)
        is_unlike = excess > Fit.doubtful_sd * sd + Fit.doubtful_share * energy
        is_whole = np.ones(len(order), bool)
        if levels.lacking is not None:
            around = whitened.channels[channels, : Features.n_channels]
            is_whole = ~levels.lacking[around, whitened.peak_samples(spikes)[:, None] // FRAME].any(
                axis=1
            )
        return Doubts((is_bad | is_odd | is_unlike) & is_whole, is_bad & is_whole)

    def strays(
        self,
        chunk: Chunk,
        nodes: NDArray,
        x: NDArray,
        matcher: Matcher,
        spikes: Placements,
        is_doubtful: NDArray,
        events: Peaks,
    ) -> Strays | None:
        """x has had the spikes subtracted but for the doubtful ones, which it may lose too."""
        whitened, good = self._whitened, spikes.take(~is_doubtful)
        new = whitened.within(chunk, as_new(whitened, x, events, len(self._bank)))
        if not len(new.ticks):
            return None
        features = self._extractor.of_traces(x, new.ticks, self._channels[new.labels])
        matcher.snapshot.subtract(x, spikes.take(is_doubtful))
        left = self._energies(x, new)
        kept = np.sort(np.argsort(-left, kind="stable")[: Fit.most_strays])
        new, features, left = new.take(kept), features[kept], left[kept]
        peaks = whitened.peak_samples
        i, j = pairs_within(peaks(new), peaks(good), -whitened.length, whitened.length)
        is_near = whitened.adjacent[self._channels[new.labels[i]], self._channels[good.labels[j]]]
        good = good.take(np.unique(j[is_near]))

        at, padding = Placements(*map(np.append, new, good)), (0, len(good.ticks))
        times, drifts = (
            whitened.traces.first(chunk) + whitened.offsets(at),
            self._weights[at.labels] @ nodes,
        )
        training = TrainingSpikes(
            *at, times, drifts, drifts, np.pad(features, (padding, (0, 0), (0, 0)))
        )
        return Strays(ChunkResult(chunk, nodes, nodes, good, training), np.pad(left, padding))

    def _energies(self, x: NDArray, at: Placements) -> NDArray:
        features = self._extractor.of_traces(x, at.ticks, self._channels[at.labels])
        return np.einsum("ncs,ncs->n", features, features)
