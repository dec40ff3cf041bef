"""What the mixtures share as scikit-learn estimators."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import listing, real_array, whole_number
from .._threads import Threads
from .em import Fit, Mixture
from .families import Family
from .features import Assignment, Features
from .search import Effort, Search
from .selection import Selection, as_given


class MixtureEstimator(ClusterMixin, BaseEstimator, ABC):
    n_clusters: int | str
    max_clusters: int
    random_state: Any
    n_threads: int | None

    @abstractmethod
    def _effort(self) -> Effort:
        """Check the options."""

    @abstractmethod
    def _features(self, X: NDArray, threads: Threads, *, fitting: bool) -> Features:
        """Describe the series."""

    @abstractmethod
    def _choose(self, search: Search, n_series: int) -> tuple[list[Fit], Selection]:
        """Fit 1, 2, ... clusters, and say which is best."""

    @abstractmethod
    def _publish(self, mixture: Mixture, X: NDArray) -> None:
        """Set the attributes that describe the clusters."""

    @property
    @abstractmethod
    def _family(self) -> Family: ...

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Cluster the series.

        Parameters
        ----------
        X : array_like of shape (n_series, n_times) or (n_series, n_channels, n_times)
            Finite series, none of them constant. `SlownessMixture` takes one channel.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        effort = self._effort()
        whole_number("max_clusters", self.max_clusters, minimum=1)
        wanted = None
        if self.n_clusters != "auto":
            wanted = whole_number("n_clusters, if not 'auto',", self.n_clusters, minimum=1)
        X = self._series(X, fitting=True)
        with Threads(self.n_threads) as threads:
            features = self._features(X, threads, fitting=True)
            search = Search(features, self._family, effort, self.random_state)
            if wanted is None:
                fits, selection = self._choose(search, len(X))
                fit = fits[selection.chosen - 1]
            else:
                fit = search.fit(wanted)
                selection = as_given(fit, search.one_cluster())
            self._linear_form = fit.mixture.linear_form(self._family)
            self.labels_ = features.assign(*self._linear_form).labels
        self._publish(fit.mixture, X)
        self.selection_, self.n_clusters_ = selection, fit.n_clusters
        self.log_likelihood_ = fit.log_likelihood
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged

        if wanted is not None and fit.n_clusters < wanted:
            _warn_of_fewer(X, fit.n_clusters, wanted)
        if not fit.converged:
            warnings.warn(
                f"EM had not converged after max_iter={effort.max_iter} iterations; "
                "raise max_iter or tol",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def predict(self, X: ArrayLike) -> NDArray:
        """Find each series' likeliest cluster.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            Series shaped like those in `fit`.

        Returns
        -------
        ndarray of shape (n_series,)
        """
        return self._assign(X).labels

    def predict_proba(self, X: ArrayLike) -> NDArray:
        """Compute each series' probability of belonging to each cluster.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            Series shaped like those in `fit`.

        Returns
        -------
        ndarray of shape (n_series, n_clusters_)
        """
        return self._assign(X, soft=True).probabilities

    def score_samples(self, X: ArrayLike) -> NDArray:
        """Compute each series' log-likelihood.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            Series shaped like those in `fit`.

        Returns
        -------
        ndarray of shape (n_series,)
            In nats.
        """
        return self._assign(X).log_density

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Compute the mean log-likelihood of a series.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            Series shaped like those in `fit`.
        y : None
            Ignored.

        Returns
        -------
        float
            In nats.
        """
        return float(self.score_samples(X).mean(dtype=np.float64))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "labels_")

    def _assign(self, X: ArrayLike, *, soft: bool = False) -> Assignment:
        X = self._series(X, fitting=False)
        with Threads(self.n_threads) as threads:
            return self._features(X, threads, fitting=False).assign(*self._linear_form, soft=soft)

    def _series(self, X: ArrayLike, *, fitting: bool) -> NDArray:
        if not fitting:
            check_is_fitted(self)
        if isinstance(X, np.ma.MaskedArray):
            X = real_array("X", X)
        series = validate_data(
            self, X, reset=fitting, allow_nd=True, ensure_all_finite=False, ensure_min_features=2
        )
        if series.ndim > 3 or series.shape[-1] < 2 or series.size == 0:
            raise ValueError(
                "X must have shape (n_series, n_times) or (n_series, n_channels, n_times) with "
                f"at least 2 times, not {series.shape}"
            )
        if fitting:
            self._series_shape = series.shape[1:]
        elif series.shape[1:] != self._series_shape:
            raise ValueError(
                f"each series in X has shape {series.shape[1:]}, but the model was fitted to "
                f"{self._series_shape}; pass series of that shape"
            )
        return series


def _warn_of_fewer(X: NDArray, found: int, wanted: int) -> None:
    firsts = np.unique(X.reshape(len(X), -1), axis=0, return_index=True)[1]
    repeats = np.setdiff1d(np.arange(len(X)), firsts)
    cause = f"; rows {listing(repeats)} repeat earlier rows" if len(repeats) else ""
    warnings.warn(
        f"the {len(X)} series fill only {found} of the {wanted} clusters asked for{cause}. "
        "Lower n_clusters, or use n_clusters='auto'",
        ConvergenceWarning,
        stacklevel=3,
    )
