"""Figures that say how far to trust each unit."""

import numpy as np
from numpy.typing import NDArray

from .events import members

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
    times: NDArray, labels: NDArray, heights: NDArray, noise: NDArray, n_samples: int, rate: float
) -> NDArray:
    """heights (units, channels) are the templates' peaks, and noise (channels,) the noise's sd."""
    units = np.zeros(len(heights), UNIT_FIELDS)
    for k, (profile, spikes) in enumerate(zip(heights, members(labels, len(units)), strict=True)):
        train = times[spikes]
        channel, rate_hz = profile.argmax(), len(train) * rate / n_samples
        snr = profile[channel] / noise[channel]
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
