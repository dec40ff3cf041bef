"""Finding what is close in time, has one label, or comes in runs."""

import numpy as np
from numpy.typing import NDArray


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


def true_spans(mask: NDArray) -> NDArray:
    """(n_spans, 2): where each run of True starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
