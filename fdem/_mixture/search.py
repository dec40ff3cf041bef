"""The search for the best mixture of each size: which starts to try, and on how much data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import is_auto, one_of, positive_number, random_generator, whole_number
from .._limits import MOST_RESTARTS
from .em import Fit, Mixture, best_restart, tidy
from .families import Family
from .features import Features
from .starts import Seeder, random_partitions

SAMPLE_SIZE = 4096  # restarts run on this many series; only the best meets them all


@dataclass(frozen=True)
class Effort:
    """The options that every estimator passes to its search, checked."""

    init: str
    n_init: int | str
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        one_of("init", self.init, ["auto", "k-means++", "random"])
        if not is_auto(self.n_init):
            whole_number("n_init, if not 'auto',", self.n_init, minimum=1, maximum=MOST_RESTARTS)
        whole_number("max_iter", self.max_iter, minimum=1)
        positive_number("tol", self.tol, or_zero=True)


class Search:
    def __init__(
        self, features: Features, family: Family, effort: Effort, random_state: Any
    ) -> None:
        self._features, self._family, self._effort = features, family, effort
        self._rng = random_generator(random_state)
        self.sample, self.sampled_rows = features, np.arange(features.n_rows)
        if features.n_rows > 2 * SAMPLE_SIZE:
            self.sampled_rows = np.sort(
                self._rng.choice(features.n_rows, SAMPLE_SIZE, replace=False)
            )
            self.sample = features.of(features.rows(self.sampled_rows), features.threads)

    def fit(self, n_clusters: int, smaller: Fit | None = None) -> Fit:
        """The best mixture of at most `n_clusters`; some starts grow from a `smaller` one."""
        n_clusters = min(n_clusters, self.sample.n_rows)
        if n_clusters == 1 and self._effort.tol > 0:
            return self.one_cluster()
        means = self._starts(n_clusters, smaller)
        starts = Mixture(np.full(means.shape[:2], 1 / n_clusters), means)
        if self.sample is not self._features and len(means) > 1:
            starts = self._best_restart(self.sample, starts).mixture.take(None)
        return tidy(self._best_restart(self._features, starts), self._features, self._family)

    def fit_from(self, shares: NDArray) -> Fit:
        """The mixture that EM reaches from responsibilities (K, n) for the sample."""
        sizes = shares.sum(axis=1) + 1e-12
        means = self.sample.weighted_sums(shares) / sizes[:, None]
        start = Mixture(sizes / sizes.sum(), means).take(None)
        return tidy(self._best_restart(self._features, start), self._features, self._family)

    def on(self, rows: NDArray, family: Family) -> "Search":
        """The same search, on other features (n, F) of the sample."""
        return Search(Features.of(rows, self.sample.threads), family, self._effort, self._rng)

    def shares(self, fit: Fit) -> NDArray:
        """The sample's responsibilities, (K, n)."""
        return self.sample.assign(*fit.mixture.linear_form(self._family), soft=True).probabilities.T

    def one_cluster(self) -> Fit:
        """The overall mean, which needs no search."""
        mixture = Mixture(np.ones(1), self._features.mean[None])
        slopes, intercepts = mixture.linear_form(self._family)
        likelihood = self._features.n_rows * ((slopes * mixture.means).sum() + intercepts[0])
        return Fit(mixture, float(likelihood), entropy=0.0, n_iter=1, converged=True)

    def fit_each(self, max_clusters: int) -> list[Fit]:
        """The best mixtures of 1, 2, ... clusters, for as long as the series can fill them."""
        fits = [self.fit(1)]
        for n_clusters in range(2, max_clusters + 1):
            fit = self.fit(n_clusters, fits[-1])
            if fit.n_clusters < n_clusters:
                break
            fits.append(fit)
        return fits

    def fit_each_after(self, scout: "Search", max_clusters: int) -> list[Fit]:
        """`fit_each`, with one start for each K: what a cheaper search has found."""
        fits = [self.fit(1)]
        for found in scout.fit_each(max_clusters)[1:]:
            fit = self.fit_from(scout.shares(found))
            if fit.n_clusters < found.n_clusters:
                break
            fits.append(fit)
        return fits

    def _best_restart(self, features: Features, starts: Mixture) -> Fit:
        return best_restart(features, self._family, starts, self._effort.max_iter, self._effort.tol)

    @property
    def rows(self) -> NDArray:
        """The sample's features, (n, F)."""
        return self.sample.all_rows

    @cached_property
    def _seeder(self) -> Seeder:
        return Seeder(self.sample, self.rows, self._family, self._rng)

    def _starts(self, n_clusters: int, smaller: Fit | None) -> NDArray:
        if n_clusters == 1:
            return self._features.mean[None, None]
        init, n_init = self._effort.init, self._effort.n_init
        if isinstance(n_init, str):  # few series have many local optima, and restarts are cheap
            n_init = min(max((1 << 19) // (self.sample.n_rows * (self.sample.width + 16)), 32), 256)
        n_random = {"random": n_init, "k-means++": 0, "auto": n_init // 2}[init]
        n_grown = (n_init - n_random) // 2 if smaller else 0
        starts = [random_partitions(self.rows, n_random, n_clusters, self._rng)]
        if smaller and n_grown:
            starts.append(self._seeder.spread(n_grown, n_clusters, smaller.mixture.means))
        if n_init > n_random:
            starts.append(self._seeder.spread(n_init - n_random - n_grown, n_clusters))
        return np.concatenate(starts) if len(starts) > 1 else starts[0]
