"""Testing whether the spectrum is all there is to some series.

A surrogate has its series' spectrum and random phases. If the paper's model holds, a series is no
nearer to the other series than its surrogate is.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._kernels.arrays import FLOAT64
from .embedding import Views, squared_distances
from .parameters import Automatic
from .ragged import standardised


def phase_randomised(series: NDArray, rng: np.random.Generator) -> NDArray:
    """Return a surrogate of each standardised series (n, channels, T).

    Its strongest tone is kept whole, at a random phase, since a steady tone is spectral too. The
    signs of the rest's cosine terms are drawn at random, alike in all channels.
    """
    n_series, _, n_times = series.shape
    cycles = _strongest_cycles(series)
    phases = (2 * np.pi / n_times * cycles[:, None] * np.arange(n_times)) % (2 * np.pi)
    phases = phases.astype(series.dtype)
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=1)
    waves[cycles < Automatic.min_tone_cycles] = 0
    # At the Nyquist frequency the sine vanishes, and the cut-off leaves it out.
    inverse = np.linalg.pinv(waves @ waves.swapaxes(1, 2), rcond=0.01, hermitian=True)
    sizes = series @ waves.swapaxes(1, 2) @ inverse

    signs = rng.choice(np.array([-1, 1], series.dtype), (n_series, 1, n_times))
    rest = scipy.fft.idct(scipy.fft.dct(series - sizes @ waves) * signs)
    turned = (sizes @ [1, 1j]) * np.exp(2j * np.pi * rng.random((n_series, 1)))
    return rest + np.stack([turned.real, turned.imag], axis=2).astype(series.dtype) @ waves


def _strongest_cycles(series: NDArray) -> NDArray:
    """Return how many cycles each series' strongest frequency makes in it."""
    n_times = series.shape[2]
    length = scipy.fft.next_fast_len(Automatic.tone_oversampling * n_times, real=True)
    transform = scipy.fft.rfft(series, length)
    heights = np.sqrt((transform.real**2 + transform.imag**2).sum(axis=1))
    peaks = heights.argmax(axis=1)
    # A parabola through the peak and its neighbours finds the top between them.
    mirrored = np.pad(heights, ((0, 0), (1, 1)), "reflect")
    before, top, after = (mirrored[np.arange(len(peaks)), peaks + step] for step in range(3))
    offsets = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-12)
    return (peaks + offsets) * (n_times / length)


def autocorrelations(series: NDArray) -> NDArray:
    """Return the lag-1 autocorrelation (n, channels) of each channel of series (n, channels, T)."""
    scaled = standardised(series.reshape(-1, 1, series.shape[2]), FLOAT64).reshape(series.shape)
    return (scaled[..., 1:] * scaled[..., :-1]).mean(axis=2)


def red_noise(correlations: NDArray, n_times: int, rng: np.random.Generator) -> NDArray:
    """Return stationary AR(1) noise (n, channels, T) with these lag-1 autocorrelations."""
    # The transform is circular, so only half of a longer series is kept.
    length = 2 * n_times
    delays = np.exp(-2j * np.pi * np.fft.rfftfreq(length))
    white = np.fft.rfft(rng.standard_normal((*correlations.shape, length)))
    return np.fft.irfft(white / (1 - correlations[..., None] * delays))[..., :n_times]


def are_nearer_than(originals: Views, copies: Views) -> bool:
    """Return whether series are nearer to the other series than altered copies of them are."""
    n_series = len(next(iter(originals.values())))
    distances = np.zeros((2 * n_series, n_series))
    for name, view in originals.items():
        both = np.vstack([view, copies[name]])
        both -= both.mean(axis=0)
        variance = np.einsum("ij,ij->", both, both) / len(both)
        distances += squared_distances(both, both[:n_series]) / (variance + 1e-20)
    rows = np.arange(2 * n_series)
    distances[rows, rows % n_series] = np.inf
    nearest = distances.min(axis=1)
    fraction_nearer = np.mean(nearest[:n_series] < nearest[n_series:])

    standard_error = 0.5 / np.sqrt(n_series)
    margin = max(Automatic.surrogate_margin, Automatic.surrogate_errors * standard_error)
    return bool(fraction_nearer > min(0.5 + margin, Automatic.max_surrogate_threshold))
