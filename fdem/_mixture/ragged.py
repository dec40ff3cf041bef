"""Collections whose series may differ in length, and batches of equally long series from them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import real_array
from .._kernels.arrays import precision
from .._threads import spans
from .parameters import FirstLook, Lengths

Ragged = list[NDArray]  # series (any length,) or (channels, any length)
Series = NDArray | Ragged  # or an array (n, n_times) or (n, channels, n_times)

_BATCH_SAMPLES = 1 << 18  # a few times as many stay in the second-level cache


def is_ragged(X: Any) -> bool:
    """Return whether X is a list of unequal series, or a one-dimensional array of series."""
    if isinstance(X, list | tuple):
        return len({np.shape(one) for one in X}) > 1
    holds_objects = getattr(X, "dtype", None) == np.dtype(object)
    return holds_objects and X.ndim == 1 and len(X) > 0 and np.ndim(next(iter(X))) > 0


def as_ragged(X: Any) -> Ragged:
    """Return the series in X as a list of real arrays that all have the same channels."""
    series = [real_array("each series", one) for one in X]
    if len({one.shape[:-1] for one in series}) != 1:
        raise ValueError(
            "X must hold series that all have the same channels, and at least one. Time is the "
            "last axis, so if each is (times, channels), pass [x.T for x in X]"
        )
    return series


def precision_of(X: Series) -> np.dtype:
    """Return the floating-point type of the results for these series."""
    if isinstance(X, np.ndarray):
        return precision(X.dtype)
    return precision(np.result_type(*{one.dtype for one in X}))


def in_kernel_floats(X: Series) -> Series:
    """Convert float16, whose sums overflow, and longdouble, which no kernel or FFT takes."""

    def converted(values: NDArray) -> NDArray:
        return values.astype(precision(values.dtype)) if values.dtype.char in "eg" else values

    return converted(X) if isinstance(X, np.ndarray) else list(map(converted, X))


def take(X: Series, rows: NDArray) -> Series:
    """Return the series at some rising row numbers, with no copy if those are all of them."""
    if len(rows) == len(X):
        return X
    return X[rows] if isinstance(X, np.ndarray) else [X[row] for row in rows.tolist()]


def rows_constant_in(samples: NDArray) -> NDArray:
    """Return the rows of samples (n, T) or (n, channels, T) in which no channel changes."""
    has_equal_ends = samples[..., 0] == samples[..., -1]  # which rules out most rows quickly
    if samples.ndim == 3:
        has_equal_ends = has_equal_ends.all(axis=1)
    rows = has_equal_ends.nonzero()[0]
    if len(rows) == 0:
        return rows
    candidates = samples[rows]
    return rows[(candidates == candidates[..., :1]).reshape(len(rows), -1).all(axis=1)]


def spread_sample(X: Series, max_series: int) -> Series:
    """Return at most `max_series` of the series, evenly spaced through the collection."""
    if len(X) <= max_series:
        return X
    return take(X, np.linspace(0, len(X) - 1, max_series).astype(int))


def grid_length(X: Series) -> int:
    """Return the length whose frequencies the series are compared at."""
    if isinstance(X, np.ndarray):
        return X.shape[-1]
    lengths = [one.shape[-1] for one in X]
    return int(np.quantile(lengths, Lengths.grid_quantile, method="lower"))


def cropped_sample(X: Series, max_series: int) -> NDArray:
    """Return some series, cut to the grid's length, as one array (n, channels, n_times)."""
    n_times = grid_length(X)
    n_affordable = FirstLook.max_samples // X[0][..., :n_times].size
    max_series = min(max_series, max(n_affordable, FirstLook.min_series))
    if not isinstance(X, np.ndarray):
        X = [one[..., :n_times] for one in X if one.shape[-1] >= n_times]
    sample = np.asarray(spread_sample(X, max_series))
    return sample.reshape(len(sample), -1, n_times)


def batches(
    X: Series, max_samples: int = _BATCH_SAMPLES, min_series: int = 1
) -> Iterator[tuple[slice | NDArray, NDArray]]:
    """Yield row numbers, and those rows' series as an array (n, channels, one length)."""
    if isinstance(X, np.ndarray):
        for rows in spans(len(X), max(min_series, max_samples // X[0].size)):
            yield rows, X[rows].reshape(rows.stop - rows.start, -1, X.shape[-1])
        return
    lengths = np.array([one.shape[-1] for one in X])
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for part in spans(len(alike), max(min_series, max_samples // X[alike[0]].size)):
            yield alike[part], np.stack([np.atleast_2d(X[row]) for row in alike[part].tolist()])


def map_batches(change: Callable[[NDArray], NDArray], X: Series) -> Series:
    """Apply a function of arrays (n, channels, length) to every series, and keep X's form."""
    if isinstance(X, np.ndarray):
        changed = None
        for rows, batch in batches(X):
            result = change(batch)
            if result is batch and changed is None:
                continue
            if changed is None:
                changed = np.array(X, precision_of(X), order="C")
            changed[rows] = result.reshape(-1, *X.shape[1:])
        return X if changed is None else changed
    series = list(X)
    for rows, batch in batches(X):
        results = change(batch)
        if results is batch:
            continue
        for row, result in zip(np.arange(len(X))[rows].tolist(), results, strict=True):
            series[row] = result.reshape(X[row].shape)
    return series


def standardised(series: NDArray, real: np.dtype) -> NDArray:
    """Return series (n, channels, T) with mean 0 in each channel, and variance 1 over all."""
    wide = precision(series.dtype)
    with np.errstate(over="ignore"):
        centred = np.subtract(series, series[..., :1], dtype=wide, order="C")
        power = np.einsum("ijk,ijk->i", centred, centred)
    if not ((power > 1e-25) & (power < 1e30)).all():  # the squares may have left the range
        largest = np.abs(series, dtype=wide).max(axis=(1, 2), keepdims=True)
        centred = np.ldexp(series.astype(wide), -np.frexp(largest)[1], order="C")
        centred -= centred[..., :1].copy()
    centred -= centred.mean(axis=2, keepdims=True)
    spread = np.sqrt(np.einsum("ijk,ijk->i", centred, centred) / centred[0].size)
    centred /= np.where(spread > 0, spread, 1)[:, None, None]
    return centred.astype(real, copy=False)


def spreads(series: NDArray) -> NDArray:
    """Return the mean absolute deviation (n,) of each of the series (n, channels, T), never 0."""
    deviations = series - series.mean(axis=2, keepdims=True, dtype=np.float64)
    return np.abs(deviations, out=deviations).mean(axis=(1, 2)) + np.finfo(np.float64).tiny
