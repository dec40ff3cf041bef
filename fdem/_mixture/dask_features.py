"""Features of series in a Dask array, kept on its workers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import random_generator
from .._extras import require
from .._spectra.gaps import shortfall
from .._threads import Threads
from .search import SAMPLE_SIZE


def is_dask_array(X: Any) -> bool:
    return type(X).__module__.split(".")[0] == "dask" and hasattr(X, "to_delayed")


def sample_of(X: Any, random_state: Any, keeps_gaps: bool) -> NDArray:
    """Up to SAMPLE_SIZE series of a Dask array, as a NumPy one."""
    if np.isnan(X.shape).any():
        raise ValueError("the Dask array's shape is unknown; call X.compute_chunk_sizes() first")
    rows = random_generator(random_state).choice(len(X), min(len(X), SAMPLE_SIZE), replace=False)
    sample = X[np.sort(rows)].compute()
    # A faulty row is left for the workers, who can name its place in the whole.
    flat = sample.reshape(len(sample), -1)
    usable = np.isfinite(flat).all(axis=1)
    if keeps_gaps:
        usable = ~np.isinf(flat).any(axis=1) & [shortfall(one) is None for one in sample]
    usable &= np.fmax.reduce(flat, axis=1) > np.fmin.reduce(flat, axis=1)
    return sample[usable] if usable.any() else sample


class DaskFeatures:
    """The features of a Dask array. They stay where its blocks are; only their sums travel."""

    def __init__(self, X: Any, describe: Callable[[NDArray, Threads], Any]) -> None:
        self._dask, self.n_rows = require("dask", "dask"), X.shape[0]
        X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1))
        starts = np.cumsum([0, *X.chunks[0]]).tolist()

        def features(block: NDArray, start: int) -> Any:
            try:
                return describe(block, Threads(1))
            except ValueError as error:
                raise ValueError(f"counting from row {start}, {error}") from None

        blocks = zip(X.to_delayed().ravel(), starts, X.chunks[0], strict=False)
        self._blocks = self._dask.persist(
            *(self._dask.delayed(features)(block, start) for block, start, size in blocks if size)
        )

    def is_one_call(self, n_clusters: int) -> bool:
        return False

    @cached_property
    def mean(self) -> NDArray:
        return sum(self._each(lambda block: block.mean * block.n_rows)) / self.n_rows

    def expect(self, weights: NDArray, means: NDArray, family: Any) -> Any:
        parts = self._each(lambda block: block.expect(weights.copy(), means.copy(), family))
        return type(parts[0])(*(np.sum(column, axis=0) for column in zip(*parts, strict=True)))

    def assign(self, slopes: NDArray, intercepts: NDArray, *, soft: bool = False) -> Any:
        parts = self._each(lambda block: block.assign(slopes.copy(), intercepts.copy(), soft=soft))
        return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))

    def _each(self, work: Callable[[Any], Any]) -> tuple:
        """The arrays that `work` holds arrive unaligned, so it must copy them for the kernels."""
        return self._dask.compute(*map(self._dask.delayed(work), self._blocks))
