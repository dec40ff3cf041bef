"""Series of unequal lengths."""

from typing import Any

import numpy as np

from .._checks import listing, real_array
from .inputs import Ragged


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
