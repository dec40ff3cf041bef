"""Spikes, steps, trends and tones that may be nuisances, or may be what makes the classes.

Their look cannot settle it, so the series are clustered without them. A suspect is a nuisance if
the rest of the series then falls into clusters that have nothing to do with the suspect's size.
A tone may also be the fundamental of the series' own waveform, so it stays if it changes nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, chdtrc

from . import nuisances, tones
from .level_steps import have_level_steps, sizes_of_level_steps
from .parameters import LevelSteps, Suspects, Trends, WildValues
from .ragged import Series, spreads
from .repairs import Repairs
from .surrogates import autocorrelations, red_noise


class Suspect(NamedTuple):
    """Something that the series have, and the repair that would remove it."""

    sizes: NDArray  # (n,): its amplitude in each series over that of the rest, or 0 if it is absent
    max_wild_run: int = 0
    max_level_steps: int | None = None
    trend_degree: int = 0
    tones: tuple[float, ...] = ()

    def added_to(self, repairs: Repairs) -> Repairs:
        """Return the repairs, extended to remove this too."""
        return replace(
            repairs,
            max_wild_run=max(repairs.max_wild_run, self.max_wild_run),
            max_level_steps=self.max_level_steps or repairs.max_level_steps,
            trend_degree=max(repairs.trend_degree, self.trend_degree),
            tones=np.union1d(repairs.tones, self.tones),
        )


def _find_suspects(series: NDArray) -> list[Suspect]:
    """Return what is suspect in series (n, channels, T)."""
    suspects = []
    calmed = nuisances.without_wild_values(series, WildValues.max_suspect_run)
    spikes = np.subtract(series, calmed, dtype=np.float64) / spreads(calmed)[:, None, None]
    spike_sizes = np.sqrt(np.einsum("ijk,ijk->i", spikes, spikes) / spikes[0].size)
    if np.mean(spike_sizes > WildValues.min_suspect_size) >= Suspects.min_series_fraction:
        suspects.append(Suspect(spike_sizes, max_wild_run=WildValues.max_suspect_run))

    step_sizes = sizes_of_level_steps(calmed)
    if step_sizes is not None and _is_beyond_chance(
        have_level_steps, calmed, autocorrelations(calmed)
    ):
        suspects.append(Suspect(step_sizes, max_level_steps=LevelSteps.max_count))

    trend_sizes = nuisances.sizes_of_curved_trends(calmed)
    if trend_sizes is not None and _is_beyond_chance(
        nuisances.have_curved_trends, calmed, _autocorrelations_under_trends(calmed)
    ):
        suspects.append(Suspect(trend_sizes, trend_degree=Trends.max_suspect_degree))

    for frequency, sizes in tones.find_suspect_tones(calmed).items():
        suspects.append(Suspect(sizes, tones=(frequency,)))
    return suspects


def _autocorrelations_under_trends(series: NDArray) -> NDArray:
    """Return the lag-1 autocorrelation (n, channels) of the noise that may lie under a trend.

    A real trend brings a series' autocorrelation near 1, and noise with that one would wander as
    much. So it is capped, a little above the autocorrelation of what the trend leaves.
    """
    n_times = series.shape[2]
    n_terms = Trends.max_suspect_degree + 1
    of_rest = autocorrelations(nuisances.without_trends(series, Trends.max_suspect_degree))
    # Fitting k terms to AR(1) noise lowers its autocorrelation r by about (k + (k + 2) r) / T.
    unbiased = (n_times * of_rest + n_terms) / (n_times - n_terms - 2)
    cap = unbiased + Suspects.autocorrelation_errors / np.sqrt(n_times)
    return np.minimum(autocorrelations(series), cap)


def _is_beyond_chance(
    detect: Callable[[NDArray], NDArray], series: NDArray, correlations: NDArray
) -> bool:
    """Return whether `detect` flags more of the series than it does of stationary noise like them.

    A short stretch of noise that wanders often looks like a step or a trend. `detect` takes series
    (n, channels, T), and returns a flag for each series or for each of its channels. The noise has
    these lag-1 `correlations` (n, channels).
    """
    rng = np.random.default_rng(0)
    n_flagged = detect(series).sum(axis=0)
    noises = (red_noise(correlations, series.shape[2], rng) for _ in range(Suspects.n_surrogates))
    n_by_chance = sum(detect(noise).sum(axis=0) for noise in noises)
    # Under chance alone, a flag is as likely to fall in any of the surrogates as in the series.
    p_values = bdtrc(n_flagged - 1, n_flagged + n_by_chance, 1 / (1 + Suspects.n_surrogates))
    return bool(np.min(p_values) * np.size(p_values) < Suspects.chance_significance)


def with_nuisances_removed(
    sample: NDArray, repairs: Repairs, cluster: Callable[[Series], NDArray], min_clusters: int
) -> Repairs:
    """Return the sure repairs, extended to the suspects that prove to be nuisances.

    `cluster` labels repaired series, and must find `min_clusters` or more without the suspects.
    """
    suspects = _find_suspects(np.asarray(repairs.apply(sample)))
    while suspects:
        extended = repairs
        for suspect in suspects:
            extended = suspect.added_to(extended)
        rest = np.asarray(extended.apply(sample))
        labels = cluster(rest)
        if len(np.unique(labels)) < min_clusters:  # the classes have gone with some suspect
            suspects = suspects[:-1]
            continue
        # Classes in one unit may differ in scale, so there a size is also taken in that unit.
        scales = spreads(rest)
        has_one_unit = np.log(scales).std() < Suspects.max_scale_variation
        unrelated = [
            suspect
            for suspect in suspects
            if _is_unrelated(suspect.sizes, labels)
            or (has_one_unit and _is_unrelated(suspect.sizes * scales, labels))
        ]
        if len(unrelated) == len(suspects):
            are_tones = all(suspect.tones for suspect in suspects)
            is_harmless = are_tones and _are_alike(labels, cluster(repairs.apply(sample)))
            return repairs if is_harmless else extended
        suspects = unrelated
    return repairs


def _is_unrelated(sizes: NDArray, labels: NDArray) -> bool:
    """Return whether the clusters say nothing of the sizes, by the Kruskal-Wallis test."""
    _, places, ties = np.unique(sizes, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[places]
    ranks -= ranks.mean()
    clusters = np.unique(labels)
    between = sum(ranks[labels == k].sum() ** 2 / np.sum(labels == k) for k in clusters)
    statistic = (len(ranks) - 1) * between / max(float(ranks @ ranks), 1e-300)
    return bool(chdtrc(len(clusters) - 1, statistic) > Suspects.significance)


def _are_alike(first: NDArray, second: NDArray) -> bool:
    """Return whether two labellings are nearly the same, but for the clusters' numbers."""
    counts = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(counts, (first, second), 1)
    n_agreeing = min(counts.max(axis=0).sum(), counts.max(axis=1).sum())
    return bool(n_agreeing >= Suspects.min_agreement * len(first))
