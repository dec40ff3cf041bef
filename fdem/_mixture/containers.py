"""Series that are not one NumPy array: lists of unequal lengths, and Dask arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import listing, random_generator, real_array
from .inputs import Ragged
from .search import SAMPLE_SIZE


def sample_of(X: Any, random_state: Any) -> NDArray:
    """Up to SAMPLE_SIZE series of a Dask array, as a NumPy one."""
    if np.isnan(X.shape).any():
        raise ValueError("the Dask array's shape is unknown; call X.compute_chunk_sizes() first")
    rows = random_generator(random_state).choice(len(X), min(len(X), SAMPLE_SIZE), replace=False)
    sample = X[np.sort(rows)].compute()
    # A faulty row is left for the workers, who can name its place in the whole.
    flat = sample.reshape(len(sample), -1)
    usable = np.isfinite(flat).all(axis=1) & (flat != flat[:, :1]).any(axis=1)
    return sample[usable] if usable.any() else sample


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
