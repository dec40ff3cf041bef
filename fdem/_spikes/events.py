"""Peaks in traces, and finding those that are close."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import kernels
from .._kernels.arrays import FLOAT32


class Events(NamedTuple):
    """Peaks in time order."""

    rows: NDArray
    channels: NDArray
    heights: NDArray  # magnitudes, in noise sd

    def take(self, which: NDArray) -> "Events":
        return Events(*(column[which] for column in self))


def peaks_above(x: NDArray, noise: NDArray, threshold: float, radius: int) -> Events:
    """The peaks in x (channels, n) that pass `threshold` times their channel's noise."""
    limits, found = (threshold * noise).astype(FLOAT32), np.empty(x.size // 128, np.int64)
    while (count := kernels(FLOAT32).find_peaks(x, limits, radius, found)) > len(found):
        found = np.empty(count, np.int64)
    return _events(x, found[:count], noise)


def peaks_among(
    x: NDArray, rows: NDArray, channels: NDArray, noise: NDArray, radius: int
) -> Events:
    """Those of these samples of x (channels, n) that are the highest for `radius` samples."""
    candidates, keep = rows * len(x) + channels, np.empty(len(rows), bool)
    kernels(FLOAT32).mark_peaks(x, candidates, radius, keep.view(np.uint8))
    return _events(x, candidates[keep], noise)


def _events(x: NDArray, peaks: NDArray, noise: NDArray) -> Events:
    rows, channels = np.divmod(np.sort(peaks), len(x))
    return Events(rows, channels, np.abs(x[channels, rows]) / noise[channels])


def one_per_spike(events: Events, neighbours: NDArray, radius: int) -> Events:
    """Drop each event that has a higher one within `radius` samples on a neighbouring channel."""
    keep = np.empty(len(events.rows), bool)
    kernels(FLOAT32).mark_dominant(*events, neighbours.view(np.uint8), radius, keep.view(np.uint8))
    return events.take(keep)


def pairs_within(
    times: NDArray, others: NDArray, low: float, high: float
) -> tuple[NDArray, NDArray]:
    """Every (i, j) with low <= others[j] - times[i] <= high; others are sorted."""
    firsts = np.searchsorted(others, times + low)
    counts = np.searchsorted(others, times + high, side="right") - firsts
    i = np.repeat(np.arange(len(times)), counts)
    return i, np.arange(len(i)) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)


def members(labels: NDArray, n_labels: int) -> list[NDArray]:
    """The indices that have each label from 0 to n_labels - 1, in order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(n_labels + 1)))[1:-1]
