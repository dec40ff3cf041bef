"""Figures that say how far to trust each unit."""

import numpy as np
from numpy.typing import NDArray

from .events import members
from .findings import Findings, Waveforms

REFRACTORY_MS = 1.5
_UNRESOLVED_MS = 0.3  # two spikes of one unit closer than this would be found as one
_FAINTEST_UNIT, _FAINTEST_GOOD = 3.0, 4.0  # SNR
_FEWEST_GOOD = 20
_MOST_CONTAMINATION = 0.2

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
    found: Findings, waveforms: Waveforms, noise: NDArray, n_samples: int, rate: float
) -> NDArray:
    """noise (channels,) is the sd of the filtered noise."""
    units, heights = (
        np.zeros(len(waveforms.values), UNIT_FIELDS),
        np.abs(waveforms.values).max(axis=1),
    )
    for k, spikes in enumerate(members(found.labels, len(units))):
        train = found.times[spikes]
        channel, rate_hz = waveforms.channels[k, heights[k].argmax()], len(train) * rate / n_samples
        snr = heights[k].max() / noise[channel]
        violations = np.sum(np.diff(train) < REFRACTORY_MS * rate / 1000) / max(len(train) - 1, 1)
        # Independent intruders that are a share c of the train violate at 2 c times chance.
        chance = rate_hz * (REFRACTORY_MS - _UNRESOLVED_MS) / 1000
        clean = violations * len(train) <= max(2 * _MOST_CONTAMINATION * chance * len(train), 1.5)
        if snr < _FAINTEST_UNIT and not clean:
            verdict = "noise"
        elif clean and snr >= _FAINTEST_GOOD and len(train) >= _FEWEST_GOOD:
            verdict = "good"
        else:
            verdict = "multi-unit"
        units[k] = channel, len(train), rate_hz, snr, violations, verdict
    return units
