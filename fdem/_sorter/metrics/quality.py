"""Figures that say how far to trust each unit."""

import numpy as np
from numpy.typing import NDArray

from ..detection.peaks import members
from ..parameters import Metrics
from ..results.spike_table import SpikeTable, Waveforms

UNIT_FIELDS = np.dtype(
    [
        ("channel", np.int64),
        ("n_spikes", np.int64),
        ("rate_hz", np.float64),
        ("snr", np.float64),
        ("refractory_violations", np.float64),
        ("verdict", "U10"),
    ]
)


def unit_table(
    found: SpikeTable,
    waveforms: Waveforms,
    noise: NDArray,
    n_samples: int,
    rate: float,
    fades: NDArray | bool = False,
) -> NDArray:
    """noise (channels,) is the sd of the filtered noise. A unit that `fades` is not good."""
    units, heights = (
        np.zeros(len(waveforms.values), UNIT_FIELDS),
        np.abs(waveforms.values).max(axis=1),
    )
    for k, spikes in enumerate(members(found.labels, len(units))):
        train = found.times[spikes]
        channel, rate_hz = waveforms.channels[k, heights[k].argmax()], len(train) * rate / n_samples
        snr = heights[k].max() / noise[channel]
        violations = np.sum(np.diff(train) < Metrics.refractory_ms * rate / 1000) / max(
            len(train) - 1, 1
        )
        # Independent intruders that are a share c of the train violate at 2 c times chance.
        # A single violation is always allowed.
        chance = rate_hz * (Metrics.refractory_ms - Metrics.unresolved_ms) / 1000
        clean = violations * len(train) <= max(
            2 * Metrics.most_contamination * chance * len(train), 1.5
        )
        if snr < Metrics.faintest_unit and not clean:
            verdict = "noise"
        elif clean and snr >= Metrics.faintest_good and len(train) >= Metrics.fewest_good:
            verdict = "good"
        else:
            verdict = "multi-unit"
        units[k] = channel, len(train), rate_hz, snr, violations, verdict
    units["verdict"][fades & (units["verdict"] == "good")] = "multi-unit"
    return units
