"""A fitted model, which never changes, and its evaluation on series a block at a time."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from .._blas import single_threaded_blas
from .._kernels.arrays import FLOAT64
from .._threads import Threads, spans
from .autoregressive import Autoregressive
from .collection import Layout, is_dask_array
from .dask_features import map_blocks
from .descriptions import Description
from .em import Mixture
from .families import Family, floored
from .features import Assignment, Features, RelativeForm
from .inputs import Bins
from .ragged import Series, batches, in_kernel_floats, precision_of
from .repairs import Repairs
from .screening import screen, usable_series

_BLOCK_SAMPLES = 1 << 19  # enough that Python's part of the work on a block is small
_MIN_BLOCK_SERIES = 16  # the lanes of the widest vector
_TIE_WEIGHT = 1e-9

# What `evaluate` can return. These have a row for each series, which is NaN, or a label of -1, if
# the series has a fault: "faults", "labels", "probabilities", "log_density" and "divergences".
# These are summed over series, by cluster:
_SUMS = {"sizes", "feature_sums", "spectrum_sums"}
Outputs = dict[str, NDArray]


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that is needed to assign a series to a cluster."""

    layout: Layout
    sampling_rate: float
    repairs: Repairs
    description: Description
    family: Family
    mixture: Mixture
    n_seen: int = 0
    # Where the mixture's means are not the clusters' spectra: those (K, bins), and their bins.
    spectrum_bins: Bins | None = None
    spectra: NDArray | None = None

    @property
    def kind(self) -> str:
        return self.description.kind if isinstance(self.description, Bins) else "series"

    def relative_form(self, real: np.dtype) -> RelativeForm:
        """Return the linear form for features of this type, which is computed once."""
        forms = vars(self).setdefault("_forms", {})
        if real not in forms:
            forms[real] = RelativeForm.of_mixture(*self.mixture, self.family, real)
        return forms[real]

    @property
    def cluster_pmfs(self) -> NDArray:
        """Each cluster's pmf (K, F) over the features."""
        means = self.mixture.means
        if isinstance(self.family, Autoregressive):
            means = self.family.spectra(means)
        return means / means.sum(axis=1, keepdims=True)

    def evaluate(self, X: Any, gaps: str, wanted: Collection[str], threads: Threads) -> Outputs:
        """Return the faults and labels of the series, and the other outputs that are wanted."""
        if is_dask_array(X):

            def evaluate_block(block: NDArray) -> Outputs:
                return self.evaluate(in_kernel_floats(block), gaps, wanted, Threads(1))

            return _joined(map_blocks(X, evaluate_block))

        faults, has_gaps = screen(X, self.kind, gaps)
        real = precision_of(X)

        def work(block: slice) -> Outputs:
            rows = np.flatnonzero(faults[block] == 0)
            outputs = self._no_outputs(wanted, real)
            if len(rows):
                series = self.repairs.apply(usable_series(X[block], rows, has_gaps[block]))
                features = self.description.describe(series, Threads(1), block.start)
                outputs = self.outputs(series, features, wanted)
            return spread_over(outputs, faults[block])

        size = max(_MIN_BLOCK_SERIES, _BLOCK_SAMPLES // max(X[0].size, X[-1].size, 1))
        with single_threaded_blas():
            return _joined(threads.stream(work, spans(len(X), size)))

    def outputs(self, series: Series, features: Features, wanted: Collection[str]) -> Outputs:
        """Return the wanted outputs for usable, repaired series whose features are at hand."""
        is_soft = "probabilities" in wanted or not _SUMS.isdisjoint(wanted)
        form = self.relative_form(features.dtype)
        if "log_density" in wanted:
            assignment = features.assign_by(form, soft=is_soft)
            if features.log_base is not None:
                assignment.log_density[:] += features.log_base
        else:
            assignment = features.classify(form, soft=is_soft)
        outputs = assignment._asdict()
        responsibilities = assignment.probabilities.T
        if "sizes" in wanted:
            outputs["sizes"] = responsibilities.sum(axis=1, dtype=FLOAT64)
        if "feature_sums" in wanted:
            outputs["feature_sums"] = features.weighted_sums(responsibilities)
        if "spectrum_sums" in wanted:
            outputs["spectrum_sums"] = self._spectrum_sums(series, assignment)
        if "divergences" in wanted:
            cross_entropies = -features.project(np.log(floored(self.cluster_pmfs)))
            entropies = entr(features.all_rows).sum(axis=1)
            outputs["divergences"] = np.ascontiguousarray((cross_entropies - entropies).clip(0).T)
        return {name: outputs[name] for name in ("labels", *wanted)}

    def _spectrum_sums(self, series: Series, assignment: Assignment) -> NDArray:
        """Return the series' periodograms, summed by label: (K, bins)."""
        # A cluster that is no series' likeliest has the spectrum of those that are partly in it.
        responsibilities = assignment.probabilities.T * _TIE_WEIGHT
        responsibilities[assignment.labels, np.arange(len(series))] = 1
        assert self.spectrum_bins is not None
        sums = np.zeros((len(responsibilities), len(self.spectrum_bins.weights)))
        for rows, batch in batches(series):
            pmfs = self.spectrum_bins.pmfs(batch, responsibilities.dtype)
            sums += responsibilities[:, rows] @ pmfs.reshape(len(pmfs), -1)
        return sums

    def _no_outputs(self, wanted: Collection[str], real: np.dtype) -> Outputs:
        """Return the outputs for no series, leaving out the sums."""
        n_clusters = len(self.mixture.weights)
        outputs = {
            "labels": np.empty(0, np.int64),
            "log_density": np.empty(0, real),
            "probabilities": np.empty((0, n_clusters), real),
            "divergences": np.empty((0, n_clusters), real),
        }
        return {name: outputs[name] for name in ("labels", *wanted) if name not in _SUMS}


def spread_over(outputs: Outputs, faults: NDArray) -> Outputs:
    """Return the outputs of the usable series with a row for every series, and the faults."""
    spread = {**outputs, "faults": faults}
    if np.count_nonzero(faults):
        for name in outputs.keys() - _SUMS:
            values = outputs[name]
            filler = -1 if name == "labels" else np.nan
            spread[name] = np.full((len(faults), *values.shape[1:]), filler, values.dtype)
            spread[name][faults == 0] = values
    return spread


def _joined(parts: Iterable[Outputs]) -> Outputs:
    """Return the outputs of consecutive blocks as one."""
    sums: Outputs = {}
    rows: dict[str, list[NDArray]] = {}
    for part in parts:
        for name, values in part.items():
            if name in _SUMS:
                sums[name] = sums.get(name, 0) + values
            else:
                rows.setdefault(name, []).append(values)
    return sums | {name: np.concatenate(blocks) for name, blocks in rows.items()}
