"""Recordings with known spikes, and how well a sorting recovers them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

_NOISE_SD = 10.0
_PITCH_UM = 25.0
_REFRACTORY_S = 0.004


class Simulation(NamedTuple):
    traces: NDArray  # (n_samples, n_channels), int16
    sampling_rate: float
    positions: NDArray  # (n_channels, 2), in micrometres
    times: NDArray
    labels: NDArray


def simulate(
    seconds: float = 30.0,
    n_channels: int = 4,
    n_units: int = 4,
    *,
    sampling_rate: float = 30_000.0,
    firing_hz: float = 8.0,
    snr: tuple[float, float] = (10.0, 25.0),
    seed: int = 0,
) -> Simulation:
    """Units along a two-column probe, in white noise; `snr` bounds their peaks, in noise sd."""
    rng = np.random.default_rng(seed)
    n_samples, per_ms = round(seconds * sampling_rate), sampling_rate / 1000
    positions = _PITCH_UM * np.column_stack(np.divmod(np.arange(n_channels), 2)[::-1])
    traces = _NOISE_SD * rng.standard_normal((n_samples, n_channels), np.float32)
    offsets = np.arange(-round(1.5 * per_ms), round(3.5 * per_ms))
    trains = []
    for unit in range(n_units):
        place = positions[unit * n_channels // n_units] + rng.normal(0, 6, 2)
        footprint = 1 / (1 + (np.linalg.norm(positions - place, axis=1) / 22) ** 2) ** 1.5
        footprint *= _NOISE_SD * rng.uniform(*snr) / footprint.max()
        width_ms, rebound = rng.uniform(0.1, 0.22), rng.uniform(0.2, 0.45)
        waits = rng.exponential(1 / firing_hz - _REFRACTORY_S, round(2 * seconds * firing_hz) + 9)
        exact = np.cumsum(waits + _REFRACTORY_S) * sampling_rate
        exact = exact[exact < n_samples - offsets[-1] - 1]
        trains.append(np.rint(exact).astype(np.int64))
        for time, sample in zip(exact, trains[-1], strict=True):
            phase = (sample + offsets - time) / (per_ms * width_ms)
            wave = rebound * np.exp(-(((phase - 4) / 2.2) ** 2) / 2) - np.exp(-(phase**2) / 2)
            traces[sample + offsets] += np.outer(wave, footprint)
    times = np.concatenate([np.empty(0, np.int64), *trains])
    labels = np.repeat(np.arange(n_units), [len(train) for train in trains])
    order = np.argsort(times, kind="stable")
    traces = np.rint(traces).astype(np.int16)
    return Simulation(traces, sampling_rate, positions, times[order], labels[order])


def near(times: NDArray, others: NDArray, slack: float) -> NDArray:
    """Which of `times` have one of the sorted `others` within `slack` samples."""
    return np.searchsorted(others, times + slack, "right") > np.searchsorted(others, times - slack)


def accuracies(
    true_times: NDArray, true_labels: NDArray, times: NDArray, labels: NDArray, slack: float
) -> tuple[NDArray, NDArray]:
    """For each true unit, hits / (hits + misses + false spikes), and its partner's label or -1."""
    truths = [true_times[true_labels == k] for k in range(true_labels.max(initial=-1) + 1)]
    trains = [times[labels == k] for k in range(labels.max(initial=-1) + 1)]
    agreement = np.zeros((len(truths), len(trains)))
    for i, truth in enumerate(truths):
        for j, train in enumerate(trains):
            hits = min(near(truth, train, slack).sum(), near(train, truth, slack).sum())
            agreement[i, j] = hits / max(len(truth) + len(train) - hits, 1)
    rows, columns = linear_sum_assignment(agreement, maximize=True)
    accuracy, partners = np.zeros(len(truths)), np.full(len(truths), -1)
    accuracy[rows], partners[rows] = agreement[rows, columns], columns
    return accuracy, partners
