"""Where EM starts from. Each function returns the means (n_starts, K, F) of several starts."""

import numpy as np
from numpy.typing import NDArray

from .._threads import spans
from .families import Family
from .features import Features

# Larger random groups would all have the overall mean: a saddle that EM is slow to leave.
_GROUP_SIZE = 128


def random_partitions(
    rows: NDArray, n_starts: int, n_clusters: int, rng: np.random.Generator
) -> NDArray:
    """The paper's start: deal the rows (n, F) out at random, and average each hand."""
    size = min(len(rows) // n_clusters, _GROUP_SIZE)
    decks = rng.permuted(np.tile(np.arange(len(rows)), (n_starts, 1)), axis=1)
    hands = decks[:, : size * n_clusters].reshape(n_starts, size, n_clusters).swapaxes(0, 1)
    means = np.empty((n_starts, n_clusters, rows.shape[1]))
    for some in spans(n_starts, 1 + (1 << 17) // rows.size):
        means[some] = rows[hands[:, some]].mean(axis=0)
    return means


class Seeder:
    """k-means++ with the family's own divergence: seed where the clusters so far fit worst."""

    def __init__(
        self, features: Features, rows: NDArray, family: Family, rng: np.random.Generator
    ) -> None:
        """`rows` are the features again, as (n, F)."""
        self._features, self._rows, self._family, self._rng = features, rows, family, rng
        own_scores = []
        for block in features.parts:
            slopes, intercepts = family.linear_form(self._clusters_of(rows[block]))
            own_scores.append((slopes * rows[block]).sum(axis=1) + intercepts)
        self._own_scores = np.concatenate(own_scores).astype(features.dtype)

    def spread(self, n_starts: int, n_clusters: int, given: NDArray | None = None) -> NDArray:
        """Starts that share the `given` means, if any, and draw the rest."""
        n_rows = self._features.n_rows
        means = np.empty((n_starts, n_clusters, self._features.width))
        if given is None:
            first = self._rng.integers(n_rows, size=n_starts)
            n_given, means[:, 0] = 1, self._clusters_of(self._rows[first])
            misfit = self._misfit(means[:, 0])
        else:
            n_given, means[:, : len(given)] = len(given), given
            misfit = np.tile(self._misfit(given).min(axis=0), (n_starts, 1))
        for k in range(n_given, n_clusters):
            odds = np.cumsum(misfit, axis=1, dtype=np.float64)
            draws = self._rng.random((n_starts, 1)) * odds[:, -1:]
            seeds = (odds >= draws).argmax(axis=1)
            means[:, k] = self._clusters_of(self._rows[seeds])
            if k + 1 < n_clusters:
                np.minimum(misfit, self._misfit(means[:, k]), out=misfit)
        return means

    def _clusters_of(self, rows: NDArray) -> NDArray:
        return rows + self._family.shrinkage * (self._features.mean - rows)

    def _misfit(self, means: NDArray) -> NDArray:
        """(K, n): how much less likely each series is in each cluster than in one of its own."""
        slopes, intercepts = self._family.linear_form(means)
        misfit = self._own_scores - self._features.project(slopes)
        misfit -= intercepts[:, None].astype(misfit.dtype)
        return np.maximum(misfit, 0, out=misfit)
