"""Peaks in traces, and the windows around them."""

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


def peaks_among(values: NDArray, candidates: NDArray, noise: NDArray, radius: int) -> Events:
    """The candidates, flat indices into values, that top their channel for `radius` samples."""
    keep = np.empty(len(candidates), bool)
    kernels(FLOAT32).mark_peaks(values, candidates, radius, keep.view(np.uint8))
    rows, channels = np.divmod(candidates[keep], values.shape[1])
    return Events(rows, channels, np.abs(values[rows, channels]) / noise[channels])


def one_per_spike(events: Events, neighbours: NDArray, radius: int) -> Events:
    """Drop each event that has a higher one within `radius` samples on a neighbouring channel."""
    keep = np.empty(len(events.rows), bool)
    kernels(FLOAT32).mark_dominant(*events, neighbours.view(np.uint8), radius, keep.view(np.uint8))
    return events.take(keep)


def exceeding(values: NDArray, limits: NDArray) -> NDArray:
    """Flat indices at which values (n, channels) exceed their channel's limit."""
    # NumPy is slow along a short last axis, so compare many rows at a time.
    flat, tiled = values.reshape(-1), np.tile(limits.astype(values.dtype), 64)
    whole = len(flat) - len(flat) % len(tiled)
    above = np.empty(len(flat), bool)
    np.greater(flat[:whole].reshape(-1, len(tiled)), tiled, above[:whole].reshape(-1, len(tiled)))
    above[whole:] = flat[whole:] > tiled[: len(flat) - whole]
    return np.flatnonzero(above)


def windows(values: NDArray, starts: NDArray, length: int) -> NDArray:
    """(n_starts, length, channels), copied out of values."""
    return np.lib.stride_tricks.sliding_window_view(values, length, axis=0).swapaxes(1, 2)[starts]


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
