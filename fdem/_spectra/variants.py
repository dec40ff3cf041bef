"""Pmfs other than the plain periodogram of equally long series."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._checks import listing
from .._kernels.arrays import precision
from .periodogram import fill_pmf, refuse_rows

_BAND_GROWTH = 0.1
_TAPERED_SHARE = 0.2


def band_edges(n_bins: int) -> NDArray:
    """Bands about a tenth as wide as their frequency, and at least one bin."""
    edges = [0]
    while edges[-1] < n_bins:
        edges.append(min(n_bins, edges[-1] + max(1, round(edges[-1] * _BAND_GROWTH))))
    return np.array(edges)


def tempered(pmf: NDArray, edges: NDArray) -> NDArray:
    """(n, channels, bins) -> (n, channels, bands): the amplitude spectrum, smoothed in bands."""
    amplitudes = np.sqrt(np.add.reduceat(pmf, edges[:-1], axis=2) * np.diff(edges), dtype=pmf.dtype)
    return amplitudes / amplitudes.sum(axis=(1, 2), keepdims=True)


def taper(n_times: int) -> NDArray:
    """Without one, the step from a series' end to its start leaks into all weak bins together."""
    return tukey(n_times + 2)[1:-1]


def tukey(length: int) -> NDArray:
    """Flat, with half a cosine down to 0 at each end. scipy.signal is slow to import."""
    inwards = 1 - np.abs(np.linspace(-1, 1, length))
    return np.sin(np.pi / 2 * np.minimum(inwards / _TAPERED_SHARE, 1)) ** 2


def pmf_on_grid(
    series: NDArray | Sequence[NDArray], n_times: int, *, tapered: bool = False
) -> NDArray:
    """Series (channels, any length) -> (n, channels, n_times // 2), by sharing out their power."""
    groups = list(_by_length(series))
    real = precision(np.result_type(*(alike for _, alike in groups)))
    out = np.empty((len(series), len(series[0]), n_times // 2), real)
    faulty = [np.empty(0, np.int64)]
    for rows, alike in groups:
        length = alike.shape[2]
        if tapered:
            alike = (alike - alike.mean(axis=2, keepdims=True, dtype=np.float64)) * taper(length)
        pmf = np.empty((*alike.shape[:2], length // 2), real)
        faulty.append(rows[fill_pmf(alike, pmf)])
        out[rows] = pmf if length == n_times else _regridded(pmf, length, n_times)
    refuse_rows(series, [np.sort(np.concatenate(faulty))])
    return out


def _by_length(series: NDArray | Sequence[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
    if isinstance(series, np.ndarray):
        yield np.arange(len(series)), series
        return
    lengths = np.array([one.shape[1] for one in series])
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        yield rows, np.stack([series[i] for i in rows.tolist()])


def _regridded(pmf: NDArray, length: int, n_times: int) -> NDArray:
    # Bin j covers (j - 1/2) / T to (j + 1/2) / T; power below the new first bin goes into it.
    upper = (np.arange(1, n_times // 2) + 0.5) / n_times
    old_edges = np.minimum((np.arange(length // 2 + 1) + 0.5) / length, 0.5)
    places = np.interp(upper, old_edges, np.arange(len(old_edges)))
    index = np.minimum(places.astype(int), length // 2 - 1)
    totals = np.cumsum(pmf, axis=2, dtype=np.float64)
    below = totals[:, :, index] - pmf[:, :, index] * (1 - (places - index))
    return np.diff(below, prepend=0, append=totals[:, :, -1:]).clip(0)


def image_pmf(images: NDArray) -> NDArray:
    """(n, H, W) -> (n, H, W // 2 + 1): the 2-D periodogram, folded like that of a series."""
    with np.errstate(all="ignore"):
        levels = images - images[:, :1, :1].astype(np.float64)
        levels /= np.abs(levels).max(axis=(1, 2), keepdims=True)
    power = np.abs(scipy.fft.rfft2(levels)) ** 2
    power[:, :, 1 : (images.shape[2] + 1) // 2] *= 2
    power[:, 0, 0] = 0
    return power


def eigenvalues(matrices: NDArray) -> NDArray:
    """(n, T, T) -> (n, T), largest first; NaN unless symmetric and positive semi-definite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    usable = np.where(finite[:, None, None], matrices, 0).astype(np.float64)
    values = np.linalg.eigvalsh(usable)[:, ::-1]
    slack = 1e-5 * np.abs(values).max(axis=1)
    symmetric = np.abs(usable - usable.swapaxes(1, 2)).max(axis=(1, 2)) <= slack
    return np.where((symmetric & (values[:, -1] >= -slack))[:, None], values.clip(0), np.nan)


def normalised(masses: NDArray, first_row: int, need: str) -> NDArray:
    """Rows of masses, scaled to sum to 1; `need` says what the rows that cannot be must be."""
    masses = masses.reshape(len(masses), -1)
    with np.errstate(all="ignore"):
        totals = masses.sum(axis=1, dtype=np.float64)
    usable = np.isfinite(totals) & (totals > 0) & (masses >= 0).all(axis=1)
    if not usable.all():
        rows = listing(first_row + np.flatnonzero(~usable))
        raise ValueError(f"X must hold {need}, but rows {rows} do not; remove or repair them")
    return masses / totals[:, None]
