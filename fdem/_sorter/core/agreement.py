"""How well the units of one sorting are found in another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._threads import spans
from .indexing import pairs_within


class Agreement(NamedTuple):
    """For each true unit, with the one found unit that it is paired with."""

    partners: NDArray  # or -1
    accuracy: NDArray  # hits / (hits + misses + false spikes)
    recall: NDArray
    precision: NDArray


def agreement(
    true_times: NDArray,
    true_labels: NDArray,
    times: NDArray,
    labels: NDArray,
    slack: float,
    n_units: int = 0,
) -> Agreement:
    """Spikes within `slack` samples are one. There are at least `n_units` true ones."""
    from scipy.optimize import linear_sum_assignment

    kept = np.flatnonzero(labels >= 0)[np.argsort(times[labels >= 0], kind="stable")]
    times, labels = times[kept], labels[kept].astype(np.int64)
    n_true, n_found = np.bincount(true_labels), np.bincount(labels)
    # A spike counts once for each unit that is near it, whichever side it is on.
    hits = np.minimum(
        _n_near(true_times, true_labels, times, labels, slack),
        _n_near(times, labels, true_times, true_labels, slack).T,
    )
    table = hits / np.maximum(n_true[:, None] + n_found - hits, 1)
    rows, columns = linear_sum_assignment(table, maximize=True)
    partners, scores = np.full(size := max(len(n_true), n_units), -1), np.zeros((3, size))
    partners[rows], scores[0, rows] = columns, table[rows, columns]
    scores[1:, rows] = hits[rows, columns] / np.maximum([n_true[rows], n_found[columns]], 1)
    return Agreement(partners, *scores)


def _n_near(
    times: NDArray, labels: NDArray, others: NDArray, other_labels: NDArray, slack: float
) -> NDArray:
    """(labels, other labels): how many of the one's times have one of the other's within slack."""
    counts = np.zeros((labels.max(initial=-1) + 1, other_labels.max(initial=-1) + 1))
    order = np.argsort(others, kind="stable")
    others, other_labels, width = others[order], other_labels[order], max(counts.shape[1], 1)
    for some in spans(len(times), 1 << 18):
        i, j = pairs_within(times[some], others, -slack, slack)
        spikes, units = np.divmod(np.unique(i * width + other_labels[j]), width)
        np.add.at(counts, (labels[some][spikes], units), 1)
    return counts
