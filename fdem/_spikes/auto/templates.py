"""A unit's whitened waveform, denoised to a few channels and a low rank."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._spectra.variants import tukey
from .filter_bank import LowRank
from .space import Space

_MOST_RANK = 6
_NEGLIGIBLE = 1.5  # energy, where noise has 1 in every direction
_NEGLIGIBLE_SHARE = 1e-3


class Firing(NamedTuple):
    """What is known of a template's spikes."""

    n_spikes: int  # in the sample
    rate: float  # spikes a sample
    spread: float  # the sd of their amplitudes, whose mean is 1
    misfit: float  # the energy, beyond noise, by which they differ from it in shape


@dataclass(frozen=True, eq=False)
class Template:
    home: int  # the channel whose neighbourhood it covers
    waveform: NDArray  # (channels of the neighbourhood, length)
    filter: LowRank  # the same, with orthonormal temporal rows
    error: float  # the energy of the noise left in it
    firing: Firing

    @classmethod
    def denoised(
        cls, space: Space, home: int, mean: NDArray, weights: NDArray, firing: Firing
    ) -> Self:
        """Each row of `mean` has noise of variance 1 / weight in every direction."""
        mean = mean * tukey(space.length).astype(np.float32)
        variance, freedom = 1 / weights, space.row_energy
        excess = (mean**2).sum(axis=1) / (freedom * variance)
        strong = excess >= min(1 + 4 * np.sqrt(2 / freedom), excess.max())
        # Noise alone gives singular values up to sd (sqrt(rows) + sqrt(columns)).
        edge = 1.3 * variance[strong].mean() * (np.sqrt(strong.sum()) + np.sqrt(freedom)) ** 2
        rows = mean[strong].astype(np.float64)
        energies, mixes = np.linalg.eigh(rows @ rows.T)
        rank = int(
            np.clip(
                np.sum(energies > max(edge, 2 * _NEGLIGIBLE, _NEGLIGIBLE_SHARE * energies[-1])),
                1,
                _MOST_RANK,
            )
        )
        temporal = mixes[:, -rank:].T @ rows / np.sqrt(energies[-rank:, None] + 1e-30)
        spatial = temporal @ mean.T
        heard = (spatial**2).sum(axis=0)
        floor = np.maximum((rank + 3 * np.sqrt(2 * rank) + 2) * variance, _NEGLIGIBLE / 3)
        kept = (heard > floor) | (heard == heard.max())
        error = float(rank * (variance[kept].sum() + freedom * variance[strong].mean()))
        low_rank = LowRank(space.channels[home][kept], spatial[:, kept], temporal)
        return cls.of(space, home, low_rank, error, firing)

    @classmethod
    def of(cls, space: Space, home: int, low_rank: LowRank, error: float, firing: Firing) -> Self:
        channels, spatial, temporal = low_rank
        low_rank = LowRank(channels, spatial.astype(np.float32), temporal.astype(np.float32))
        waveform = np.zeros((space.channels.shape[1], space.length), np.float32)
        waveform[np.isin(space.channels[home], channels)] = low_rank.spatial.T @ low_rank.temporal
        return cls(home, waveform, low_rank, error, firing)

    @property
    def energy(self) -> float:
        return float((self.filter.spatial**2).sum())
