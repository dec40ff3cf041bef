"""A whitened mean waveform, denoised to a few channels and a low rank.

As in Kilosort (Pachitariu et al. 2016), W = sum_r footprint_r temporal_r^T, so that a score costs
rank (channels + length) products a sample instead of channels x length. The temporal rows are the
leading right singular vectors of the mean's strong channels, and footprint = temporal @ mean^T.
Drift changes the footprints alone.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._spectra.variants import tukey
from ..core.axes import principal_axes
from ..core.probe import Probe
from ..core.trajectory import Trajectory, nearest_knots
from ..parameters import Templates
from ..preprocessing.whitened import WhitenedTraces
from .footprints import Observed, smoothed


class SpikeStats(NamedTuple):
    """What is known of a template's spikes."""

    n_spikes: int  # in the sample
    rate: float  # spikes a sample
    amplitude_sd: float  # the sd of their amplitudes, whose mean is 1
    variation: float  # the energy, beyond noise, by which they differ from it in shape
    is_background: bool = False  # if so they are no unit's, and it only keeps them from the units


class Means(NamedTuple):
    """Mean waveforms at some drifts. Each row has noise of variance 1 / weight in any direction."""

    drifts: NDArray  # (n,), rising
    waveforms: NDArray  # (n, channels of the neighbourhood, length)
    weights: NDArray  # (n, channels)

    def moved(self, whitened: WhitenedTraces, old: int, new: int) -> "Means":
        """From the neighbourhood of one peak channel to that of another."""
        sources, is_shared = whitened.shared_channels(old, new)
        return Means(
            self.drifts, self.waveforms[:, sources] * is_shared[:, None], self.weights[:, sources]
        )


@dataclass(frozen=True, eq=False)
class Template:
    peak_channel: int  # the channel whose neighbourhood it covers
    temporal: NDArray  # (rank, length), orthonormal
    footprints: NDArray  # (knots, rank, channels of the neighbourhood), 0 where it is not heard
    errors: NDArray  # (knots,): the energy by which it may be wrong
    counts: NDArray  # (knots,): about how many spikes it was learned from
    stats: SpikeStats
    depth: float = 0.0  # on a probe that moves: where the cell is at displacement 0

    @classmethod
    def denoised(
        cls,
        whitened: WhitenedTraces,
        trajectory: Trajectory,
        peak_channel: int,
        means: Means,
        stats: SpikeStats,
    ) -> Self:
        taper = _taper(whitened.length)
        temporal, shape_error = _temporal_shapes(whitened, *_in_thirds(means), taper)
        footprints = (temporal * taper) @ means.waveforms.swapaxes(1, 2)
        seen = Observed(means.drifts, footprints, means.weights.mean(axis=1))
        if not trajectory.is_still:
            template = cls(peak_channel, temporal, footprints, np.empty(0), np.empty(0), stats)
            template = template.refitted(whitened, trajectory.probe, trajectory.knots, seen)
            return replace(template, errors=template.errors + shape_error)
        variances = 1 / means.weights[0]
        footprints = _where_heard(footprints, variances)
        error = len(temporal) * variances[footprints[0].any(axis=0)].sum() + shape_error
        return cls(peak_channel, temporal, footprints, np.array([error]), seen.weights, stats)

    def refitted(
        self, whitened: WhitenedTraces, probe: Probe | None, knots: NDArray, seen: Observed
    ) -> Self:
        """With footprints at these knots, from what was seen."""
        footprints, errors, depth = smoothed(whitened, probe, knots, self.peak_channel, seen)
        footprints = footprints * whitened.in_group[self.peak_channel]
        footprints = _where_heard(footprints, 1 / seen.weights.sum())
        counts = np.bincount(nearest_knots(knots, seen.drifts), seen.weights, len(knots))
        return replace(self, footprints=footprints, errors=errors, counts=counts, depth=depth)

    def recentred(self, whitened: WhitenedTraces) -> Self:
        """On the neighbourhood of the channel where it usually peaks."""
        old = whitened.channels[self.peak_channel]
        peak_channel = int(old[np.abs(self.waveform).max(axis=1).argmax()])
        sources, is_shared = whitened.shared_channels(self.peak_channel, peak_channel)
        footprints = self.footprints[:, :, sources] * is_shared
        return replace(self, peak_channel=peak_channel, footprints=footprints)

    def observed(self, knots: NDArray) -> Observed:
        """What it was learned from, near enough."""
        seen = self.counts > 0
        return Observed(knots[seen], self.footprints[seen], self.counts[seen])

    def waveforms_at(self, knots: NDArray, drifts: NDArray, gains: ArrayLike = 1) -> NDArray:
        """(drifts, channels of the neighbourhood, length); `gains` are for the first two."""
        places = np.interp(drifts, knots, np.arange(len(knots)))
        shares = np.maximum(1 - np.abs(places[:, None] - np.arange(len(knots))), 0)
        footprints = np.tensordot(shares, self.footprints, 1).swapaxes(1, 2)
        return (footprints * np.asarray(gains)[..., None]).astype(np.float32) @ self.temporal

    @cached_property
    def usual_knot(self) -> int:
        """That of its median spike."""
        return int(np.searchsorted(self.counts.cumsum(), self.counts.sum() / 2))

    @property
    def waveform(self) -> NDArray:
        """(channels of the neighbourhood, length), at its usual knot."""
        return self.footprints[self.usual_knot].T @ self.temporal

    @cached_property
    def energy(self) -> float:
        return float((self.footprints[self.usual_knot] ** 2).sum())

    @property
    def error(self) -> float:
        return float(self.errors[self.usual_knot])


@cache
def _taper(length: int) -> NDArray:
    return tukey(length).astype(np.float32)


def _in_thirds(means: Means) -> tuple[NDArray, NDArray]:
    """Blurring over drift keeps the shapes; thirds keep the fine ones too."""
    _, waveforms, weights = means
    if len(waveforms) == 1:
        return waveforms, weights
    totals = weights.sum(axis=1)
    thirds = (3 * (totals.cumsum() - totals / 2) / totals.sum()).astype(np.intp)
    return pooled_rows(waveforms, weights, thirds)


def pooled_rows(waveforms: NDArray, weights: NDArray, labels: NDArray) -> tuple[NDArray, NDArray]:
    """Of `Means`: the weighted mean and total weight for each label that occurs, in order."""
    is_member = np.flatnonzero(np.bincount(labels))[:, None] == labels
    totals = is_member @ weights
    shares = (weights.T[:, None] * is_member / totals.T[:, :, None]).astype(np.float32)
    pooled = np.empty((len(totals), *waveforms.shape[1:]), np.float32)
    np.matmul(shares, waveforms.swapaxes(0, 1), out=pooled.swapaxes(0, 1))
    return pooled, totals


def _temporal_shapes(
    whitened: WhitenedTraces, waveforms: NDArray, weights: NDArray, taper: NDArray
) -> tuple[NDArray, float]:
    """The shapes, and the energy of the noise that they leave in a template."""
    rows, variance = waveforms.reshape(-1, whitened.length) * taper, 1 / weights.ravel()
    freedom = whitened.row_energy
    excess = np.einsum("nt,nt->n", rows, rows) / (freedom * variance)
    # A row of noise has a chi-squared energy; a strong one lies 4 sd above its mean.
    strong = excess >= min(1 + 4 * np.sqrt(2 / freedom), excess.max())
    rows, noise = rows[strong], variance[strong].mean()
    # Noise alone gives singular values up to sd (sqrt(rows) + sqrt(columns)): Marchenko-Pastur.
    edge = Templates.noise_margin * noise * (np.sqrt(len(rows)) + np.sqrt(freedom)) ** 2
    shapes, scores = principal_axes(rows, Templates.most_rank)
    energies = np.einsum("rn,rn->r", scores, scores)
    least = max(
        edge, 2 * Templates.negligible * len(waveforms), Templates.negligible_share * energies[0]
    )
    rank = max(int(np.sum(energies > least)), 1)
    return shapes[:rank], rank * freedom * noise / len(waveforms)


def _where_heard(footprints: NDArray, variances: NDArray | float) -> NDArray:
    """With 0 on the channels that have no more than noise."""
    rank, heard = footprints.shape[1], (footprints**2).sum(axis=1, keepdims=True)
    # Chi-squared again, now with `rank` degrees of freedom: 3 sd, and 2 for its long tail.
    floor = np.maximum((rank + 3 * np.sqrt(2 * rank) + 2) * variances, Templates.negligible / 3)
    kept = (heard > floor) | (heard == heard.max(axis=2, keepdims=True))
    return (footprints * kept).astype(np.float32)
