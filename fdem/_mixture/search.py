"""The search for the best mixture of each size: which starts to try, and on how much data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import is_auto, one_of, positive_number, random_generator, whole_number
from .._limits import MAX_RESTARTS
from .em import Fit, Mixture, best_restart, can_run_in_kernel, fit_in_kernel, one_cluster_fit, tidy
from .families import Family
from .features import Features
from .parameters import Restarts
from .starts import Seeder, random_partitions


@dataclass(frozen=True)
class Effort:
    """The options that every estimator passes to its search, checked."""

    init: str
    n_init: int | str
    max_iter: int
    tol: float
    first_cut: int = Restarts.first_cut

    def __post_init__(self) -> None:
        one_of("init", self.init, ["auto", "k-means++", "random"])
        if not is_auto(self.n_init):
            whole_number("n_init, if not 'auto',", self.n_init, minimum=1, maximum=MAX_RESTARTS)
        whole_number("max_iter", self.max_iter, minimum=1)
        positive_number("tol", self.tol, or_zero=True)


class Search:
    """Fits mixtures to some features, restarting on a sample of them if they are many."""

    def __init__(
        self, features: Features, family: Family, effort: Effort, random_state: Any
    ) -> None:
        self.features = features
        self.family = family
        self._effort = effort
        self._rng = random_generator(random_state)
        self.sample = features
        self.sampled_rows = np.arange(features.n_rows)
        if features.n_rows > 2 * Restarts.sample_size:
            rows = self._rng.choice(features.n_rows, Restarts.sample_size, replace=False)
            self.sampled_rows = np.sort(rows)
            self.sample = features.of(features.rows(self.sampled_rows), features.threads)
        self._first_state = self._rng.bit_generator.state
        self._first_seeds: NDArray | None = None

    def fit(self, n_clusters: int, smaller: Fit | None = None) -> Fit:
        """Return the best mixture of at most `n_clusters`. Some starts extend a `smaller` one."""
        n_clusters = min(n_clusters, self.sample.n_rows)
        if n_clusters == 1 and self._effort.tol > 0:
            return self.one_cluster()
        return self._fit_from_means(self._starts(n_clusters, smaller))

    def _fit_from_means(self, means: NDArray) -> Fit:
        """Return the best mixture that EM reaches from the means (starts, K, F)."""
        if len(means) == 1 and can_run_in_kernel(self.features, self.family, means.shape[1]):
            effort = self._effort
            return fit_in_kernel(self.features, self.family, means[0], effort.max_iter, effort.tol)
        starts = Mixture(np.full(means.shape[:2], 1 / means.shape[1]), means)
        if self.sample is not self.features and len(means) > 1:
            starts = self._best_restart(self.sample, starts).mixture.take(None)
        return tidy(self._best_restart(self.features, starts), self.features, self.family)

    def fit_as_given(self, n_clusters: int) -> Fit:
        """Return what `fit` would have found if this had been its first and only call."""
        self._rng.bit_generator.state = self._first_state
        if self._effort.init != "k-means++" or not 1 < n_clusters <= self.sample.n_rows:
            return self.fit(n_clusters)
        # k-means++ draws its seeds in turn, so those of a smaller K are the first of a larger K's.
        if self._first_seeds is None or self._first_seeds.shape[1] < n_clusters:
            self._first_seeds = self._starts(n_clusters, None)
        return self._fit_from_means(self._first_seeds[:, :n_clusters])

    def fit_from(self, responsibilities: NDArray) -> Fit:
        """Return the mixture that EM reaches from responsibilities (K, n) for the sample."""
        sizes = responsibilities.sum(axis=1) + 1e-12
        means = self.sample.weighted_sums(responsibilities) / sizes[:, None]
        start = Mixture(sizes / sizes.sum(), means).take(None)
        return tidy(self._best_restart(self.features, start), self.features, self.family)

    def on(self, rows: NDArray, family: Family) -> "Search":
        """Return the same search on other features (n, F) of the sample."""
        return Search(Features.of(rows, self.sample.threads), family, self._effort, self._rng)

    def responsibilities(self, fit: Fit) -> NDArray:
        """Return the probability (K, n) that each series of the sample is in each cluster."""
        return self.sample.assign(*fit.mixture.linear_form(self.family), soft=True).probabilities.T

    def one_cluster(self) -> Fit:
        """Return the fit of the overall mean, which needs no search."""
        return one_cluster_fit(self.features.mean, self.features.n_rows, self.family)

    def fit_each(self, max_clusters: int) -> list[Fit]:
        """Return the best mixtures of 1, 2, ... clusters, while the series can fill them."""
        fits = [self.fit(1)]
        for n_clusters in range(2, max_clusters + 1):
            fit = self.fit(n_clusters, fits[-1])
            if fit.n_clusters < n_clusters:
                break
            fits.append(fit)
        return fits

    def fit_each_after(self, cheaper: "Search", max_clusters: int) -> list[Fit]:
        """Return `fit_each`, starting each K from what a cheaper search has found."""
        fits = [self.fit(1)]
        for rough in cheaper.fit_each(max_clusters)[1:]:
            fit = self.fit_from(cheaper.responsibilities(rough))
            if fit.n_clusters < rough.n_clusters:
                break
            fits.append(fit)
        return fits

    def _best_restart(self, features: Features, starts: Mixture) -> Fit:
        """Run EM from each start, and return the likeliest end."""
        effort = self._effort
        return best_restart(
            features, self.family, starts, effort.max_iter, effort.tol, effort.first_cut
        )

    @cached_property
    def _seeder(self) -> Seeder:
        return Seeder(self.sample, self.family, self._rng)

    def _starts(self, n_clusters: int, smaller: Fit | None) -> NDArray:
        """Return the means (starts, K, F) that the restarts begin at."""
        if n_clusters == 1:
            return self.features.mean[None, None]
        n_init = self._effort.n_init
        if isinstance(n_init, str):
            cost = self.sample.n_rows * (self.sample.width + Restarts.overhead_features)
            n_init = min(max(Restarts.budget // cost, Restarts.min_count), Restarts.max_count)
        n_random = {"random": n_init, "k-means++": 0, "auto": n_init // 2}[self._effort.init]
        n_extended = (n_init - n_random) // 2 if smaller else 0
        starts = []
        if n_random:
            starts.append(random_partitions(self.sample, n_random, n_clusters, self._rng))
        if smaller and n_extended:
            starts.append(self._seeder.spread(n_extended, n_clusters, smaller.mixture.means))
        if n_init > n_random:
            starts.append(self._seeder.spread(n_init - n_random - n_extended, n_clusters))
        return np.concatenate(starts) if len(starts) > 1 else starts[0]
