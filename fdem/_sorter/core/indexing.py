"""Finding what is close in time, has one label, or comes in runs; and thinning it out."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..._threads import Threads, spans

_LABELS_PER_BATCH = 1 << 17  # so that a batch is sorted within the cache


def pairs_within(
    times: NDArray, others: NDArray, low: float, high: float
) -> tuple[NDArray, NDArray]:
    """Return every i and j with low <= others[j] - times[i] <= high. `others` must be sorted."""
    firsts = np.searchsorted(others, times + low)
    counts = np.searchsorted(others, times + high, side="right") - firsts
    i = np.repeat(np.arange(len(times)), counts)
    # The partners of one time are a run of `others`, from its item of `firsts` on.
    n_earlier_pairs = np.cumsum(counts) - counts
    return i, np.arange(len(i)) + np.repeat(firsts - n_earlier_pairs, counts)


def n_within_next(values: NDArray, width: float) -> NDArray:
    """Count, for each of some rising values, itself and the later ones within `width` of it."""
    return np.searchsorted(values, values + width, "right") - np.arange(len(values))


def thinned(items: NDArray, max_count: int) -> NDArray:
    """Return every k-th row, with k just large enough to leave at most `max_count` of them."""
    return items[:: 1 + len(items) // max_count]


def total_by_label(labels: NDArray, n_labels: int, weights: NDArray | None = None) -> NDArray:
    """Count each label from 0 to n_labels - 1, or sum its weights. The label -1 is left out."""
    return np.bincount(labels + 1, weights, n_labels + 1)[1:]


def indices_by_label(
    labels: NDArray, n_labels: int, threads: Threads | None = None
) -> list[NDArray]:
    """Return, for each label from 0 to n_labels - 1, the rising indices that have it."""
    if len(labels) <= _LABELS_PER_BATCH:
        return _grouped(labels, n_labels, 0)
    by_batch = (threads or Threads(1)).map(
        lambda batch: _grouped(labels[batch], n_labels, batch.start),
        spans(len(labels), _LABELS_PER_BATCH),
    )
    return [np.concatenate(pieces) for pieces in zip(*by_batch, strict=True)]


def _grouped(labels: NDArray, n_labels: int, first: int) -> list[NDArray]:
    """Return `indices_by_label` for labels whose indices count from `first`."""
    if n_labels < np.iinfo(np.int16).max:  # NumPy sorts 16 bits by radix, several times as fast
        labels = labels.clip(-1, n_labels).astype(np.int16)
    order = np.argsort(labels, kind="stable")
    edges = np.searchsorted(labels, np.arange(n_labels + 1, dtype=labels.dtype), sorter=order)
    order += first
    return [order[start:stop] for start, stop in pairwise(edges.tolist())]


def true_spans(mask: NDArray) -> NDArray:
    """Return the start and stop of each run of True in a mask, as (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def unique_labels(labels: NDArray) -> tuple[NDArray, NDArray]:
    """Return `np.unique` and its inverse for small whole numbers, in a tenth of its time."""
    occurs = np.bincount(labels) > 0
    return occurs.nonzero()[0], occurs.cumsum()[labels] - 1
