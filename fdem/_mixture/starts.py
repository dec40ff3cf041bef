"""Where EM starts from. Each function returns the means (n_starts, K, F) of several starts."""

import numpy as np
from numpy.typing import NDArray

from .families import Family
from .features import Features
from .parameters import Restarts


def random_partitions(
    features: Features, n_starts: int, n_clusters: int, rng: np.random.Generator
) -> NDArray:
    """Return the paper's starts: the means of random groups of the rows."""
    size = min(features.n_rows // n_clusters, Restarts.max_group_size)
    orders = np.arange(features.n_rows, dtype=np.int64)[None].repeat(n_starts, axis=0)
    rng.permuted(orders, axis=1, out=orders)
    means = np.empty((n_starts, n_clusters, features.width))
    features.kernels.group_means(features.table, orders, size, means)
    return means


class Seeder:
    """k-means++ with the family's own divergence: it seeds where the clusters so far fit worst."""

    def __init__(self, features: Features, family: Family, rng: np.random.Generator) -> None:
        self._features = features
        self._rows = features.all_rows
        self._family = family
        self._rng = rng
        best_scores = []
        for block in features.parts:
            slopes, intercepts = family.linear_form(self._clusters_of(self._rows[block]))
            best_scores.append((slopes * self._rows[block]).sum(axis=1) + intercepts)
        self._best_scores = np.concatenate(best_scores).astype(features.dtype)

    def spread(self, n_starts: int, n_clusters: int, given: NDArray | None = None) -> NDArray:
        """Return starts that all have the `given` means, if any, and draw the rest."""
        means = np.empty((n_starts, n_clusters, self._features.width))
        if given is None:
            n_given = 1
            first = self._rng.integers(self._features.n_rows, size=n_starts)
            means[:, 0] = self._clusters_of(self._rows[first])
            misfit = self._misfit(means[:, 0])
        else:
            n_given = len(given)
            means[:, :n_given] = given
            misfit = np.tile(self._misfit(given).min(axis=0), (n_starts, 1))
        for k in range(n_given, n_clusters):
            cumulative = np.cumsum(misfit, axis=1, dtype=np.float64)
            draws = self._rng.random((n_starts, 1)) * cumulative[:, -1:]
            seeds = (cumulative >= draws).argmax(axis=1)
            means[:, k] = self._clusters_of(self._rows[seeds])
            if k + 1 < n_clusters:
                np.minimum(misfit, self._misfit(means[:, k]), out=misfit)
        return means

    def _clusters_of(self, rows: NDArray) -> NDArray:
        """Return the mean of the cluster that each row would start."""
        return rows + self._family.shrinkage * (self._features.mean - rows)

    def _misfit(self, means: NDArray) -> NDArray:
        """Return how much less likely (K, n) each series is in each cluster than in its own."""
        slopes, intercepts = self._family.linear_form(means)
        misfit = self._best_scores - self._features.project(slopes)
        misfit -= intercepts[:, None].astype(misfit.dtype)
        return np.maximum(misfit, 0, out=misfit)
