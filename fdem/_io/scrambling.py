"""Signs that a headerless file is being read with the wrong dtype or channel count."""

import numpy as np
from numpy.typing import NDArray

from .recording import Segment

_VALUES = 1 << 14
_MOST_CHANNELS = 400


def scrambling(segment: Segment) -> str | None:
    """What looks wrong in the middle of the segment, if anything does."""
    n_samples, n_channels = segment.shape
    length = max(_VALUES // n_channels, 16)
    if n_samples < length:
        return None
    start = (n_samples - length) // 2
    samples = segment.read(start, start + length).ravel()
    with np.errstate(all="ignore"):
        values = np.nan_to_num(samples.astype(np.float64), posinf=0, neginf=0)
    return _wrong_dtype(values, samples.dtype) or _wrong_count(values, n_channels)


def _wrong_dtype(values: NDArray, dtype: np.dtype) -> str | None:
    if dtype.kind == "f":
        sizes = np.abs(values[values != 0])
        if len(sizes) and np.mean((sizes < 1e-20) | (sizes > 1e20)) > 0.2:
            return "its values are absurdly large or small, as integers read as floats are"
        return None
    # The low half of a wider number is uniform noise, whose steps average a third of the range.
    full_range = 2.0 ** (8 * dtype.itemsize)
    if max(np.abs(np.diff(values[half::2])).mean() for half in (0, 1)) > 0.3 * full_range:
        return "its values jump across their whole range, as pieces of wider numbers do"
    return None


def _wrong_count(values: NDArray, n_channels: int) -> str | None:
    """A value is most like its own channel's last, so distance by lag dips at the true count."""
    if n_channels > _MOST_CHANNELS:
        return None
    values = values.astype(np.float32)
    lags = range(1, _MOST_CHANNELS + 2)
    distance = np.array([np.inf, *(np.abs(values[lag:] - values[:-lag]).mean() for lag in lags)])
    dips = 1 + np.flatnonzero(distance[1:-1] < 0.95 * np.minimum(distance[:-2], distance[2:]))
    if n_channels in dips:  # then lag 1 is low only because neighbouring channels are alike
        dips = dips[dips > 1]
    if len(dips) == 0:
        return None
    best = int(dips[distance[dips].argmin()])
    if distance[best] < 0.92 * distance[n_channels]:
        return f"it is smoother as {best} channel{'s' * (best > 1)}"
    return None
