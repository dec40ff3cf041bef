"""Series of unequal lengths, as they are given or as gaps leave them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import listing, real_array
from .._kernels.arrays import precision
from .._spectra.gaps import completed, shortfall

Ragged = list[NDArray]  # series (any length,) or (channels, any length)


def is_ragged(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return len({np.shape(one) for one in X}) > 1
    return (
        getattr(X, "dtype", None) == np.dtype(object)
        and X.ndim == 1
        and len(X) > 0
        and np.ndim(next(iter(X))) > 0
    )


def as_ragged(X: Any) -> Ragged:
    series = [
        real_array("each series", one) for one in (X.to_numpy() if hasattr(X, "columns") else X)
    ]
    if len({one.shape[:-1] for one in series}) != 1:
        raise ValueError("X must hold series that all have the same channels, and at least one")
    if short := [i for i, one in enumerate(series) if one.shape[-1] < 3]:
        raise ValueError(f"X has fewer than 3 samples in rows {listing(short)}; remove them")
    return series


def precision_of(X: NDArray | Ragged) -> np.dtype:
    dtypes = {X.dtype} if isinstance(X, np.ndarray) else {one.dtype for one in X}
    return precision(np.result_type(*dtypes))


def in_kernel_floats(X: NDArray | Ragged) -> NDArray | Ragged:
    """Sums of float16 overflow, and neither the kernels nor the FFTs take longdouble."""

    def converted(x: NDArray) -> NDArray:
        return x.astype(precision(x.dtype)) if x.dtype.char in "eg" else x

    return converted(X) if isinstance(X, np.ndarray) else list(map(converted, X))


def without_gaps(X: NDArray | Ragged) -> NDArray | Ragged:
    """X itself if it has no NaN; else each series over its own span, completed."""
    if isinstance(X, np.ndarray):
        rows = np.flatnonzero(np.isnan(X.max(axis=tuple(range(1, X.ndim))))).tolist()
    else:
        rows = [row for row, one in enumerate(X) if np.isnan(one.max())]
    if not rows:
        return X
    if faults := {row: fault for row in rows if (fault := shortfall(X[row]))}:
        row, fault = next(iter(faults.items()))
        raise ValueError(
            f"X lacks too much in rows {listing(list(faults))} (row {row} has {fault}); remove "
            "them, or cut them to a fuller stretch"
        )
    series = list(X)
    for row in rows:
        series[row] = completed(X[row])
    return series
