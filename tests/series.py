"""Collections of series with known classes."""

import numpy as np
from scipy.signal import lfilter


def autoregressive(rng, coefficients, n_series, n_times):
    noise = rng.standard_normal((n_series, n_times + 200))
    return lfilter([1], np.append(1, np.negative(coefficients)), noise)[:, 200:]


def sines(rng, frequency, n_series, n_times, noise=0.5):
    phases = frequency * np.arange(n_times) + rng.random((n_series, 1))
    return np.sin(2 * np.pi * phases) + noise * rng.standard_normal((n_series, n_times))


def labelled(classes):
    return np.vstack(classes), np.repeat(np.arange(len(classes)), [len(c) for c in classes])


def paper_simulation(seed):
    rng = np.random.default_rng(seed)
    stationary = [autoregressive(rng, phi, 100, 50) for phi in (0, 0.5, 0.75)]
    return labelled(stationary + [sines(rng, frequency, 100, 50) for frequency in (0.1, 0.2)])


def tones(sizes, n_times=64, seed=0):
    """Well-separated classes, one for each of `sizes`."""
    rng = np.random.default_rng(seed)
    frequencies = 0.45 * (np.arange(len(sizes)) + 0.7) / len(sizes)
    return labelled([sines(rng, f, n, n_times) for f, n in zip(frequencies, sizes, strict=True)])


def income_growth(data):
    """48 states' log growth less the nation's, (48, 50)."""
    table = np.loadtxt(data / "income" / "pcpi_1958_2008.csv", delimiter=",", skiprows=1)
    growth = np.diff(np.log(table[:, 1:]), axis=0)
    return (growth[:, 1:] - growth[:, :1]).T
