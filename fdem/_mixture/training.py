"""The steps that every fit shares: finding the usable series, and running EM on all of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._notes import Note
from .._threads import Threads
from .collection import is_dask_array
from .dask_features import DaskFeatures
from .em import Fit, Mixture, best_restart, one_cluster_fit, tidy
from .families import Family
from .features import Features
from .model import Model, Outputs, spread_over
from .parameters import Restarts
from .ragged import Series, in_kernel_floats
from .screening import refuse_if_none_usable, screen, usable_series
from .search import Effort, Search
from .selection import Selection, as_given

_MIN_UNCOPIED_SAMPLES = 4096  # a list of series this long is as quick to work on as an array


class Request(NamedTuple):
    """The checked options that every fit has."""

    n_clusters: int | None  # None if it is to be chosen
    max_clusters: int
    kind: str
    gaps: str
    effort: Effort
    rng: np.random.Generator
    threads: Threads


class Trained(NamedTuple):
    """The result of a fit, before the estimator takes it."""

    model: Model
    fit: Fit  # whose log-likelihood is that of all the usable series
    make_selection: Callable[[], Selection]
    outputs: Outputs  # the labels and faults of all the series
    notes: list[Note]


class TrainingSample(NamedTuple):
    """Usable series to learn from, with their gaps filled."""

    series: Series
    rows: NDArray  # their numbers in the collection
    faults: NDArray | None  # of the whole collection, if these are all its usable series


def sample_of(X: Any, request: Request, max_series: int | None = None) -> TrainingSample:
    """Return the usable series, or a random sample of them. A Dask array is always sampled."""
    if is_dask_array(X):
        size = min(len(X), max_series or Restarts.sample_size)
        rows = np.sort(request.rng.choice(len(X), size, replace=False))
        drawn = in_kernel_floats(X[rows].compute())
        # A faulty series is left to the workers, who can name its place in the whole.
        faults, has_gaps = screen(drawn, request.kind, "keep")
        refuse_if_none_usable(faults)
        usable = np.flatnonzero(faults == 0)
        return TrainingSample(usable_series(drawn, usable, has_gaps), rows[usable], None)

    faults, has_gaps = screen(X, request.kind, request.gaps)
    refuse_if_none_usable(faults)
    rows = np.logical_not(faults).nonzero()[0]
    is_whole = max_series is None or len(rows) <= max_series
    if not is_whole:
        rows = np.sort(request.rng.choice(rows, max_series, replace=False))
        if isinstance(X, np.ndarray) and X[0].size >= _MIN_UNCOPIED_SAMPLES:
            X = list(X)  # from which series are taken as views
    series = usable_series(X, rows, has_gaps)
    return TrainingSample(series, rows, faults if is_whole else None)


def fit_or_choose(
    search: Search, request: Request, choose: Callable[[], tuple[Fit, Selection]]
) -> tuple[Fit, Callable[[], Selection]]:
    """Return the fit of the size that was asked for, or else the one that `choose` gives.

    Also return a function that makes the record of that choice, and does not keep the features.
    """
    if request.n_clusters is None:
        fit, selection = choose()
        return fit, lambda: selection
    fit = search.fit(request.n_clusters)
    mean, n_rows, family = search.features.mean, search.features.n_rows, search.family
    return fit, lambda: as_given(fit, one_cluster_fit(mean, n_rows, family))


def finish_on_all(
    X: Any, sample: TrainingSample, features: Features, model: Model, fit: Fit, request: Request
) -> tuple[Model, Fit, Outputs]:
    """Return the model, its fit and the labels, after EM has met all of a Dask array."""
    if fit.labels is not None and sample.faults is not None:
        return model, fit, spread_over({"labels": fit.labels}, sample.faults)
    if is_dask_array(X):
        features = _dask_features(X, model, request.gaps)
        fit = continued_fit(model.mixture, features, model.family, request.effort)
        model = replace(model, mixture=fit.mixture, n_seen=features.n_rows)
    return model, fit, outputs_of_all(X, sample, features, model, [], request)


def _dask_features(X: Any, model: Model, gaps: str) -> Any:
    """Return the `DaskFeatures` of all the usable series of a Dask array, under a model."""

    def describe(block: NDArray) -> Features | None:
        series = in_kernel_floats(block)
        faults, has_gaps = screen(series, model.kind, gaps)
        rows = np.flatnonzero(faults == 0)
        if len(rows) == 0:
            return None
        series = model.repairs.apply(usable_series(series, rows, has_gaps))
        return model.description.describe(series, Threads(1))

    return DaskFeatures(X, describe)


def continued_fit(start: Mixture, features: Features, family: Family, effort: Effort) -> Fit:
    """Return the fit that EM reaches on some features, from a mixture of part of them."""
    fit = best_restart(features, family, start.take(None), effort.max_iter, effort.tol)
    return tidy(fit, features, family)


def outputs_of_all(
    X: Any,
    sample: TrainingSample,
    features: Features,
    model: Model,
    wanted: list[str],
    request: Request,
) -> Outputs:
    """Return the outputs of every series, from the sample's features if it holds them all.

    The sample's series must have been repaired.
    """
    if sample.faults is None:
        return model.evaluate(X, request.gaps, wanted, request.threads)
    return spread_over(model.outputs(sample.series, features, wanted), sample.faults)
