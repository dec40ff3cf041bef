"""The kinds of things that SpectralMixture clusters, each read as a pmf."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._kernels.arrays import precision
from .._spectra import variants
from .._spectra.periodogram import frequencies
from .._threads import Threads
from .describing import spectral_features
from .features import Features
from .ragged import Ragged
from .views import other_views, view_widths

KINDS = ("series", "images", "matrices", "pmfs")
_SHORT_QUANTILE = 0.1


@dataclass(frozen=True, eq=False)
class Bins:
    """What the bins of a fitted model are."""

    kind: str
    shape: tuple[int, ...]  # of one spectrum
    frequencies: NDArray
    n_observations: int  # the n of the paper's likelihood; for series, their length
    weights: NDArray  # flat: a bin's degrees of freedom, over 2
    band_edges: NDArray | None = None  # where a series' bins are tempered into bands
    view_weights: NDArray | None = None  # of the views that are joined, the spectrum first
    n_draws: float | None = None  # the n of the likelihood of joined views

    @cached_property
    def view_widths(self) -> NDArray:
        if self.view_weights is None:
            return np.array([math.prod(self.shape)])
        return view_widths(math.prod(self.shape[:-1]), self.n_observations)

    def scales(self, real: np.dtype) -> NDArray:
        """The weight of each feature's view."""
        assert self.view_weights is not None
        return np.repeat(self.view_weights, self.view_widths).astype(real)

    def pooled(self, edges: NDArray) -> "Bins":
        """A series' bins, summed between edges."""
        centres = np.add.reduceat(self.frequencies, edges[:-1]) / np.diff(edges)
        weights = np.add.reduceat(self.weights.reshape(self.shape), edges[:-1], axis=-1)
        return replace(self, shape=weights.shape, frequencies=centres, weights=weights.ravel())

    def features(self, X: NDArray | Ragged, threads: Threads) -> Features:
        if self.kind == "series":
            finish = None if self.band_edges is None else self._views
            return spectral_features(X, threads, self.n_observations, finish)
        assert isinstance(X, np.ndarray)
        masses, need = _MASSES[self.kind]
        features = Features(len(X), len(self.weights), precision(X.dtype), threads)

        def work(block: slice) -> None:
            pmf = variants.normalised(masses(X[block]), block.start, need)
            features.store(block, pmf.astype(features.dtype, order="C"))

        threads.map(work, features.parts)
        return features

    def _views(self, series: NDArray, pmf: NDArray) -> NDArray:
        assert self.band_edges is not None
        spectra = variants.tempered(pmf, self.band_edges).reshape(len(pmf), -1)
        if self.view_weights is None:  # a model of fdem 0.1
            return spectra
        views = np.hstack([spectra, *other_views(series, self.n_observations, pmf.dtype)])
        return np.multiply(views, self.scales(pmf.dtype), out=views)


_MASSES: dict[str, tuple[Callable[[NDArray], NDArray], str]] = {
    "images": (variants.image_pmf, "images that vary, with no NaN or inf"),
    "matrices": (variants.eigenvalues, "symmetric, positive semi-definite, non-zero matrices"),
    "pmfs": (np.asarray, "masses that are finite, not negative, and not all zero"),
}


def bins_of(X: NDArray | Ragged, kind: str, *, banded: bool) -> Bins:
    if kind == "series":
        return _series_bins(X, banded)
    if not isinstance(X, np.ndarray):
        raise ValueError(f"{kind} must all have one shape; only series may differ in length")
    if kind == "pmfs":
        size = X[0].size
        return Bins(kind, X.shape[1:], np.arange(X.shape[-1]), 2 * size, np.ones(size))
    if X.ndim != 3 or (kind == "matrices" and X.shape[1] != X.shape[2]):
        wanted = "(n, size, size)" if kind == "matrices" else "(n, height, width)"
        raise ValueError(f"kind={kind!r} takes X of shape {wanted}, not {X.shape}")
    height, width = X.shape[1:]
    if kind == "matrices":
        return Bins(kind, (width,), np.arange(1, width + 1), width, np.ones(width))
    grid = np.stack(np.meshgrid(np.fft.fftfreq(height), np.fft.rfftfreq(width), indexing="ij"), -1)
    weights = np.where(grid[:, :, 1] % 0.5 == 0, 0.5, 1).ravel()  # those columns hold mirror pairs
    weights[0] = 0
    return Bins(kind, grid.shape[:2], grid, height * width, weights)


def _series_bins(X: NDArray | Ragged, banded: bool) -> Bins:
    # Short series cannot fill a fine grid, but one or two should not coarsen it for all.
    lengths = X.shape[-1] if isinstance(X, np.ndarray) else [one.shape[-1] for one in X]
    n_times = int(np.quantile(lengths, _SHORT_QUANTILE, method="lower"))
    channels = X[0].shape[:-1]
    weights = series_weights(channels, n_times)
    bins = Bins("series", (*channels, n_times // 2), frequencies(n_times), n_times, weights)
    if not banded:
        return bins
    edges = variants.band_edges(n_times // 2)
    return replace(bins.pooled(edges), band_edges=edges)


def series_weights(channels: tuple[int, ...], n_times: int) -> NDArray:
    """The Nyquist bin is real, and counts half."""
    return np.broadcast_to(
        np.where(frequencies(n_times) == 0.5, 0.5, 1), (*channels, n_times // 2)
    ).ravel()


def originals(X: NDArray | Ragged) -> list[int]:
    """For each series, the first row that holds the same values."""
    firsts: dict[bytes, int] = {}
    digests = (hashlib.sha256(one.tobytes()).digest() for one in X)
    return [firsts.setdefault(digest, row) for row, digest in enumerate(digests)]
