"""The paper's frequency-domain EM, as an estimator."""

from dataclasses import replace
from importlib import import_module
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import rel_entr
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._blas import single_threaded_blas
from .._checks import one_of, positive_number, whole_number
from .._notes import warn_of
from .._spectra.periodogram import fill_pmf
from .._types import Seed
from .automatic import AutomaticSearch, SearchOptions, trial_labels
from .autoregressive import Autoregressive
from .choice import choose, final_fit
from .collection import Collection, is_plain_array
from .copies import distinct_rows
from .descriptions import EarlierViews
from .em import Fit, Mixture
from .estimator import MixtureEstimator
from .families import Family, KullbackLeibler, Whittle
from .features import classify_rows
from .inputs import KINDS, Band, Bins, bins_of
from .model import Model, Outputs
from .parameters import Automatic, Likelihoods, Streaming
from .ragged import Series, take
from .repairs import Repairs, only_band
from .screening import notes_on_faults
from .search import Effort, Search
from .selection import CRITERIA, Selection
from .survey import learn_repairs, notes_on_imbalance, notes_on_padding
from .training import (
    Request,
    Trained,
    continued_fit,
    finish_on_all,
    fit_or_choose,
    outputs_of_all,
    sample_of,
)

_LIKELIHOODS = ("auto", "kl", "whittle", "ar")
_FEW_SAMPLES = 1 << 16  # below this, checks and threads take longer than the prediction
_NO_REPAIRS = Repairs()


class SpectralMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, MixtureEstimator):
    """Cluster time series by their dynamics, with Goerg's frequency-domain EM.

    The paper reads each periodogram as a probability mass function (pmf), over channel and
    frequency for multichannel series. By default, the same EM runs on pmfs of a short-time
    transform where the spectrum is not all there is. Level and scale play no part.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        "auto" chooses by `criterion`; see `selection_`.
    max_clusters : int, default=10
        The most that "auto" may choose.
    criterion : {"auto", "nec", "elbow", "bic"}, default="auto"
        "auto" weighs all three. BIC applies only to the spectra of series, so it keeps
        ``likelihood="auto"`` to those.
    likelihood : {"auto", "kl", "whittle", "ar"}, default="auto"
        "auto" removes nuisances such as trends and hum, and then clusters the spectra or the
        shapes of the series, as they need. For other kinds than series it is "kl", which is the
        paper's model. "whittle" takes each bin as exponential, so that weak frequencies count as
        much as strong ones. "ar" is Whittle's with AR(`ar_order`) spectra.
    ar_order : int, default=2
        For ``likelihood="ar"``.
    kind : {"series", "images", "matrices", "pmfs"}, default="series"
        What X holds. Images (n, height, width) are read by their 2-D periodogram, and symmetric
        positive semi-definite matrices (n, size, size) by their eigenvalues. "pmfs" are any
        masses (n, n_bins) or (n, n_channels, n_bins), and are scaled to sum to 1.
    n_observations : float, optional
        The n of the paper's likelihood: how many draws a pmf stands for. By default a series'
        length, an image's pixels, a matrix's size, or twice the bins of a pmf. With
        ``likelihood="auto"`` it applies to the views, whose default is 30 for each axis.
    sampling_rate : float, optional
        Samples in a unit of time; `frequencies_` and `band_hz` are cycles in that unit. By default
        the rate that X's own times give, in Hz for dates, or else 1.
    gaps : {"keep", "raise"}, default="keep"
        "keep" takes a series with NaN over its own span, where it needs 10 values and may lack a
        quarter, and draws what it lacks from its own autoregression. One that lacks more, is
        constant or holds inf gets the label -1, with a warning. "raise" refuses all of these.
    band_hz : (float, float), optional
        The lowest and highest frequency to cluster by.
    init : {"auto", "k-means++", "random"}, default="auto"
        "random" is the paper's random partition; "auto" gives half the restarts to each.
    n_init : int or "auto", default="auto"
        Restarts for each K. "auto" is from 12 to 256, by the model and the cost.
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
        Clusters are numbered from the largest weight down. A series that is left out has -1.
    n_clusters_ : int
        Fewer than asked for, with a warning, if the series cannot fill them.
    weights_ : ndarray of shape (n_clusters,)
    spectra_ : ndarray of shape (n_clusters, n_times // 2)
        The mean periodogram of each cluster's series, after any repairs and within `band_hz`. Each
        sums to 1. (n_clusters, n_channels, n_times // 2) for multichannel series, and
        (n_clusters, height, width // 2 + 1) for images. For unequal lengths, n_times is their 10%
        quantile.
    frequencies_ : ndarray of shape (n_times // 2,)
        In cycles a sample, times `sampling_rate`. (height, width // 2 + 1, 2) for images; bin
        numbers for matrices and pmfs.
    ar_coefficients_ : ndarray of shape (n_clusters, ar_order)
        With ``likelihood="ar"``; (n_clusters, n_channels, ar_order) for multichannel series.
    view_importances_ : dict of str to float
        Each view's fraction of the divergence between the clusters. The view is "spectrum". With
        ``likelihood="auto"`` it may instead be "profile", or "shapes", "bursts", "rhythm" and
        "timing" together.
    log_likelihood_ : float
        Summed over series, in nats.
    n_iter_ : int
        Iterations of the winning restart.
    converged_ : bool
    selection_ : Selection
        How the number of clusters was chosen. Print it for a table.
    notes_ : tuple of str
        What was left out of the fit, or removed from the series.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(60, 128))
    >>> X = np.vstack([noise[:40], noise[40:] + 2 * np.sin(np.arange(128))])
    >>> np.bincount(fdem.SpectralMixture().fit_predict(X))
    array([40, 20])
    """

    _saved_kind = "SpectralMixture"

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        max_clusters: int = 10,
        criterion: str = "auto",
        likelihood: str = "auto",
        ar_order: int = 2,
        kind: str = "series",
        n_observations: float | None = None,
        sampling_rate: float | None = None,
        gaps: str = "keep",
        band_hz: tuple[float, float] | None = None,
        init: str = "auto",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-5,
        random_state: Seed = 0,
        n_threads: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.criterion = criterion
        self.likelihood = likelihood
        self.ar_order = ar_order
        self.kind = kind
        self.n_observations = n_observations
        self.sampling_rate = sampling_rate
        self.gaps = gaps
        self.band_hz = band_hz
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_threads = n_threads

    def partial_fit(self, X: ArrayLike, y: None = None) -> Self:
        """Learn from one more batch of a stream.

        The first batch is fitted in full, so it sets the clusters, and should hold some of each.
        Later ones move the model by their fraction of the series seen, or a little more, so that
        the start is slowly forgotten. `labels_` and `log_likelihood_` are those of the batch.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
        y : None
            Ignored.

        Returns
        -------
        self
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X)
        collection = self._read(X)
        wanted = ["sizes", "feature_sums"]
        if self._model.spectra is not None:
            wanted.append("spectrum_sums")
        sums = self._evaluate(collection, self._model, wanted)
        model = _after_batch(self._model, sums) if "sizes" in sums else self._model
        outputs = self._evaluate(collection, model, ["log_density"])
        attributes = self._attributes(model, outputs["labels"], collection.real)
        attributes["log_likelihood_"] = float(np.nansum(outputs["log_density"], dtype=np.float64))
        attributes["n_iter_"] = self.n_iter_ + 1
        self.__dict__.update(attributes)
        warn_of(notes_on_faults(outputs["faults"]))
        return self

    def transform(self, X: ArrayLike) -> NDArray:
        """Compute the KL divergence from each series' pmf to each cluster's.

        The pmf is the periodogram, or with ``likelihood="auto"`` whatever was clustered.

        Parameters
        ----------
        X : array_like of shape (n_series, ...)
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_series, n_clusters_)
            In nats. NaN for a series whose label is -1.
        """
        collection = self._read(X)
        divergences = self._output(collection, "divergences")
        config = getattr(self, "_sklearn_output_config", {})
        if (
            config.get("transform", get_config()["transform_output"]) == "pandas"
            and collection.names
        ):
            # scikit-learn would give the result X's own index, which holds times.
            return import_module("pandas").DataFrame(divergences, collection.names)
        return divergences

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def view_importances_(self) -> dict[str, float]:
        check_is_fitted(self)
        weights, means = self._model.mixture
        sizes = self._model.description.view_sizes()
        divergences = weights @ rel_entr(means, np.maximum(weights @ means, 1e-300))
        # The pmf of an embedding has each feature twice.
        divergences = divergences.reshape(-1, sum(sizes.values())).sum(axis=0)
        starts = np.cumsum([0, *sizes.values()])[:-1]
        by_view = np.add.reduceat(divergences, starts).clip(0)
        return dict(zip(sizes, (by_view / (by_view.sum() or 1)).tolist(), strict=True))

    @property
    def _n_features_out(self) -> int:
        return self.n_clusters_

    def _checked_effort(self) -> Effort:
        one_of("likelihood", self.likelihood, _LIKELIHOODS)
        one_of("criterion", self.criterion, CRITERIA)
        whole_number("ar_order", self.ar_order, minimum=1)
        if self.sampling_rate is not None:
            positive_number("sampling_rate", self.sampling_rate)
        if one_of("kind", self.kind, KINDS) != "series":
            if self.likelihood == "ar":
                raise ValueError("likelihood='ar' is for series; use 'kl' or 'whittle'")
            if self.criterion == "bic":
                raise ValueError("criterion='bic' is for series; use 'auto', 'nec' or 'elbow'")
            if self.band_hz is not None:
                raise ValueError(f"band_hz is for series; leave it out for {self.kind}")
        if self.n_observations is not None:
            positive_number("n_observations", self.n_observations)
            if self.likelihood in ("whittle", "ar"):
                raise ValueError(f"n_observations has no part in {self.likelihood!r}; leave it out")
        return Effort(self.init, self.n_init, self.max_iter, self.tol)

    def _band(self, rate: float) -> Band | None:
        """Return `band_hz` in cycles a sample, checked."""
        if self.band_hz is None:
            return None
        if not isinstance(self.band_hz, tuple | list | np.ndarray) or len(self.band_hz) != 2:
            raise ValueError(f"band_hz must be two frequencies, low and high, not {self.band_hz!r}")
        name = "each edge of band_hz"
        low, high = (positive_number(name, edge, or_zero=True) for edge in self.band_hz)
        if not low < high <= rate / 2 * (1 + 1e-9):
            raise ValueError(
                f"band_hz is {low:g} to {high:g}, but a sampling rate of {rate:g} has frequencies "
                f"up to {rate / 2:g}; give a rising pair within that, or the right sampling_rate"
            )
        return low / rate, high / rate

    def _train(self, collection: Collection, request: Request) -> Trained:
        rate = float(self.sampling_rate or collection.layout.stated_rate or 1)
        band = self._band(rate)
        if self.likelihood == "auto" and self.kind == "series":
            with single_threaded_blas():
                return self._train_automatically(collection, request, rate, band)

        sample = sample_of(collection.series, request)
        notes = []
        if self.kind == "series":
            notes += notes_on_padding(sample.series, sample.rows)
            if self.likelihood == "kl":  # Whittle's bins count alike at any scale
                notes += notes_on_imbalance(sample.series)
        bins = bins_of(sample.series, self.kind, band)
        family = self._family(bins)
        repairs = only_band(band) if band else _NO_REPAIRS
        series = repairs.apply(sample.series)
        features = bins.describe(series, request.threads)
        search = Search(features, family, request.effort, request.rng)

        def choose_size() -> tuple[Fit, Selection]:
            choice = choose(search, series, bins, self._family, self.max_clusters, self.criterion)
            return final_fit(search, *choice)

        fit, make_selection = fit_or_choose(search, request, choose_size)
        model = Model(collection.layout, rate, repairs, bins, family, fit.mixture, len(series))
        model, fit, outputs = finish_on_all(
            collection.series, sample, features, model, fit, request
        )
        return Trained(model, fit, make_selection, outputs, notes)

    def _train_automatically(
        self, collection: Collection, request: Request, rate: float, band: Band | None
    ) -> Trained:
        """Learn from a bounded sample, and then label all the series in one pass."""
        X = collection.series
        n_affordable = Automatic.max_samples // max(X[0].size, 1)
        n_series = int(np.clip(n_affordable, Automatic.min_series, Automatic.max_series))
        sample = sample_of(X, request, max(n_series, 2 * (request.n_clusters or 0)))
        options = SearchOptions(
            request.n_clusters,
            request.max_clusters,
            self.criterion,
            band,
            self.n_observations,
            request.effort,
        )
        seed = int(request.rng.integers(2**63))

        def cluster(series: Series) -> NDArray:
            return trial_labels(series, options, seed, request.threads)

        rows = distinct_rows(sample.series)
        if len(rows) <= (request.n_clusters or request.max_clusters):
            rows = np.arange(len(sample.series))  # so few that each may be a class
        repairs, notes = learn_repairs(
            take(sample.series, rows), sample.rows[rows], band, rate, request.n_clusters, cluster
        )
        sample = sample._replace(series=repairs.apply(sample.series))
        options = replace(options, trend_degree=repairs.trend_degree)
        search = AutomaticSearch(take(sample.series, rows), options, seed, request.threads)
        description, family, fit, selection, features = search.solve()
        assert features.log_base is not None
        base = float(features.log_base.sum())
        selection = replace(selection, log_likelihood=selection.log_likelihood + base)
        if len(rows) < len(sample.series):  # the copies count in the weights
            features = description.describe(sample.series, request.threads)
            fit = continued_fit(fit.mixture, features, family, request.effort)

        model = Model(
            collection.layout, rate, repairs, description, family, fit.mixture, 0, search.bins
        )
        wanted = ["log_density", "spectrum_sums"]
        outputs = outputs_of_all(X, sample, features, model, wanted, request)
        sums = outputs["spectrum_sums"] + 1e-300
        n_seen = int(np.count_nonzero(outputs["labels"] >= 0))
        model = replace(model, spectra=sums / sums.sum(axis=1, keepdims=True), n_seen=n_seen)
        log_likelihood = fit.log_likelihood + base
        if sample.faults is None or len(rows) < len(sample.series):
            log_likelihood = float(np.nansum(outputs["log_density"], dtype=np.float64))
        fit = fit._replace(log_likelihood=log_likelihood)
        return Trained(model, fit, lambda: selection, outputs, notes)

    def _family(self, bins: Bins) -> Family:
        """Return the likelihood of pmfs over these bins."""
        if self.likelihood in ("kl", "auto"):
            return KullbackLeibler(self.n_observations or bins.n_observations)
        if self.likelihood == "whittle":
            return Whittle(bins.weights)
        max_order = min(len(bins.frequencies) // 2, Likelihoods.max_ar_order)
        if self.ar_order > max_order:
            raise ValueError(
                f"ar_order can be at most {max_order} for series of this length; lower it"
            )
        return Autoregressive(Whittle(bins.weights), bins.frequencies, self.ar_order)

    def _cluster_attributes(self, model: Model, real: np.dtype) -> dict[str, NDArray]:
        bins: Any = model.spectrum_bins or model.description
        spectra = model.cluster_pmfs if model.spectra is None else model.spectra
        if isinstance(bins, EarlierViews):
            bins = bins.bins
            spectra = spectra[:, : len(bins.weights)]
            spectra = spectra / spectra.sum(axis=1, keepdims=True)
        rate = model.sampling_rate if bins.kind in ("series", "images") else 1
        attributes = {
            "spectra_": spectra.astype(real).reshape(-1, *bins.shape),
            "frequencies_": bins.frequencies * rate,
        }
        if isinstance(model.family, Autoregressive):
            coefficients = model.family.coefficients(model.mixture.means).astype(real)
            attributes["ar_coefficients_"] = coefficients.reshape(
                len(spectra), *bins.shape[:-1], -1
            )
        return attributes

    def _output(self, X: Any, name: str) -> NDArray:
        if name in ("labels", "probabilities") and self._takes_short_cut(X):
            pmf = np.empty((len(X), X[0].size // X.shape[-1], X.shape[-1] // 2), X.dtype)
            if len(fill_pmf(X.reshape(*pmf.shape[:2], -1), pmf)) == 0:
                form = self._model.relative_form(X.dtype)
                return getattr(classify_rows(pmf.reshape(len(X), -1), form), name)
        return super()._output(X, name)

    def _takes_short_cut(self, X: Any) -> bool:
        """Return whether X is a few series whose plain periodograms are the model's features."""
        are_few_floats = is_plain_array(X) and X.dtype.kind == "f" and X.size <= _FEW_SAMPLES
        if not (are_few_floats and self.__sklearn_is_fitted__()):
            return False
        bins = self._model.description
        is_plain = isinstance(bins, Bins) and bins.is_whole_periodogram
        return (
            is_plain
            and len(self._model.repairs.band) == 0
            and X.shape[1:] == (*bins.shape[:-1], bins.n_observations)  # type: ignore[attr-defined]
        )


def _after_batch(model: Model, batch: Outputs) -> Model:
    """Return the model after one step of stepwise EM on a batch's sums."""
    n_new = int(np.count_nonzero(batch["labels"] >= 0))
    n_seen = model.n_seen + n_new
    step = (n_new / n_seen) ** Streaming.forgetting
    kept = (1 - step) * model.mixture.weights
    weights = np.maximum(kept + step * batch["sizes"] / n_new, 1e-300)

    def moved(means: NDArray, sums: NDArray) -> NDArray:
        return (kept[:, None] * means + step * sums / n_new) / weights[:, None]

    mixture = Mixture(weights / weights.sum(), moved(model.mixture.means, batch["feature_sums"]))
    spectra = None
    if model.spectra is not None:
        spectra = moved(model.spectra, batch["spectrum_sums"]) + 1e-300
        spectra /= spectra.sum(axis=1, keepdims=True)
    return replace(model, mixture=mixture, spectra=spectra, n_seen=n_seen)
