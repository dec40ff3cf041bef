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
    limits, candidates = (threshold * noise).astype(FLOAT32), np.empty(1 << 13, np.int64)
    while (count := kernels(FLOAT32).find_exceeding(x, limits, candidates)) > len(candidates):
        candidates = np.empty(count, np.int64)
    return peaks_among(x, candidates[:count], noise, radius)


def peaks_among(x: NDArray, candidates: NDArray, noise: NDArray, radius: int) -> Events:
    """The candidates, flat indices into x (channels, n), that are highest for `radius` samples."""
    keep = np.empty(len(candidates), bool)
    kernels(FLOAT32).mark_peaks(x, candidates, radius, keep.view(np.uint8))
    channels, rows = np.divmod(candidates[keep], x.shape[1])
    order = np.argsort(rows, kind="stable")
    channels, rows = channels[order], rows[order]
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
