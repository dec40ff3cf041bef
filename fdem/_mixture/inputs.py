"""The kinds of things that SpectralMixture clusters, each read as a pmf."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._kernels.arrays import precision
from .._spectra import variants
from .._spectra.periodogram import frequencies
from .._threads import Threads
from .features import Features, spectral_features

Ragged = list[NDArray]  # series (channels, any length)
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

    def features(self, X: NDArray | Ragged, threads: Threads) -> Features:
        if self.kind == "series":
            return self._series_features(X, threads)
        assert isinstance(X, np.ndarray)
        masses, need = _MASSES[self.kind]
        features = Features(len(X), len(self.weights), precision(X.dtype), threads)

        def work(block: slice) -> None:
            pmf = variants.normalised(masses(X[block]), block.start, need)
            features.store(block, pmf.astype(features.dtype, order="C"))

        threads.map(work, features.blocks)
        return features

    def _series_features(self, X: NDArray | Ragged, threads: Threads) -> Features:
        edges = self.band_edges
        finish = None if edges is None else lambda pmf: variants.tempered(pmf, edges)
        if isinstance(X, np.ndarray) and X.shape[-1] == self.n_observations:
            return spectral_features(X.reshape(len(X), -1, X.shape[-1]), threads, finish)
        pmf = variants.pmf_on_grid(list(map(np.atleast_2d, X)), self.n_observations)
        return Features.of((finish(pmf) if finish else pmf).reshape(len(X), -1), threads)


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
    centres, edges = frequencies(n_times), None
    if banded:
        edges = variants.band_edges(n_times // 2)
        centres = np.add.reduceat(centres, edges[:-1]) / np.diff(edges)
    shape = (*X[0].shape[:-1], len(centres))
    return Bins("series", shape, centres, n_times, series_weights(shape[:-1], n_times), edges)


def series_weights(channels: tuple[int, ...], n_times: int) -> NDArray:
    """The Nyquist bin is real, and counts half."""
    return np.broadcast_to(
        np.where(frequencies(n_times) == 0.5, 0.5, 1), (*channels, n_times // 2)
    ).ravel()


def originals(X: NDArray | Ragged) -> list[int]:
    """For each series, the first row that holds the same values."""
    firsts: dict[bytes, int] = {}
    return [firsts.setdefault(one.tobytes(), row) for row, one in enumerate(X)]
