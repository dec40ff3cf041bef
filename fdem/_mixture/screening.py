"""Which series can be clustered, and the filling of their gaps."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import listing
from .._notes import Note
from .._spectra.gaps import completed, shortfall
from .._spectra.periodogram import refuse_rows
from .parameters import Lengths
from .ragged import Series, rows_constant_in, take

_N_PROBES = 16  # times at which a series is compared with its first value, to see if it varies
_FEW_SAMPLES = 1 << 16  # which are quicker to test one by one than to sum


class Fault(IntEnum):
    """Why a series cannot be clustered."""

    NONE = 0
    CONSTANT = 1
    INFINITE = 2
    INCOMPLETE = 3


_FAULT_WORDS = {
    Fault.CONSTANT: "constant series",
    Fault.INFINITE: "infinite values",
    Fault.INCOMPLETE: "too few values, or over a quarter of them missing,",
}


class Screening(NamedTuple):
    """What is wrong with each of n series."""

    faults: NDArray  # (n,): each series' `Fault`
    has_gaps: NDArray  # (n,): whether it holds NaN, which need not be a fault


def screen(X: Series, kind: str, gaps: str) -> Screening:
    """Find each series' fault and gaps. With gaps="raise", raise an error for either.

    Other kinds of input than series pass here, and are checked as they are described.
    """
    faults = np.zeros(len(X), np.int8)
    has_gaps = np.zeros(len(X), bool)
    suspects = _suspects(X).tolist() if kind == "series" else []
    for row in suspects:
        series = X[row]
        has_gaps[row] = np.isnan(series).any()
        is_short = not isinstance(X, np.ndarray) and series.shape[-1] < Lengths.min_samples
        if np.isinf(series).any():
            faults[row] = Fault.INFINITE
        elif is_short or (has_gaps[row] and shortfall(series)):
            faults[row] = Fault.INCOMPLETE
        elif (np.nanmax(series, axis=-1) == np.nanmin(series, axis=-1)).all():
            faults[row] = Fault.CONSTANT
        if is_short and gaps == "raise":
            raise ValueError(
                f"X has fewer than {Lengths.min_samples} samples in row {row}; remove it"
            )
    if suspects and gaps == "raise":
        refuse_rows(X, [np.flatnonzero((faults != Fault.NONE) | has_gaps)])
    return Screening(faults, has_gaps)


def _suspects(X: Series) -> NDArray:
    """Return the rows that are not finite or may be constant, in about one pass over X."""
    if not isinstance(X, np.ndarray):
        return np.flatnonzero(
            [
                one.shape[-1] < Lengths.min_samples
                or not np.isfinite(one).all()
                or (one[..., 0] == one[..., -1]).all()
                for one in X
            ]
        )
    rows = rows_constant_in(X[..., :: X.shape[-1] // _N_PROBES + 1])
    if X.dtype.kind == "f" and not _is_surely_finite(X):
        sums = np.einsum(X, range(X.ndim), [0])
        rows = np.union1d(rows, np.flatnonzero(~np.isfinite(sums)))
    return rows


def _is_surely_finite(X: NDArray) -> bool:
    """Return True only if every value is finite. A large array whose sum overflows gives False."""
    if X.size <= _FEW_SAMPLES:
        return np.count_nonzero(np.isfinite(X)) == X.size
    return math.isfinite(np.einsum(X, range(X.ndim), []))  # quicker than sum, and it never warns


def usable_series(X: Series, rows: NDArray, has_gaps: NDArray) -> Series:
    """Return the series at these rows. One with NaN is cut to its span, and its gaps are drawn.

    has_gaps (n,) is that of all the series in X.
    """
    X = take(X, rows)
    gappy = has_gaps[rows].nonzero()[0].tolist()
    if not gappy:
        return X
    series = list(X)
    for row in gappy:
        series[row] = completed(X[row])
    return series


def describe_faults(faults: NDArray) -> str:
    """Return the faults with their rows, as "constant series in rows 3, 8"."""
    return "; ".join(
        f"{words} in rows {listing(np.flatnonzero(faults == fault))}"
        for fault, words in _FAULT_WORDS.items()
        if (faults == fault).any()
    )


def refuse_if_none_usable(faults: NDArray) -> None:
    """Raise an error if every series has a fault."""
    if np.count_nonzero(faults) == len(faults):
        raise ValueError(
            f"X has no series that can be clustered: it has {describe_faults(faults)}. Pass "
            "series that vary, or cut them to a fuller stretch"
        )


def notes_on_faults(faults: NDArray) -> list[Note]:
    """Return a warning that names the series that were left out, if any were."""
    if not np.count_nonzero(faults):
        return []
    text = f"X has {describe_faults(faults)}. They are left out, and have the label -1"
    return [Note("series_left_out", text, "warning")]
