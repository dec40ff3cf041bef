"""The paper's frequency-domain EM, as an estimator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr
from sklearn.base import TransformerMixin

from .._checks import one_of
from .._kernels.arrays import precision
from .._spectra.periodogram import frequencies, periodogram
from .._threads import Threads, spans
from .em import Fit, Mixture
from .estimator import MixtureEstimator
from .families import Family, KullbackLeibler, Whittle, floored
from .features import Features, spectral_features
from .search import Effort, Search
from .selection import Selection, by_nec_and_elbow

_LIKELIHOODS: dict[str, Callable[[int], Family]] = {"kl": KullbackLeibler, "whittle": Whittle}


class SpectralMixture(TransformerMixin, MixtureEstimator):
    """Cluster time series by their spectra, with Goerg's frequency-domain EM.

    Each periodogram is read as a probability mass function, over (channel, frequency) for
    multichannel series. Level, scale and phase play no part.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        "auto" chooses by NEC and the likelihood's elbow; see `selection_`.
    max_clusters : int, default=10
        The most that "auto" may choose.
    likelihood : {"kl", "whittle"}, default="kl"
        "kl" is the paper's. "whittle" takes each bin as exponential, so that weak frequencies
        count as much as strong ones.
    init : {"auto", "k-means++", "random"}, default="auto"
        "random" is the paper's random partition; "auto" gives half the restarts to each.
    n_init : int or "auto", default="auto"
        Restarts for each K. "auto" is from 32 to 256, more where they are cheap.
    max_iter : int, default=300
        The most iterations of a restart.
    tol : float, default=1e-5
        Stop when an iteration gains fewer nats a series. 0 runs all `max_iter` iterations.
    random_state : int, numpy.random.Generator or None, default=0
    n_threads : int, optional
        By default, the cores that the process may use. The result does not depend on it.

    Attributes
    ----------
    labels_ : ndarray of shape (n_series,)
        Clusters are numbered from the largest weight down.
    n_clusters_ : int
        Fewer than asked for, with a warning, if the series cannot fill them.
    weights_ : ndarray of shape (n_clusters_,)
    spectra_ : ndarray of shape (n_clusters_, n_times // 2)
        Each sums to 1. (n_clusters_, n_channels, n_times // 2) for multichannel series.
    frequencies_ : ndarray of shape (n_times // 2,)
        In cycles a sample.
    log_likelihood_ : float
        Summed over series, in nats.
    n_iter_ : int
        Iterations of the winning restart over all the series.
    converged_ : bool
    selection_ : object
        Arrays `n_clusters`, `log_likelihood`, `entropy` and `nec` with an entry for each K
        tried; the `candidates`; the K `chosen`; and the `reason`. Print it for a table.

    Examples
    --------
    >>> import numpy as np, fdem
    >>> noise = np.random.default_rng(0).normal(size=(60, 128))
    >>> X = np.vstack([noise[:40], noise[40:] + 2 * np.sin(np.arange(128))])
    >>> np.bincount(fdem.SpectralMixture().fit_predict(X))
    array([40, 20])
    """

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        max_clusters: int = 10,
        likelihood: str = "kl",
        init: str = "auto",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-5,
        random_state: Any = 0,
        n_threads: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.likelihood = likelihood
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_threads = n_threads

    def transform(self, X: ArrayLike) -> NDArray:
        """Compute the KL divergence from each series' periodogram to each cluster's spectrum.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            Series shaped like those in `fit`.

        Returns
        -------
        ndarray of shape (n_series, n_clusters_)
            In nats.
        """
        pmf = periodogram(self._series(X, fitting=False), n_threads=self.n_threads)[1]
        pmf = pmf.reshape(len(pmf), -1)
        log_spectra = np.log(floored(self.spectra_.reshape(self.n_clusters_, -1)))
        divergence = np.empty((len(pmf), self.n_clusters_), pmf.dtype)
        with Threads(self.n_threads) as threads:

            def work(block: slice) -> None:
                cross_entropy = -Features.of(pmf[block], threads).project(log_spectra).T
                divergence[block] = cross_entropy - entr(pmf[block]).sum(axis=1, keepdims=True)

            threads.map(work, spans(len(pmf), 4096))
        return np.maximum(divergence, 0, out=divergence)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _family(self) -> Family:
        return _LIKELIHOODS[self.likelihood](self._series_shape[-1])

    def _effort(self) -> Effort:
        one_of("likelihood", self.likelihood, _LIKELIHOODS)
        return Effort(self.init, self.n_init, self.max_iter, self.tol)

    def _features(self, X: NDArray, threads: Threads, *, fitting: bool) -> Features:
        return spectral_features(X if X.ndim == 3 else X[:, None], threads)

    def _choose(self, search: Search, n_series: int) -> tuple[list[Fit], Selection]:
        fits = search.fit_each(self.max_clusters + 1)  # an elbow shows only from the next K
        return fits, by_nec_and_elbow(fits, self.max_clusters)

    def _publish(self, mixture: Mixture, X: NDArray) -> None:
        real = precision(X.dtype)
        spectra = mixture.means / mixture.means.sum(axis=1, keepdims=True)
        self.weights_ = mixture.weights.astype(real)
        self.spectra_ = spectra.reshape(len(spectra), *X.shape[1:-1], -1).astype(real)
        self.frequencies_ = frequencies(X.shape[-1])
