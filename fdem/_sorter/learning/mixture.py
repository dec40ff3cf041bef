"""The one model of a neighbourhood's spikes, and the one criterion that judges it.

A spike is a point with noise of variance 1 in each direction. A unit is a Student-t density about
its mean waveform, and is tight: beyond the noise, it varies in size and in shape by small shares
 of that mean. The background, of the many cells that are no unit, is a broad one.

Any arrangement of the spikes is scored by the integrated completed likelihood (Biernacki et al.
2000), which weighs fit against entropy as the paper's NEC does:

    ICL = log-likelihood - entropy of the responsibilities - (parameters / 2) log n.

The likelihood alone would keep splitting real units as n grows, since none is exactly a t.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32
from ..core.axes import principal_axes
from ..parameters import Mixture


def units_among(points: NDArray) -> list[NDArray]:
    """The indices of each unit's points (n, d). The rest are background.

    Background alone, one unit and two units are compared, and each of two is then split again.
    """
    if (n := len(points)) < Mixture.fewest_spikes:
        return []
    scores = _along_main_axes(points)
    # Each axis is cut at its mean, and at the middle of its range, which parts a rare unit.
    ordered, tail = np.sort(scores), Mixture.fewest_spikes // 2
    cuts = np.array([scores.mean(axis=1), (ordered[:, tail] + ordered[:, -tail - 1]) / 2])
    is_high = (scores > cuts[:, :, None]).reshape(-1, n)
    starts = np.zeros((2 + len(is_high), 3, n), FLOAT32)
    starts[1, 1], starts[2:, 1], starts[2:, 2] = 1, is_high, ~is_high
    starts *= 1 - Mixture.background_share
    starts[:, 0] = 1 - starts.sum(axis=1)
    shares, icl = fitted(scores, starts)
    icl -= _penalty(n) * np.minimum(np.arange(len(starts)), 2)
    background, first, second = shares[best := icl.argmax()]
    if best > 1 and 0 < np.count_nonzero(first > second) < n:
        sides = np.flatnonzero(first > second), np.flatnonzero(first <= second)
        return [side[unit] for side in sides for unit in units_among(points[side])]
    unit = np.flatnonzero(first + second > background)
    return [unit] * (len(unit) >= Mixture.fewest_spikes)


def fitted(scores: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
    """EM on scores (axes, n) from each of the responsibilities (starts, background and units, n).

    Returns them as they end, and the log-likelihoods less their entropies.
    """
    shares, fits = starts.astype(FLOAT32), np.empty(len(starts))
    spreads = np.full((starts.shape[1], 2), (Mixture.unit_size, Mixture.unit_shape), FLOAT32)
    spreads[0] = Mixture.background_size, Mixture.background_shape
    kernels(FLOAT32).fit_student_mixtures(
        scores, spreads, Mixture.freedom, Mixture.n_steps, shares, fits
    )
    return shares, fits


def excess_distance(in_shape: NDArray, in_size: NDArray, energy: NDArray, n: NDArray) -> NDArray:
    """The share of their energy by which two means lie further apart than one unit's could.

    It is above 0 where ICL is higher with two units. `in_shape` is the share by which they differ
    in shape, `in_size` the square of that in size, and n (2, ...) their numbers of spikes.
    """
    across, along = (1 / energy + sd**2 for sd in (Mixture.unit_shape, Mixture.unit_size))
    # At a squared distance D, in sd, one unit would lose n0 n1 / (n0 + n1) D / 2. Two lose the
    # entropy of their labels, and a penalty.
    total = n.sum(axis=0)
    cost = _penalty(total) - (n * np.log(n / total)).sum(axis=0)
    return in_shape + across * (in_size / along - 2 * cost * total / n.prod(axis=0))


def _penalty(n: NDArray | int) -> NDArray:
    """For a unit's mean and weight."""
    return (Mixture.n_axes + 1) / 2 * np.log(n)


def _along_main_axes(points: NDArray) -> NDArray:
    """(axes, n): along the mean, and then along the principal axes across it."""
    mean = points.mean(axis=0)
    sizes = points @ (mean := mean / np.sqrt(mean @ mean + 1e-12))
    across = principal_axes(points - sizes[:, None] * mean, Mixture.n_axes - 1)[1]
    ratio = np.count_nonzero(mean) / len(points)
    across *= _shrinkage((across**2).mean(axis=1, keepdims=True), ratio)
    return np.vstack([sizes, across], dtype=FLOAT32)


def _shrinkage(variances: NDArray, ratio: float) -> NDArray:
    """Axes that are chosen for their variance flatter it. This scales each to what fresh points
    would show, by the spiked covariance model (Paul 2007). `ratio` is dimensions over points.
    """
    excess = np.maximum(variances - 1 - ratio, 2 * np.sqrt(ratio))  # noise alone reaches that
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
    return np.sqrt((1 + (signal**2 - ratio) / (signal + ratio)) / np.maximum(variances, 1))
