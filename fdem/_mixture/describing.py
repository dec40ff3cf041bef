"""From series to their features, a few at a time, so that nothing else is held for all of them."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from .._spectra.periodogram import fill_pmf, refuse_rows
from .._spectra.variants import regridded
from .._threads import Threads, spans
from .features import Features
from .ragged import Ragged, precision_of

_BATCH_SAMPLES = 1 << 18  # a few times as many stay in the second-level cache

# Series (n, channels, any one length) and their pmfs (n, channels, bins) -> features (n, ...)
Finish = Callable[[NDArray, NDArray], NDArray]


def spectral_features(
    X: NDArray | Ragged, threads: Threads, n_times: int | None = None, finish: Finish | None = None
) -> Features:
    """The pmfs of series on the grid of the length `n_times`, or what `finish` makes of them."""
    real, n_times = precision_of(X), n_times or X[0].shape[-1]
    shape = (math.prod(X[0].shape[:-1]), n_times // 2)
    width = math.prod(shape)
    if finish:
        width = finish(np.ones((1, shape[0], 1)) * np.arange(n_times), np.ones((1, *shape))).size
    features = Features(len(X), width, real, threads)

    def work(block: slice) -> NDArray:
        faulty = []
        rows = np.empty((block.stop - block.start, width), real)
        for places, series in batches(X[block]):
            pmf, lacking = pmf_on_grid(series, n_times, real)
            if len(lacking):
                faulty += (block.start + np.arange(len(rows))[places][lacking]).tolist()
            else:
                rows[places] = (finish(series, pmf) if finish else pmf).reshape(len(pmf), -1)
        features.store(block, rows)
        return np.sort(np.array(faulty, np.int64))

    refuse_rows(X, threads.map(work, features.parts))
    return features


def pmf_on_grid(series: NDArray, n_times: int, real: np.dtype) -> tuple[NDArray, NDArray]:
    """(n, channels, any length) -> (n, channels, n_times // 2), and the rows that have no pmf."""
    pmf = np.empty((*series.shape[:2], series.shape[2] // 2), real)
    lacking = fill_pmf(series, pmf)
    pmf[lacking] = 0
    return regridded(pmf, series.shape[2], n_times), lacking


def batches(X: NDArray | Ragged) -> Iterator[tuple[slice | NDArray, NDArray]]:
    """Rows, and their series as (n, channels, one length)."""
    if isinstance(X, np.ndarray):
        for rows in spans(len(X), max(1, _BATCH_SAMPLES // X[0].size)):
            yield rows, X[rows].reshape(rows.stop - rows.start, -1, X.shape[-1])
        return
    lengths = np.array([one.shape[-1] for one in X])
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for some in spans(len(alike), max(1, _BATCH_SAMPLES // X[alike[0]].size)):
            yield alike[some], np.stack([np.atleast_2d(X[i]) for i in alike[some].tolist()])
