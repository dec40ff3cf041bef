"""The EM loop. Restarts advance side by side, and the weak ones drop out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .families import Family
from .features import Features, Statistics

_FIRST_CUT = 8  # the weaker half of the restarts is dropped here, and at each doubling of it
_NEGLIGIBLE = 1e-6  # of one series


class Mixture(NamedTuple):
    """Mixing weights (..., K) and the clusters' mean features (..., K, F)."""

    weights: NDArray
    means: NDArray

    def linear_form(self, family: Family) -> tuple[NDArray, NDArray]:
        slopes, intercepts = family.linear_form(self.means)
        return slopes, intercepts + np.log(np.maximum(self.weights, 1e-300))

    def take(self, which: NDArray | int | None) -> "Mixture":
        """Index the leading axis."""
        return Mixture(self.weights[which], self.means[which])


@dataclass(frozen=True)
class Fit:
    mixture: Mixture
    log_likelihood: float
    entropy: float
    n_iter: int
    converged: bool

    @property
    def n_clusters(self) -> int:
        return len(self.mixture.weights)


def race(features: Features, family: Family, starts: Mixture, max_iter: int, tol: float) -> Fit:
    """Run EM from each start and return the likeliest end."""
    mixtures, best = starts, None
    found = features.statistics(*mixtures.linear_form(family))
    last_gain = np.zeros(len(starts.weights))
    cut = _FIRST_CUT
    for iteration in range(1, max_iter + 1):
        before = found.log_likelihood
        mixtures = maximise(found, features)
        found = features.statistics(*mixtures.linear_form(family))
        gain = (found.log_likelihood - before) / features.n_rows
        # A small gain that is growing is a start leaving a saddle, not a fit at its end.
        converged = (gain < tol) & (gain <= last_gain) & (tol > 0)
        running = ~converged & (iteration < max_iter)
        last_gain = gain

        if not running.all():
            i = int(np.where(running, -np.inf, found.log_likelihood).argmax())
            if best is None or found.log_likelihood[i] > best.log_likelihood:
                likelihood, entropy = float(found.log_likelihood[i]), float(found.entropy[i])
                best = Fit(mixtures.take(i), likelihood, entropy, iteration, bool(converged[i]))
        if iteration == cut:
            cut *= 2
            running[np.argsort(-found.log_likelihood, kind="stable")[(len(gain) + 1) // 2 :]] = (
                False
            )
        if not running.any():
            break
        if not running.all():
            found, last_gain = Statistics(*(part[running] for part in found)), gain[running]
    assert best is not None
    return best


def maximise(found: Statistics, features: Features) -> Mixture:
    """The M-step. A cluster that has emptied waits at the overall mean, with no weight."""
    empty = found.cluster_sizes < _NEGLIGIBLE
    sizes = np.where(empty, 0, found.cluster_sizes)
    means = found.sums / np.maximum(sizes, _NEGLIGIBLE)[..., None]
    means[empty] = features.mean
    return Mixture(sizes / sizes.sum(axis=-1, keepdims=True), means)


def tidy(fit: Fit, features: Features, family: Family) -> Fit:
    """Drop empty clusters, join identical ones, and put the largest first."""
    weights, means = fit.mixture.weights.copy(), fit.mixture.means
    for k in np.flatnonzero(weights):
        same = np.abs(means[:k] - means[k]).sum(axis=1) < 1e-5 * np.abs(means[k]).sum()
        twins = np.flatnonzero(same & (weights[:k] > 0))
        if len(twins):
            weights[twins[0]] += weights[k]
            weights[k] = 0
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    fit = replace(fit, mixture=Mixture(weights, means).take(order))
    if len(order) == len(weights):
        return fit
    found = features.statistics(*fit.mixture.take(None).linear_form(family))
    return replace(
        fit, log_likelihood=float(found.log_likelihood[0]), entropy=float(found.entropy[0])
    )
