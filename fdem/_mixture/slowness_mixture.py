"""The paper's time-domain method: a Gaussian mixture on log slowness."""

import numpy as np
from numpy.typing import NDArray

from .._types import Seed
from .choice import final_fit
from .collection import Collection
from .descriptions import LogSlowness
from .em import Fit
from .estimator import MixtureEstimator
from .families import Gaussian
from .features import Features
from .model import Model
from .parameters import Likelihoods
from .repairs import Repairs
from .search import Effort, Search
from .selection import Selection, by_bic
from .survey import notes_on_padding
from .training import Request, Trained, finish_on_all, fit_or_choose, sample_of


class SlownessMixture(MixtureEstimator):
    """Cluster time series by a Gaussian mixture on the logarithm of their slowness.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        "auto" chooses by BIC; see `selection_`.
    max_clusters : int, default=10
        The most that "auto" may choose.
    gaps : {"keep", "raise"}, default="keep"
        What to do with series that hold NaN or are constant, as in `SpectralMixture`.
    n_init : int or "auto", default="auto"
        Restarts for each K. "auto" is from 32 to 256, more where they are cheap.
    max_iter : int, default=1000
        The most iterations of a restart.
    tol : float, default=1e-5
        Stop when an iteration gains fewer nats a series. 0 runs all `max_iter` iterations.
    random_state : int, numpy.random.Generator or None, default=0
    n_threads : int, optional
        By default, the cores that the process may use. The result does not depend on it.

    Attributes
    ----------
    labels_ : ndarray of shape (n_series,)
        Clusters are numbered from the largest weight down. A series that is left out has -1.
    n_clusters_ : int
        Fewer than asked for, with a warning, if the series cannot fill them.
    weights_, means_, variances_ : ndarray of shape (n_clusters,)
        Of the natural logarithm of slowness.
    log_likelihood_ : float
        Summed over series, in nats.
    n_iter_ : int
    converged_ : bool
    selection_ : Selection
        How the number of clusters was chosen. Print it for a table.
    notes_ : tuple of str
        What was left out of the fit, or removed from the series.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 128))
    >>> X[40:] = X[40:].cumsum(axis=1)  # random walks
    >>> np.bincount(fdem.SlownessMixture(2).fit_predict(X))
    array([40, 20])
    """

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        max_clusters: int = 10,
        gaps: str = "keep",
        n_init: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-5,
        random_state: Seed = 0,
        n_threads: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.gaps = gaps
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_threads = n_threads

    _saved_kind = "SlownessMixture"
    _min_times = 3

    def _checked_effort(self) -> Effort:
        return Effort("k-means++", self.n_init, self.max_iter, self.tol)

    def _train(self, collection: Collection, request: Request) -> Trained:
        if collection.layout.channels:
            raise ValueError("SlownessMixture takes (n_series, n_times); pass one channel of X")
        sample = sample_of(collection.series, request)
        features = LogSlowness().describe(sample.series, request.threads)
        family = Gaussian(_min_variance(features))
        search = Search(features, family, request.effort, request.rng)
        fit, make_selection = fit_or_choose(search, request, lambda: _choose(search, request))
        model = Model(
            collection.layout, 1.0, Repairs(), LogSlowness(), family, fit.mixture, features.n_rows
        )
        model, fit, outputs = finish_on_all(
            collection.series, sample, features, model, fit, request
        )
        notes = notes_on_padding(sample.series, sample.rows)
        return Trained(model, fit, make_selection, outputs, notes)

    def _cluster_attributes(self, model: Model, real: np.dtype) -> dict[str, NDArray]:
        assert isinstance(model.family, Gaussian)
        return {
            "means_": model.mixture.means[:, 0].astype(real),
            "variances_": model.family.variances(model.mixture.means).astype(real),
        }


def _min_variance(features: Features) -> float:
    """Return the floor without which a cluster of one series would have an unbounded likelihood."""
    fraction = (Likelihoods.chance_series / features.n_rows) ** 2
    fraction = np.clip(fraction, *Likelihoods.variance_fraction_bounds)
    variance = features.mean[1] - features.mean[0] ** 2
    return float(max(fraction * variance, Likelihoods.min_variance))


def _choose(search: Search, request: Request) -> tuple[Fit, Selection]:
    """Return the fit with the lowest BIC, in which each cluster has a weight, mean and variance."""
    fits = search.fit_each(request.max_clusters)
    price = np.log(search.features.n_rows)
    bic = [(3 * fit.n_clusters - 1) * price - 2 * fit.log_likelihood for fit in fits]
    return final_fit(search, fits, by_bic(fits, np.array(bic)))
