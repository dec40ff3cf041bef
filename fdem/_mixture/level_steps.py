"""Finding and removing sudden, lasting changes of level. Series are arrays (n, channels, T)."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .._kernels.arrays import FLOAT64, precision
from .parameters import LevelSteps, Suspects
from .ragged import spread_sample, spreads, standardised


def sizes_of_level_steps(series: NDArray) -> NDArray | None:
    """Return the amplitude of each series' steps over the rest's, or None if few have any.

    The steep edges of a shape are no such steps. They leave a level that still wanders.
    """
    if series.shape[2] < LevelSteps.min_samples:
        return None
    few = np.asarray(spread_sample(series, LevelSteps.n_screened))
    sizes, has_step = _measure_steps(few)
    if has_step.any() and len(few) < len(series):
        sizes, has_step = _measure_steps(series)
    is_common = has_step.mean() >= Suspects.min_series_fraction
    return sizes if is_common and 2 * has_step.sum() >= np.count_nonzero(sizes) else None


def have_level_steps(series: NDArray) -> NDArray:
    """Return which series (n,) have large steps, and are level between them."""
    return _measure_steps(series)[1]


def _measure_steps(series: NDArray) -> tuple[NDArray, NDArray]:
    """Return the size of each series' steps (0 if small), and whether they leave it level."""
    rest = without_level_steps(series, LevelSteps.max_count)
    if rest is series:
        return np.zeros(len(series)), np.zeros(len(series), bool)
    sizes = spreads(series - rest) / spreads(rest)
    is_large = sizes > LevelSteps.min_suspect_size
    length = series.shape[2] // LevelSteps.n_blocks
    rest = standardised(rest, FLOAT64)
    blocks = rest[:, :, : length * LevelSteps.n_blocks].reshape(*rest.shape[:2], -1, length)
    wandering = blocks.mean(axis=3).var(axis=2).mean(axis=1)
    # The means of blocks of white noise have 1 / length of its variance.
    is_level = wandering < LevelSteps.max_wandering + 1 / length
    return np.where(is_large, sizes, 0), is_large & is_level


def without_level_steps(series: NDArray, max_count: int) -> NDArray:
    """Return the series with up to `max_count` steps taken out of each channel.

    Steps are found by binary segmentation. A series that is nothing but steps stays as it is.
    """
    n_times = series.shape[2]
    if n_times < LevelSteps.min_samples:
        return series
    rest = np.subtract(series, series[..., :1], dtype=FLOAT64, order="C")
    rest -= rest.mean(axis=2, keepdims=True)
    ranges = np.ptp(rest, axis=2)
    channels = rest.reshape(-1, n_times)
    has_step = np.zeros(len(channels), bool)
    for row in _rows_that_may_step(channels).tolist():
        edges = _sudden_edges(channels[row], _segment(channels[row], max_count))
        has_step[row] = len(edges) > 2
        channels[row] = _centred_between(channels[row], edges)
    if not has_step.any():
        return series
    is_emptied = (np.ptp(rest, axis=2) <= LevelSteps.rounding * ranges).all(axis=1)
    is_changed = has_step.reshape(series.shape[:2]) & ~is_emptied[:, None]
    return np.where(is_changed[:, :, None], rest, series).astype(precision(series.dtype))


def _explained_by_steps(centred: NDArray) -> NDArray:
    """Return the sum of squares (..., T - 1) that a step after each sample would explain."""
    n_times = centred.shape[-1]
    n_before = np.arange(1.0, n_times)
    sums = np.cumsum(centred[..., :-1], axis=-1)
    return sums * sums * (n_times / (n_before * (n_times - n_before)))


def _rows_that_may_step(centred: NDArray) -> NDArray:
    """Return the rows of centred channels (n, T) in which some step would explain enough."""
    totals = np.einsum("ij,ij->i", centred, centred)
    largest = _explained_by_steps(centred).max(axis=1)
    return np.flatnonzero(largest > LevelSteps.min_variance_fraction * totals)


def _centred_between(values: NDArray, edges: list[int]) -> NDArray:
    """Return a channel less its mean between each two of the rising edges."""
    lengths = np.diff(edges)
    return values - np.repeat(np.add.reduceat(values, edges[:-1]) / lengths, lengths)


def _segment(centred: NDArray, max_count: int) -> list[int]:
    """Return a channel's start, the times of its largest changes of mean, and its end."""
    edges = [0, len(centred)]
    for _ in range(max_count):
        explained = np.zeros(len(centred))
        for start, stop in pairwise(edges):
            explained[start + 1 : stop] = _explained_by_steps(centred[start:stop])
        time = int(explained.argmax())
        if explained[time] <= LevelSteps.min_variance_fraction * (centred @ centred):
            break
        edges = sorted([*edges, time])
        centred = _centred_between(centred, edges)
    return edges


def _sudden_edges(values: NDArray, edges: list[int]) -> list[int]:
    """Return the first and last edge, and those between at which the level jumps and then lasts."""
    width = max(LevelSteps.min_width, int(LevelSteps.width_fraction * len(values)))
    sudden = []
    for start, time, stop in zip(edges, edges[1:], edges[2:], strict=False):
        before = values[start:time]
        after = values[time:stop]
        height = after.mean() - before.mean()
        jump = after[:width].mean() - before[-width:].mean()
        lasts = min(time, len(values) - time) >= LevelSteps.min_width
        if lasts and jump * height > LevelSteps.min_suddenness * height**2:
            sudden.append(time)
    return [0, *sudden, len(values)]
