"""What the templates leave of a piece of traces."""

import numpy as np
from numpy.typing import NDArray

from ..events import Events, pairs_within
from .detection import LIKELY
from .matching import Matcher
from .windows import Placed

_AT_THE_PEAK_MS = 0.7
_INEXACT = 0.08  # share of a spike's height that even the right template may leave


def misfits(matcher: Matcher, spikes: Placed, leftovers: Events) -> NDArray:
    """Which spikes have left a clear peak behind them."""
    reach = matcher.space.samples(_AT_THE_PEAK_MS)
    event, spike, height = _meetings(matcher, spikes, leftovers, reach, reach)
    allowed = np.full(len(leftovers.rows), LIKELY)
    np.add.at(allowed, event, _INEXACT * height)
    left = leftovers.heights[event]
    return np.isin(
        np.arange(len(spikes.ticks)), spike[(left > allowed[event]) & (height > left / 4)]
    )


def unexplained(matcher: Matcher, spikes: Placed, events: Events) -> Events:
    """The events of a residual, less those that may be scraps of the spikes taken out of it."""
    space = matcher.space
    event, _, height = _meetings(matcher, spikes, events, space.length - space.before, space.before)
    scraps = event[height > 1.5 * events.heights[event]]
    return events.take(~np.isin(np.arange(len(events.rows)), scraps))


def _meetings(
    matcher: Matcher, spikes: Placed, events: Events, earlier: int, later: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Each event and spike that are close, and the spike's height on the event's channel."""
    event, spike = pairs_within(events.rows, matcher.space.peak_rows(spikes), -earlier, later)
    heights = spikes.amplitudes[spike] * matcher.peaks[spikes.owners[spike], events.channels[event]]
    return event, spike, heights
