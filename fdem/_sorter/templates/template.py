"""A whitened mean waveform, denoised to a few channels and a low rank.

As in Kilosort (Pachitariu et al. 2016), W = sum_r spatial_r temporal_r^T, so that a score costs
rank (channels + length) products a sample instead of channels x length. The temporal rows are the
leading right singular vectors of the mean's strong channels, and spatial = temporal @ mean^T.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._spectra.variants import tukey
from ..parameters import Templates
from ..preprocessing.filter_bank import LowRank
from ..preprocessing.whitened import WhitenedTraces


class SpikeStats(NamedTuple):
    """What is known of a template's spikes."""

    n_spikes: int  # in the sample
    rate: float  # spikes a sample
    amplitude_sd: float  # the sd of their amplitudes, whose mean is 1
    misfit: float  # the energy, beyond noise, by which they differ from it in shape


@dataclass(frozen=True, eq=False)
class Template:
    peak_channel: int  # the channel whose neighbourhood it covers
    waveform: NDArray  # (channels of the neighbourhood, length)
    filter: LowRank  # the same, with orthonormal temporal rows
    error: float  # the energy of the noise left in it
    stats: SpikeStats

    @classmethod
    def denoised(
        cls,
        whitened: WhitenedTraces,
        peak_channel: int,
        mean: NDArray,
        weights: NDArray,
        stats: SpikeStats,
    ) -> Self:
        """Each row of `mean` has noise of variance 1 / weight in every direction."""
        mean = mean * tukey(whitened.length).astype(np.float32)
        variance, freedom = 1 / weights, whitened.row_energy
        excess = (mean**2).sum(axis=1) / (freedom * variance)
        # A row of noise has a chi-squared energy; a strong one lies 4 sd above its mean.
        strong = excess >= min(1 + 4 * np.sqrt(2 / freedom), excess.max())
        # Noise alone gives singular values up to sd (sqrt(rows) + sqrt(columns)): Marchenko-Pastur.
        edge = (
            Templates.noise_margin
            * variance[strong].mean()
            * (np.sqrt(strong.sum()) + np.sqrt(freedom)) ** 2
        )
        rows = mean[strong].astype(np.float64)
        energies, mixes = np.linalg.eigh(rows @ rows.T)
        rank = int(
            np.clip(
                np.sum(
                    energies
                    > max(edge, 2 * Templates.negligible, Templates.negligible_share * energies[-1])
                ),
                1,
                Templates.most_rank,
            )
        )
        temporal = mixes[:, -rank:].T @ rows / np.sqrt(energies[-rank:, None] + 1e-30)
        spatial = temporal @ mean.T
        heard = (spatial**2).sum(axis=0)
        # Chi-squared again, now with `rank` degrees of freedom: 3 sd, and 2 for its long tail.
        floor = np.maximum((rank + 3 * np.sqrt(2 * rank) + 2) * variance, Templates.negligible / 3)
        kept = (heard > floor) | (heard == heard.max())
        error = float(rank * (variance[kept].sum() + freedom * variance[strong].mean()))
        low_rank = LowRank(whitened.channels[peak_channel][kept], spatial[:, kept], temporal)
        return cls.of(whitened, peak_channel, low_rank, error, stats)

    @classmethod
    def of(
        cls,
        whitened: WhitenedTraces,
        peak_channel: int,
        low_rank: LowRank,
        error: float,
        stats: SpikeStats,
    ) -> Self:
        channels, spatial, temporal = low_rank
        low_rank = LowRank(channels, spatial.astype(np.float32), temporal.astype(np.float32))
        waveform = np.zeros((whitened.channels.shape[1], whitened.length), np.float32)
        waveform[np.isin(whitened.channels[peak_channel], channels)] = (
            low_rank.spatial.T @ low_rank.temporal
        )
        return cls(peak_channel, waveform, low_rank, error, stats)

    @property
    def energy(self) -> float:
        return float((self.filter.spatial**2).sum())
