"""What the mixtures share as scikit-learn estimators."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from collections.abc import Collection as Names
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._checks import is_auto, listing, one_of, random_generator, whole_number
from .._limits import MAX_CLUSTER_COUNTS, MAX_CLUSTERS
from .._notes import FdemWarning, Note, warn, warn_of
from .._storage import archive
from .._storage.migrations import mixtures as migrations
from .._storage.saved import Saved
from .._threads import Threads
from .._types import Seed
from .collection import Collection, is_dask_array, read_for_fit, read_like
from .inputs import originals
from .model import Model, Outputs
from .saving import from_arrays, to_arrays
from .screening import notes_on_faults
from .search import Effort
from .selection import Selection
from .training import Request, Trained


class NotConvergedWarning(FdemWarning, ConvergenceWarning):
    """A warning that the filters for fdem's and for scikit-learn's warnings both catch."""


class MixtureEstimator(ClusterMixin, BaseEstimator, ABC):
    """The methods of both estimators. A fit changes the estimator only once it has succeeded."""

    n_clusters: int | str
    max_clusters: int
    gaps: str
    random_state: Seed
    n_threads: int | None

    labels_: NDArray
    n_clusters_: int
    n_iter_: int
    notes_: tuple[Note, ...]
    _model: Model
    _make_selection: Callable[[], Selection]
    _saved_kind: str
    _min_times = 2

    @abstractmethod
    def _checked_effort(self) -> Effort:
        """Check the options, and return those of the search."""

    @abstractmethod
    def _train(self, collection: Collection, request: Request) -> Trained:
        """Fit a model to the series."""

    @abstractmethod
    def _cluster_attributes(self, model: Model, real: np.dtype) -> dict[str, NDArray]:
        """Return the public attributes that describe a model's clusters."""

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Cluster the series.

        Parameters
        ----------
        X : array_like of shape (n_series, n_times) or (n_series, n_channels, n_times)
            A list may hold series of unequal length, or a DataFrame for each series, with times in
            its index and a channel in each column. A DataFrame has a series in each column if
            its rows are times, and else in each row. An xarray object or `mne.Epochs` is read by
            its labels. A Dask array stays on its workers. `SlownessMixture` takes one channel.
        y : None
            Ignored.

        Returns
        -------
        self

        Warns
        -----
        FdemWarning
            If a series is left out, or something is removed from the series. See `notes_`.
        """
        one_of("gaps", self.gaps, ("raise", "keep"))
        effort = self._checked_effort()
        whole_number("max_clusters", self.max_clusters, minimum=1, maximum=MAX_CLUSTER_COUNTS)
        n_clusters = None
        if not is_auto(self.n_clusters):
            name = "n_clusters, if not 'auto',"
            n_clusters = whole_number(name, self.n_clusters, minimum=1, maximum=MAX_CLUSTERS)
        rng = random_generator(self.random_state)
        kind = getattr(self, "kind", "series")
        collection = read_for_fit(X, self, kind, self._min_times)
        with Threads(self.n_threads) as threads:
            request = Request(n_clusters, self.max_clusters, kind, self.gaps, effort, rng, threads)
            trained = self._train(collection, request)

        notes = [*notes_on_faults(trained.outputs["faults"]), *trained.notes]
        if collection.bad_channels:
            text = f"The bad channels {listing(collection.bad_channels)} were left out."
            notes.append(Note("bad_channels", text))
        attributes = self._attributes(trained.model, trained.outputs["labels"], collection.real) | {
            "_make_selection": trained.make_selection,
            "log_likelihood_": trained.fit.log_likelihood,
            "n_iter_": trained.fit.n_iter,
            "converged_": trained.fit.converged,
            "notes_": tuple(notes),
        }
        if collection.layout.length is not None:
            attributes["n_features_in_"] = collection.series.shape[1]
        if collection.column_names is not None:
            attributes["feature_names_in_"] = collection.column_names
        self.__dict__ = _without_fit(self.__dict__) | attributes

        warn_of(notes)
        if n_clusters is not None and self.n_clusters_ < n_clusters:
            _warn_of_fewer(collection.series, self.n_clusters_, n_clusters)
        if not trained.fit.converged:
            warn(
                f"EM had not converged after max_iter={effort.max_iter} iterations; "
                "raise max_iter or tol",
                NotConvergedWarning,
            )
        return self

    @cached_property
    def selection_(self) -> Selection:
        """How the number of clusters was chosen. If it was given, this is made on first use."""
        check_is_fitted(self)
        return self._make_selection()

    def predict(self, X: ArrayLike) -> NDArray:
        """Find each series' likeliest cluster.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            Series with the channels of those in `fit`, and of any length.

        Returns
        -------
        ndarray of shape (n_series,)
            -1 for a series that is constant or lacks too much.
        """
        return self._output(X, "labels")

    def predict_proba(self, X: ArrayLike) -> NDArray:
        """Compute each series' probability of belonging to each cluster.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_series, n_clusters_)
            NaN for a series whose label is -1.
        """
        return self._output(X, "probabilities")

    def score_samples(self, X: ArrayLike) -> NDArray:
        """Compute each series' log-likelihood, which is also an anomaly score.

        The lower it is, the less the series is like any cluster. Compare it with the scores of
        ordinary series under the same model.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_series,)
            In nats. NaN for a series whose label is -1.
        """
        return self._output(X, "log_density")

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Compute the mean log-likelihood of the series that can be clustered.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            As for `predict`.
        y : None
            Ignored.

        Returns
        -------
        float
            In nats.
        """
        scores = self.score_samples(X)
        scores = scores[~np.isnan(scores)]
        return float(scores.mean(dtype=np.float64)) if len(scores) else np.nan

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted model into a folder, for `fdem.load`.

        Parameters
        ----------
        folder : path
        overwrite : bool, default=False
            Whether to replace a result that is saved there.
        """
        check_is_fitted(self)
        archive.save(folder, self._to_saved(), overwrite)

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.gaps == "keep"
        return tags

    def _attributes(self, model: Model, labels: NDArray, real: np.dtype) -> dict[str, Any]:
        """Return the estimator's attributes that follow from a model and its labels."""
        return {
            "_model": model,
            "labels_": labels,
            "n_clusters_": len(model.mixture.weights),
            "weights_": model.mixture.weights.astype(real),
            **self._cluster_attributes(model, real),
        }

    def _read(self, X: Any) -> Collection:
        """Return further series, checked against those of the fit."""
        check_is_fitted(self)
        return read_like(X, self, self._model.kind, self._model.layout)

    def _evaluate(self, collection: Collection, model: Model, wanted: Names[str]) -> Outputs:
        """Return the wanted outputs of a model for each series."""
        with Threads(self.n_threads) as threads:
            return model.evaluate(collection.series, self.gaps, wanted, threads)

    def _output(self, X: Any, name: str) -> NDArray:
        """Return one output of the model for each series, and warn of those that have none."""
        collection = X if isinstance(X, Collection) else self._read(X)
        outputs = self._evaluate(collection, self._model, [name])
        warn_of(notes_on_faults(outputs["faults"]))
        return outputs[name]

    def _to_saved(self) -> Saved:
        """Return the options and the fit in the form that is saved."""
        arrays = to_arrays(self._model, "model") | to_arrays(self.selection_, "selection")
        for name, value in vars(self).items():
            if name.endswith("_") and name not in ("selection_", "notes_"):
                array = np.asarray(value)
                arrays[f"fitted/{name}"] = array.astype(str) if array.dtype == object else array
        facts = {"parameters": self.get_params(), "notes": [n.to_json() for n in self.notes_]}
        return Saved(self._saved_kind, facts, arrays)

    @classmethod
    def _from_saved(cls, saved: Saved) -> Self:
        """Return the estimator that `_to_saved` described."""
        parameters = dict(saved.facts["parameters"])
        if parameters.get("band_hz") is not None:
            parameters["band_hz"] = tuple(parameters["band_hz"])
        estimator = cls(**parameters)
        estimator.__dict__.update(_fitted_attributes(saved))
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a pickle, with the fit in the form that files have."""
        state = super().__getstate__()
        if not self.__sklearn_is_fitted__():
            return state
        return _without_fit(state) | {"_saved": tuple(self._to_saved())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.upgrade_pickle(self._saved_kind, state)
        saved = state.pop("_saved", None)
        if saved is not None:
            state |= _fitted_attributes(migrations.upgrade_mixture(Saved(*saved)))
        super().__setstate__(state)


def _without_fit(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes without those that a fit sets."""
    return {
        name: value
        for name, value in attributes.items()
        if name[-1] != "_" and name not in ("_model", "_make_selection")
    }


def _fitted_attributes(saved: Saved) -> dict[str, Any]:
    """Return the attributes that a fit sets, from a saved estimator."""
    attributes: dict[str, Any] = {
        name: array if array.ndim else array.item()
        for name, array in saved.under("fitted/").items()
    }
    if "feature_names_in_" in attributes:
        attributes["feature_names_in_"] = attributes["feature_names_in_"].astype(object)
    for name, path in (("_model", "model"), ("selection_", "selection")):
        if f"{path}/class" not in saved.arrays:
            raise KeyError(f"{path}/class")
        attributes[name] = from_arrays(saved.arrays, path)
    attributes["notes_"] = tuple(Note(**note) for note in saved.facts["notes"])
    return attributes


def _warn_of_fewer(X: Any, n_filled: int, n_wanted: int) -> None:
    """Warn that fewer clusters were found than asked for, naming any repeated series."""
    firsts = [] if is_dask_array(X) else originals(X)
    repeats = [row for row, first in enumerate(firsts) if first != row]
    cause = f"; rows {listing(repeats)} repeat earlier rows" if repeats else ""
    warn(
        f"the {len(X)} series fill only {n_filled} of the {n_wanted} clusters asked for{cause}. "
        "Lower n_clusters, or use n_clusters='auto'",
        NotConvergedWarning,
    )
