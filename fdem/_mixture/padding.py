"""Finding the runs of one value with which series were padded to a common length."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._spectra.gaps import MIN_VALUES
from .parameters import FirstLook
from .ragged import Series, rows_constant_in, spread_sample


class Padding(NamedTuple):
    """How a collection is padded."""

    filler: float = np.nan  # the value that either end is padded with, however briefly
    min_tail: int = 0  # or the shortest run at the end that is padding, whatever its value

    @property
    def is_present(self) -> bool:
        return bool(self.min_tail) or not math.isnan(self.filler)

    @property
    def words(self) -> str:
        """What the series are padded with, for a message."""
        return "a value of their own" if self.min_tail else f"{self.filler:g}"

    def removed_from(self, series: NDArray) -> NDArray:
        """Return one series (..., T) without its padding."""
        runs = _run_lengths(series)
        if len(runs) < MIN_VALUES:
            return series
        start = runs[0] if (series[..., 0] == self.filler).all() else 0
        has_tail = (series[..., -1] == self.filler).all() or 0 < self.min_tail <= runs[-1]
        stop = series.shape[-1] - (runs[-1] if has_tail else 0)
        return series[..., start:stop]


def find_padding(X: Series) -> tuple[Padding, NDArray]:
    """Return how the series are padded, if they are, and some rows that show it."""
    rows = _rows_with_a_still_end(X)[: FirstLook.n_series]
    if len(rows) == 0:
        return Padding(), rows
    surveyed = map(_run_lengths, spread_sample(X, FirstLook.n_series))
    longest_inner_runs = [runs[1:-1].max(initial=1) for runs in surveyed]
    typical_run = np.quantile(longest_inner_runs, FirstLook.run_quantile, method="higher")
    min_run = int(FirstLook.padding_runs * typical_run)

    runs = {row: _run_lengths(X[row]) for row in rows}
    long_ends = [
        (row, end)
        for row in rows
        for end in (0, -1)
        if len(runs[row]) >= MIN_VALUES and runs[row][end] >= min_run
    ]
    end_values = [X[row][..., end].flat[0] for row, end in long_ends]
    values, counts = np.unique(end_values, return_counts=True)
    if long_ends and 2 * counts.max() > len(long_ends):
        padded_rows = np.unique([row for row, _ in long_ends])
        return Padding(filler=float(values[counts.argmax()])), padded_rows
    # Without a common filler, only tails of many lengths are plainly padding. A series may well
    # start at rest, and runs of one length are a trait of those that have them.
    tails = [row for row, end in long_ends if end == -1]
    if len({runs[row][-1] for row in tails}) > 2 and 2 * len(tails) > len(long_ends):
        return Padding(min_tail=min_run), np.array(tails)
    return Padding(), rows[:0]


def _run_lengths(series: NDArray) -> NDArray:
    """Return the lengths of the runs in which no channel changes."""
    differs = series[..., 1:] != series[..., :-1]
    is_edge = np.ones(series.shape[-1] + 1, bool)
    is_edge[1:-1] = differs if differs.ndim == 1 else differs.any(axis=0)
    edges = is_edge.nonzero()[0]
    return edges[1:] - edges[:-1]


def _rows_with_a_still_end(X: Series) -> NDArray:
    """Return the rows that may have padding, judged from three samples at each end."""
    places = [0, -1, 1, -2, FirstLook.padding_runs - 1, -FirstLook.padding_runs]
    if not isinstance(X, np.ndarray):
        ends = np.array([one.take(places, axis=-1, mode="wrap") for one in X])
    elif X.shape[-1] > MIN_VALUES and _has_a_still_end(X):
        ends = X[..., places]
    else:
        return np.empty(0, np.intp)
    is_still = (ends[..., :2] == ends[..., 2:4]) & (ends[..., :2] == ends[..., 4:])
    return np.flatnonzero(is_still.reshape(len(X), -1, 2).all(axis=1).any(axis=1))


def _has_a_still_end(X: NDArray) -> bool:
    """Return whether any series starts or ends with a run that is long enough to be padding."""
    first, last = X[..., : FirstLook.padding_runs], X[..., -FirstLook.padding_runs :]
    return len(rows_constant_in(first)) > 0 or len(rows_constant_in(last)) > 0
