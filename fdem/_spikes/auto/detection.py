"""Peaks of either sign in whitened traces, judged by their height and their slowness together."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32
from ..._slowness import slowness_of_rows
from ..events import Events, one_per_spike, peaks_above
from .space import Space
from .windows import TICKS, Placed

# Thresholds of evidence, in noise sd:
FAINT = 5.0  # for learning, where noise does no harm: it forms no cluster that lasts
LIKELY = 5.5  # for reporting; Gaussian noise passes about once in two minutes a channel
CLEAR = 6.5  # for reporting what no template fits

_MOST_FOR_SLOWNESS = 1.25  # noise sd of height that it can make up for
_SLOWNESS_WEIGHT = 0.35  # of a noise sd of height, for each sd by which a window is slower
_SAME_SPIKE_MS = 0.3
_LOBE_MS, _LOBE_CHANNELS = 3.0, 8


def find_events(space: Space, x: NDArray, threshold: float) -> Events:
    """One event for each spike in x (channels, n) that has room for a template around it."""
    radius = space.samples(_SAME_SPIKE_MS)
    noise = np.full(len(x), space.noise, np.float32)
    events = peaks_above(x, noise, threshold - _MOST_FOR_SLOWNESS, radius)
    events = events.take((events.rows >= space.length) & (events.rows < x.shape[1] - space.length))
    events = one_per_spike(events, space.adjacent, radius)
    doubtful = events.heights < threshold
    evidence = events.heights.copy()
    evidence[doubtful] += _SLOWNESS_WEIGHT * _slower_than_noise(space, x, events.take(doubtful))
    events = events.take(evidence > threshold)
    return events.take(~_is_lobe(space, x, events))


def aligned(space: Space, x: NDArray, events: Events) -> Placed:
    """Template windows with each peak, found between samples by a parabola, at `space.before`."""
    early, peak, late = (x[events.channels, events.rows + lag] for lag in (-1, 0, 1))
    offsets = np.rint(TICKS / 2 * (early - late) / (early - 2 * peak + late)).astype(np.int64)
    ticks = (events.rows - space.before) * TICKS + offsets
    return Placed(ticks, events.channels, np.ones(len(ticks), np.float32))


def _slower_than_noise(space: Space, x: NDArray, events: Events) -> NDArray:
    """In sd of the noise's log slowness, and never below 0."""
    length = space.core_length
    windows = x[events.channels[:, None], events.rows[:, None] + np.arange(length) - length // 3]
    found = np.log(slowness_of_rows(windows))
    centre, spread = space.noise_slowness
    return np.fmax((centre - found) / spread, 0)


def _is_lobe(space: Space, x: NDArray, events: Events) -> NDArray:
    """Whether each event is another phase of a higher one: close by, and on the same channels."""
    around = space.channels[:, :_LOBE_CHANNELS].copy()
    rule = {  # see `Lobes` in peaks.pxi
        "far_share": 0.6,
        "slack": 2.5 * space.noise,
        "unlike_share": 0.15,
        "unlike_noise": (2 * around.shape[1] + 8) * space.noise**2,  # generous, as it is a peak
    }
    is_lobe = np.empty(len(events.rows), np.uint8)
    kernels(FLOAT32).mark_lobes(x, *events[:2], around, space.samples(_LOBE_MS), rule, is_lobe)
    return is_lobe.view(bool)
