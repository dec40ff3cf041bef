"""What the templates leave of a piece of traces."""

import numpy as np
from numpy.typing import NDArray

from ..core.indexing import pairs_within
from ..core.peaks import Peaks
from ..parameters import Detection, Learning
from ..preprocessing.levels import Levels
from ..preprocessing.windows import TICKS, Placements
from .matcher import Matcher


def misfits(matcher: Matcher, spikes: Placements, leftovers: Peaks, levels: Levels) -> NDArray:
    """Which spikes have left a clear peak behind them."""
    reach = matcher.whitened.samples(Learning.at_the_peak_ms)
    event, spike, height = _meetings(matcher, spikes, leftovers, reach, reach)
    allowed = np.full(len(leftovers.samples), Detection.for_reporting)
    allowed *= levels.sd_at(leftovers.channels, leftovers.samples)
    inexact = Learning.inexact + Learning.guess_sd * np.sqrt(
        matcher.snapshot.guessed / matcher.terms["energy"]
    )
    np.add.at(allowed, event, inexact[spikes.labels[spike]] * height)
    left = leftovers.heights[event]
    blamed = spike[(left > allowed[event]) & (height > Learning.blamed_height * left)]
    return np.bincount(blamed, minlength=len(spikes.ticks)) > 0


def unexplained(matcher: Matcher, spikes: Placements, events: Peaks) -> Peaks:
    """The events of a residual, less those that may be scraps of the spikes taken out of it."""
    whitened = matcher.whitened
    if not len(events.samples):
        return events
    event, spike, height = _meetings(matcher, spikes, events, whitened.length, whitened.length)
    # The filter rings for longer than a template lasts, which shows beside a very large spike.
    places = events.samples[event] - spikes.ticks[spike] // TICKS
    is_within = (places >= 0) & (places <= whitened.length)
    ratios = np.where(is_within, Learning.scrap_ratio, Learning.ringing_ratio)
    scraps = event[height > ratios * events.heights[event]]
    return events.take(np.bincount(scraps, minlength=len(events.samples)) == 0)


def _meetings(
    matcher: Matcher, spikes: Placements, events: Peaks, earlier: int, later: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Each event and spike that are close, and the spike's height on the event's channel."""
    event, spike = pairs_within(
        events.samples, matcher.whitened.peak_samples(spikes), -earlier, later
    )
    heights = spikes.amplitudes[spike] * matcher.snapshot.heights(
        spikes.labels[spike], events.channels[event]
    )
    return event, spike, heights
