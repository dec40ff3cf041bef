"""From series of any length to periodograms on one grid of frequencies.

How far a peak leaks into the bins around it depends on the length of the series. So periodograms
of different lengths differ, however they are interpolated, and length would decide the clusters.
Here every periodogram is taken at one length. A longer series is averaged over segments of that
length, and a shorter one is continued by its own autoregression.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._kernels.arrays import FLOAT64
from .._spectra.gaps import continued
from .._spectra.periodogram import fill_pmf, refuse_rows
from .._spectra.variants import taper
from .._threads import Threads
from .features import Features
from .ragged import Series, batches, precision_of, standardised

_FEW_SAMPLES = 1 << 16  # which are quicker to describe at once than to cut into batches


def spectral_features(X: NDArray, threads: Threads) -> Features:
    """Return the pmfs of equally long series, or raise an error naming those that have none."""
    real = precision_of(X)
    n_bins = X.shape[-1] // 2
    features = Features(len(X), math.prod(X.shape[1:-1]) * n_bins, real, threads)

    def work(block: slice) -> NDArray:
        series = X[block].reshape(block.stop - block.start, -1, X.shape[-1])
        pmf = np.empty((*series.shape[:2], n_bins), real)
        lacking = fill_pmf(series, pmf)
        features.store(block, pmf.reshape(len(pmf), -1))
        return block.start + lacking

    refuse_rows(X, threads.map(work, features.parts))
    return features


def features_by_batch(
    X: Series, width: int, describe: Callable[[NDArray], NDArray], threads: Threads
) -> Features:
    """Return the features that `describe` gives to batches of series (n, channels, length)."""
    real = precision_of(X)
    if isinstance(X, np.ndarray) and X.size <= _FEW_SAMPLES:
        described = describe(X.reshape(len(X), -1, X.shape[-1]))
        return Features.of(described.reshape(len(X), -1).astype(real, copy=False), threads)
    features = Features(len(X), width, real, threads)

    def work(block: slice) -> None:
        described = (
            (places, describe(series).reshape(len(series), -1))
            for places, series in batches(X[block])
        )
        features.store_batches(block, described)

    threads.map(work, features.parts)
    return features


def pmf_on_grid(series: NDArray, n_times: int, real: np.dtype, tapered: bool = False) -> NDArray:
    """Return the pmfs (n, channels, n_times // 2) of series (n, channels, any length)."""
    length = series.shape[2]
    if length == n_times:
        return _pmf(series, real, tapered)
    if length < n_times:
        rows = standardised(series, FLOAT64).reshape(-1, length)
        longer = np.array([continued(row, n_times) for row in rows])
        return _pmf(longer.reshape(len(series), -1, n_times), real, tapered)

    series = standardised(series, real)
    n_segments = math.ceil(2 * length / n_times) - 1  # they overlap by at least half
    total = np.zeros((*series.shape[:2], n_times // 2), real)
    for start in np.linspace(0, length - n_times, n_segments).round().astype(int):
        segment = series[:, :, start : start + n_times]
        power = segment.var(axis=2).sum(axis=1) + np.finfo(real).eps ** 2
        total += _pmf(segment, real, tapered) * power[:, None, None]
    return total / total.sum(axis=(1, 2), keepdims=True)


def _pmf(series: NDArray, real: np.dtype, tapered: bool) -> NDArray:
    """Return the pmfs of series (n, channels, T). That of a constant series is flat."""
    if tapered:
        series = standardised(series, real) * taper(series.shape[2]).astype(real)
    pmf = np.empty((*series.shape[:2], series.shape[2] // 2), real)
    constant = fill_pmf(series, pmf)
    if len(constant):
        pmf[constant] = 1 / pmf[0].size
    return pmf
