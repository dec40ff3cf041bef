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
from .inputs import Ragged
from .search import Effort, Search
from .selection import Selection, as_given


class MixtureEstimator(ClusterMixin, BaseEstimator, ABC):
    n_clusters: int | str
    max_clusters: int
    random_state: Any
    n_threads: int | None
    _length: int | None  # of the series in fit, if they had one
    _shortest = 2

    @abstractmethod
    def _effort(self) -> Effort:
        """Check the options."""

    @abstractmethod
    def _prepare(self, X: Any) -> Family:
        """Learn what is needed to describe the series, and return their likelihood."""

    @abstractmethod
    def _features(self, X: Any, threads: Threads) -> Features:
        """Describe the series."""

    @abstractmethod
    def _choose(self, search: Search, X: Any) -> tuple[Fit, Selection]:
        """Fit 1, 2, ... clusters, and say which is best."""

    @abstractmethod
    def _publish(self, mixture: Mixture, X: Any) -> None:
        """Set the attributes that describe the clusters."""

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Cluster the series.

        Parameters
        ----------
        X : array_like of shape (n_series, n_times) or (n_series, n_channels, n_times)
            Finite series, none of them constant; a DataFrame has one in each row. A list may hold
            series of unequal length. `SlownessMixture` takes one channel.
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
        series = self._series(X, fitting=True)
        self.__dict__.pop("labels_", None)  # a refit that fails must not leave half of each model
        self._family = self._prepare(series)
        with Threads(self.n_threads) as threads:
            features = self._features(series, threads)
            search = Search(features, self._family, effort, self.random_state)
            if wanted is None:
                fit, selection = self._choose(search, series)
            else:
                fit = search.fit(wanted)
                selection = as_given(fit, search.one_cluster())
            self._linear_form = fit.mixture.linear_form(self._family)
            self.labels_ = features.assign(*self._linear_form).labels
        self._publish(fit.mixture, series)
        self.selection_, self.n_clusters_ = selection, fit.n_clusters
        self.log_likelihood_ = fit.log_likelihood
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged

        if wanted is not None and fit.n_clusters < wanted:
            _warn_of_fewer(series, fit.n_clusters, wanted)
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
        series = self._series(X, fitting=False)
        with Threads(self.n_threads) as threads:
            return self._features(series, threads).assign(*self._linear_form, soft=soft)

    def _series(self, X: Any, *, fitting: bool) -> NDArray | Ragged:
        if not fitting:
            check_is_fitted(self)
        series: NDArray | Ragged
        if _is_ragged(X) or (not fitting and self._length is None):
            series = _ragged(X)
            length = None
            if fitting:
                self.__dict__.pop("n_features_in_", None)
                self.__dict__.pop("feature_names_in_", None)
        else:
            series = validate_data(
                self,
                real_array("X", X) if isinstance(X, np.ma.MaskedArray) else X,
                reset=fitting,
                allow_nd=True,
                ensure_all_finite=False,
                ensure_min_features=self._shortest if fitting else 1,
            )
            length = np.shape(series)[-1]
        shape = series[0].shape
        if len(shape) > 2 or 0 in shape or shape[-1] < self._shortest:
            raise ValueError(
                "X must have shape (n_series, n_times) or (n_series, n_channels, n_times) with "
                f"at least {self._shortest} times, not {(len(series), *shape)}"
            )
        if fitting:
            self._channels, self._length = shape[:-1], length
        elif shape[:-1] != self._channels or length not in (None, self._length):
            fitted = (*self._channels, self._length or "any length")
            raise ValueError(
                f"each series in X has shape {shape}, but the model was fitted to {fitted}; "
                "pass series of that shape"
            )
        return series


def _is_ragged(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return len({np.shape(one) for one in X}) > 1
    return (
        getattr(X, "dtype", None) == np.dtype(object)
        and X.ndim == 1
        and len(X) > 0
        and np.ndim(next(iter(X))) > 0
    )


def _ragged(X: Any) -> Ragged:
    series = [
        real_array("each series", one) for one in (X.to_numpy() if hasattr(X, "columns") else X)
    ]
    if len({one.shape[:-1] for one in series}) != 1:
        raise ValueError("X must hold series that all have the same channels, and at least one")
    if short := [i for i, one in enumerate(series) if one.shape[-1] < 3]:
        raise ValueError(f"X has fewer than 3 samples in rows {listing(short)}; remove them")
    return series


def _warn_of_fewer(X: NDArray | Ragged, found: int, wanted: int) -> None:
    firsts: dict[bytes, int] = {}
    repeats = [i for i, one in enumerate(X) if firsts.setdefault(one.tobytes(), i) != i]
    cause = f"; rows {listing(repeats)} repeat earlier rows" if len(repeats) else ""
    warnings.warn(
        f"the {len(X)} series fill only {found} of the {wanted} clusters asked for{cause}. "
        "Lower n_clusters, or use n_clusters='auto'",
        ConvergenceWarning,
        stacklevel=3,
    )
