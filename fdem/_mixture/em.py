"""The EM loop. Restarts advance side by side, and the weak ones drop out."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import mixture_kernels
from .._kernels.arrays import FLOAT64
from .._threads import spans
from . import parameters
from .families import Family, KullbackLeibler, floor_of, linear_form
from .features import Features

_MAX_STAGE_ITERATIONS = 64  # between stages, Ctrl-C is heard


class Mixture(NamedTuple):
    """Mixing weights (..., K) and the clusters' mean features (..., K, F)."""

    weights: NDArray
    means: NDArray

    def linear_form(self, family: Family) -> tuple[NDArray, NDArray]:
        return linear_form(*self, family)

    def take(self, which: NDArray | int | None) -> "Mixture":
        """Index the leading axis."""
        return Mixture(self.weights[which], self.means[which])


class Fit(NamedTuple):
    """The end of one run of EM. Its log-likelihood and entropy are sums over series, in nats."""

    mixture: Mixture
    log_likelihood: float
    entropy: float
    n_iter: int
    converged: bool
    labels: NDArray | None = None  # of the rows that it was fitted to, if they came with the fit

    @property
    def n_clusters(self) -> int:
        return len(self.mixture.weights)


class RunningFits(NamedTuple):
    """Restarts under way, each with the statistics of its latest E-step."""

    weights: NDArray
    means: NDArray
    sums: NDArray
    cluster_sizes: NDArray
    log_likelihood: NDArray
    entropy: NDArray
    gain: NDArray  # of the last iteration, in nats a series
    n_iter: NDArray
    converged: NDArray

    @classmethod
    def at(cls, starts: Mixture, features: Features, family: Family) -> "RunningFits":
        """Return restarts that have done one E-step from the starts."""
        weights = np.array(starts.weights, np.float64, order="C")
        means = np.array(starts.means, np.float64, order="C")
        return cls(
            weights,
            means,
            *features.expect(weights, means, family),
            gain=np.zeros(len(weights)),
            n_iter=np.zeros(len(weights), np.int64),
            converged=np.zeros(len(weights), np.uint8),
        )

    def take(self, which: NDArray | slice) -> "RunningFits":
        return RunningFits(*[part[which] for part in self])

    def fit(self, i: int) -> Fit:
        """Return a copy of restart i, as a fit."""
        mixture = Mixture(self.weights[i].copy(), self.means[i].copy())
        return Fit(
            mixture,
            float(self.log_likelihood[i]),
            float(self.entropy[i]),
            int(self.n_iter[i]),
            bool(self.converged[i]),
        )


def best_restart(
    features: Features,
    family: Family,
    starts: Mixture,
    max_iter: int,
    tol: float,
    first_cut: int = parameters.Restarts.first_cut,
) -> Fit:
    """Run EM from each start and return the likeliest end.

    The worse half of the restarts is dropped after `first_cut` iterations, and at each doubling.
    """
    restarts = RunningFits.at(starts, features, family)
    advance = iterate_em
    if can_run_in_kernel(features, family, starts.weights.shape[1]):
        advance = iterate_em_in_kernel
    ends = []
    n_done = 0
    next_cut = first_cut if len(restarts.gain) > 1 else max_iter
    while len(restarts.gain):
        n_done = min(next_cut, max_iter, n_done + _MAX_STAGE_ITERATIONS)
        advance(features, family, restarts, n_done, tol)
        if len(restarts.gain) == 1 and (restarts.converged[0] or n_done == max_iter):
            ends.append(restarts.fit(0))
            break
        order = np.argsort(-restarts.log_likelihood, kind="stable")
        has_ended = (restarts.converged[order] > 0) | (n_done == max_iter)
        ends += [restarts.fit(i) for i in order[has_ended][:1]]
        order = order[~has_ended]
        if n_done == next_cut:
            next_cut *= 2
            order = order[: (len(order) + 1) // 2]
        if len(order) != 1 or len(restarts.gain) > 1:
            restarts = restarts.take(order)
    return max(ends, key=lambda fit: fit.log_likelihood)


def iterate_em(
    features: Features, family: Family, restarts: RunningFits, until: int, tol: float
) -> None:
    """Iterate each restart, in place, until it converges or has done `until` iterations."""
    while True:
        active: Any = np.flatnonzero((restarts.n_iter < until) & (restarts.converged == 0))
        if len(active) == 0:
            return
        if len(active) == len(restarts.gain):
            active = slice(None)  # which copies nothing
        mixtures = maximise(restarts.sums[active], restarts.cluster_sizes[active], features.mean)
        statistics = features.expect(*mixtures, family)
        gain = (statistics.log_likelihood - restarts.log_likelihood[active]) / features.n_rows
        # A small gain that is growing is a start leaving a saddle, not a fit at its end.
        converged = (gain < tol) & (gain <= restarts.gain[active]) & (tol > 0)
        updates = (*mixtures, *statistics, gain, restarts.n_iter[active] + 1, converged)
        for field, update in zip(restarts, updates, strict=True):
            field[active] = update


def can_run_in_kernel(features: Features, family: Family, n_clusters: int) -> bool:
    """Return whether a kernel can do whole iterations, with no Python between them."""
    return isinstance(family, KullbackLeibler) and features.is_one_call(n_clusters)


def iterate_em_in_kernel(
    features: Features, family: Any, restarts: RunningFits, until: int, tol: float
) -> None:
    """Do `iterate_em` for the paper's likelihood, with no Python between iterations."""
    given = features.table, features.n_rows, features.mean, _rule(features, family, tol), until
    products = features.n_rows * restarts.means.size * (until - int(restarts.n_iter[0]))
    size = math.ceil(len(restarts.gain) / features.tasks_for(products))
    iterate = partial(features.kernels.iterate_em, *given)
    if size == len(restarts.gain):
        iterate(*restarts)
    else:
        parts = map(restarts.take, spans(len(restarts.gain), size))
        features.threads.map(lambda part: iterate(*part), parts)


def fit_in_kernel(
    features: Features, family: Any, start: NDArray, max_iter: int, tol: float
) -> Fit:
    """Return the tidy fit that EM reaches from one start's means (K, F), with the rows' labels.

    This is `best_restart`, `tidy` and `Features.classify` in one call, with the same result.
    """
    weights = np.empty(len(start))
    means = np.empty(start.shape)
    labels = np.empty(features.n_rows, np.int64)
    n_left, log_likelihood, entropy, n_iter, converged = features.kernels.fit_one_start(
        features.table,
        features.mean,
        _rule(features, family, tol),
        max_iter,
        _MAX_STAGE_ITERATIONS,
        parameters.Restarts.identical_means,
        start,
        weights,
        means,
        labels,
    )
    mixture = Mixture(weights[:n_left], means[:n_left])
    return Fit(mixture, log_likelihood, entropy, n_iter, converged, labels)


def _rule(features: Features, family: KullbackLeibler, tol: float) -> dict[str, float]:
    """Return the numbers that the kernels iterate by, as the fields of their `Rule`."""
    return {
        "n_observations": family.n_observations,
        "floor": floor_of(features.width),
        "negligible": parameters.Restarts.negligible_size,
        "tol": tol,
    }


def maximise(sums: NDArray, cluster_sizes: NDArray, overall_mean: NDArray) -> Mixture:
    """Do the M-step. A cluster that has emptied waits at the overall mean, with no weight."""
    empty = cluster_sizes < parameters.Restarts.negligible_size
    sizes = np.where(empty, 0, cluster_sizes)
    means = sums / np.maximum(sizes, parameters.Restarts.negligible_size)[..., None]
    means[empty] = overall_mean
    return Mixture(sizes / sizes.sum(axis=-1, keepdims=True), means)


def one_cluster_fit(mean: NDArray, n_rows: int, family: Family) -> Fit:
    """Return the fit of one cluster to `n_rows` series whose features have this mean (F,)."""
    mixture = Mixture(np.ones(1), mean[None])
    slopes, intercepts = family.linear_form(mixture.means)
    likelihood = n_rows * ((slopes * mixture.means).sum() + intercepts[0])
    return Fit(mixture, float(likelihood), entropy=0.0, n_iter=1, converged=True)


def tidy(fit: Fit, features: Features, family: Family) -> Fit:
    """Drop empty clusters, join identical ones, and put the largest first."""
    weights, means = map(np.empty_like, fit.mixture)
    n_left = mixture_kernels(FLOAT64).tidy_clusters(
        *fit.mixture, parameters.Restarts.identical_means, weights, means
    )
    fit = fit._replace(mixture=Mixture(weights[:n_left], means[:n_left]))
    if n_left == len(weights):
        return fit
    statistics = features.expect(*fit.mixture.take(None), family)
    return fit._replace(
        log_likelihood=float(statistics.log_likelihood[0]),
        entropy=float(statistics.entropy[0]),
    )
