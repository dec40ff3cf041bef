"""Short series: the Fourier transform as a matrix product, a series to each vector lane."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._kernels import kernels


def direct_pmf(series: NDArray, pmf: NDArray) -> NDArray:
    """Fill pmf (n, channels, T // 2), and return the power (n,) that it was divided by."""
    power = np.empty(len(series), pmf.dtype)
    basis = _basis(series.shape[2], pmf.dtype)
    kernels(pmf.dtype).direct_periodogram(series, basis, pmf.reshape(len(pmf), -1), power)
    return power


@lru_cache(maxsize=32)
def _basis(n_times: int, real: np.dtype) -> NDArray:
    """Cosines and sines at frequencies and times 1..T // 2, for series folded about T / 2."""
    steps = np.arange(1, n_times // 2 + 1)
    angles = 2 * np.pi / n_times * (np.outer(steps, steps) % n_times)
    basis = np.stack([np.cos(angles), np.sin(angles)])
    if n_times % 2 == 0:
        basis[:, :, -1] /= 2  # the middle sample folds onto itself
        basis[:, -1] /= np.sqrt(2)  # halves the Nyquist bin's power
    return basis.astype(real)
