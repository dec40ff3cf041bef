"""Finding and removing lone wild values and trends. Series are arrays (n, channels, T)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.arrays import FLOAT32, FLOAT64, precision
from .parameters import Suspects, Trends, WildValues
from .ragged import standardised

_SUSPECT_DEVIATIONS = 3.5  # a wild value among 20 samples is still further from the mean than this
_ROUNDING = 1e-12  # of a series' variance: what is left of a polynomial in float32


def find_wild_values(series: NDArray, max_run: int = 1) -> NDArray:
    """Return where the series have values far outside their range, at most `max_run` in a row."""
    n_times = series.shape[2]
    is_wild = np.zeros(series.shape, bool)
    if n_times < WildValues.min_samples:
        return is_wild
    rows = standardised(series.reshape(-1, 1, n_times), FLOAT32)[:, 0]
    suspects = np.flatnonzero(np.abs(rows).max(axis=1) > _SUSPECT_DEVIATIONS)
    rows = rows[suspects]
    n_tail = max(max_run, int(WildValues.tail * n_times))
    ordered = np.sort(rows, axis=1)
    low = ordered[:, n_tail, None]
    high = ordered[:, -1 - n_tail, None]
    is_far = np.maximum(rows - high, low - rows) > WildValues.distance * (high - low)
    is_lone = _in_short_runs(is_far, max_run)
    # A series that mostly rests at one end of its range, as rare counts do, is made of spikes.
    median = ordered[:, n_times // 2, None]
    is_wild.reshape(-1, n_times)[suspects] = is_lone & (low < median) & (median < high)
    return is_wild


def _in_short_runs(flags: NDArray, max_run: int) -> NDArray:
    """Return the flags (n, T) without the runs that are longer than `max_run`."""
    rows, times = np.nonzero(flags)
    starts_run = (np.diff(rows, prepend=-1) != 0) | (np.diff(times, prepend=-1) != 1)
    runs = np.cumsum(starts_run)
    is_short = np.bincount(runs)[runs] <= max_run
    kept = np.zeros_like(flags)
    kept[rows[is_short], times[is_short]] = True
    return kept


def without_wild_values(series: NDArray, max_run: int = 1) -> NDArray:
    """Return the series with a straight line drawn across each short run of wild values."""
    is_wild = find_wild_values(series, max_run)
    if not is_wild.any():
        return series
    repaired = series.astype(precision(series.dtype))
    for row, channel in np.argwhere(is_wild.any(axis=2)):
        values = repaired[row, channel]
        wild = np.flatnonzero(is_wild[row, channel])
        tame = np.flatnonzero(~is_wild[row, channel])
        values[wild] = np.interp(wild, tame, values[tame])
    return repaired


@lru_cache(maxsize=16)
def polynomials(n_times: int, degree: int) -> NDArray:
    """Return orthonormal polynomials (n_times, degree + 1) over a series, from the constant up."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, n_times), degree))[0]


class Trend(NamedTuple):
    """The trends of a collection."""

    degree: int = 0  # 0 if few series have one, or if the rest of each series is slow too
    is_grouped: bool = False  # whether they fall into groups, and so may be the classes
    is_partial: bool = False  # whether they are curved, and many series have none


def find_trend(series: NDArray) -> Trend:
    """Return the trends that the series have under their faster movement."""
    n_times = series.shape[2]
    if n_times < Trends.min_samples:
        return Trend()
    coefficients, left, stands_clear = _fit_trends(series, Trends.max_degree, Trends.gap_degree)
    is_large = 1 - left > Trends.min_variance_fraction
    has_trend = is_large & stands_clear

    channel = has_trend.mean(axis=0).argmax()
    is_common = has_trend[:, channel].mean() >= Trends.min_series_fraction
    if not is_common or 2 * has_trend[:, channel].sum() < is_large[:, channel].sum():
        return Trend()
    sizes = coefficients[:, channel, 1 : Trends.max_degree + 1] / np.sqrt(left[:, channel, None])
    typical = np.median(sizes[has_trend[:, channel]] ** 2, axis=0)
    degree = int(np.flatnonzero(typical > Trends.min_degree_fraction).max(initial=0)) + 1
    is_partial = degree > 1 and has_trend[:, channel].mean() < Trends.min_curved_fraction
    return Trend(degree, _fall_into_groups(sizes), bool(is_partial))


def sizes_of_curved_trends(series: NDArray) -> NDArray | None:
    """Return each series' smooth trend's amplitude over the rest's, or None if few have one."""
    if series.shape[2] < Trends.min_suspect_samples:
        return None
    trends, stands_clear = _curved_trends(series)
    # A bend that all the series share, such as the hump of a working day, is their profile.
    shared = np.median(trends, axis=0)
    bends = np.linalg.norm(shared[:, 2:], axis=1)
    if (bends > np.maximum(np.abs(shared[:, 1]), Trends.min_suspect_size)).any():
        return None
    sizes = np.linalg.norm(trends, axis=2)
    is_large = sizes > Trends.min_suspect_size
    has_trend = is_large & stands_clear
    channel = has_trend.mean(axis=0).argmax()
    is_common = has_trend[:, channel].mean() >= Suspects.min_series_fraction
    if not is_common or 2 * has_trend[:, channel].sum() < is_large[:, channel].sum():
        return None
    return np.where(is_large, sizes, 0)[:, channel]


def have_curved_trends(series: NDArray) -> NDArray:
    """Return which channels (n, channels) have a large, smooth trend under faster movement."""
    trends, stands_clear = _curved_trends(series)
    return stands_clear & (np.linalg.norm(trends, axis=2) > Trends.min_suspect_size)


def _curved_trends(series: NDArray) -> tuple[NDArray, NDArray]:
    """Return each channel's polynomial coefficients in sd of the rest, and if they stand clear."""
    degree = Trends.max_suspect_degree
    coefficients, left, stands_clear = _fit_trends(series, degree, 2 * degree)
    return coefficients[:, :, : degree + 1] / np.sqrt(left[:, :, None]), stands_clear


def _fit_trends(series: NDArray, degree: int, gap_degree: int) -> tuple[NDArray, NDArray, NDArray]:
    """Fit polynomials to each channel's z-scores.

    Return the coefficients (n, channels, gap_degree + 1); the fraction of the variance that the
    trend of `degree` leaves; and whether that trend stands clear of the faster movement.
    """
    n_times = series.shape[2]
    scaled = standardised(series.reshape(-1, 1, n_times), FLOAT64).reshape(series.shape)
    coefficients = scaled @ polynomials(n_times, gap_degree) / np.sqrt(n_times)
    explained = np.cumsum(coefficients**2, axis=2)
    left = np.maximum(1 - explained[:, :, degree], _ROUNDING)
    in_gap = explained[:, :, -1] - explained[:, :, degree]
    # White noise also gives the next polynomials some variance, which counts for short series.
    chance = (gap_degree - degree) / n_times
    stands_clear = (in_gap < (Trends.max_gap_fraction + chance) * left) & (left > _ROUNDING)
    return coefficients, left, stands_clear


def _fall_into_groups(points: NDArray) -> bool:
    """Return whether points (n, dimensions) form two or three groups along their main axis."""
    points = points - points.mean(axis=0)
    values = np.sort(points @ np.linalg.svd(points, full_matrices=False)[2][0])
    n = len(values)
    min_size = max(2, int(Trends.min_group_fraction * n))
    sums = np.cumsum(np.append([0], values))
    first, second = np.meshgrid(np.arange(n + 1), np.arange(n + 1), indexing="ij")

    def explained(start: NDArray | int, stop: NDArray | int) -> NDArray:
        """Return the sum of squares that the mean of each stretch of the values explains."""
        size = np.subtract(stop, start)
        squares = (sums[stop] - sums[start]) ** 2 / np.maximum(size, 1)
        return np.where(size >= min_size, squares, -np.inf)

    by_two = explained(0, second[0]) + explained(second[0], n)
    by_three = explained(0, first) + explained(first, second) + explained(second, n)
    best = np.array([by_two.max(), by_three.max()])
    # A few values fall into groups by chance, so the unexplained part is counted as larger.
    total = values @ values
    unexplained = (total - best) * (1 + np.array([4, 8]) / n)
    return bool((unexplained < (1 - np.array(Trends.grouped_fractions)) * total).any())


def without_trends(series: NDArray, degree: int) -> NDArray:
    """Return the series less their polynomial trends. One that is nothing else stays as it is."""
    if series.shape[2] <= 2 * degree + 2:
        return series
    basis = polynomials(series.shape[2], degree)
    levels = np.subtract(series, series[..., :1], dtype=FLOAT64)
    rest = levels - levels @ basis @ basis.T
    is_polynomial = np.ptp(rest, axis=2) <= np.sqrt(_ROUNDING) * np.ptp(levels, axis=2)
    rest[is_polynomial.all(axis=1)] = levels[is_polynomial.all(axis=1)]
    return rest.astype(precision(series.dtype))
