"""From spikes labelled by template to spikes labelled by unit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..events import members
from ..findings import Findings
from .clustering import SMALLEST
from .matching import DEAD_MS, Matcher
from .merging import neurons
from .space import Space


class UnitMap(NamedTuple):
    """For each template, what its spikes are to the user."""

    numbers: NDArray  # its unit, or -1
    shifts: NDArray  # samples from its window's reference to its unit's peak
    channels: NDArray
    peaks: NDArray  # signed, in the recording's units

    def apply(self, found: Findings, space: Space, n_samples: int) -> Findings:
        """Relabel in place, and return the spikes in time order."""
        matched = found.labels >= 0
        templates = found.labels[matched]
        found.times[matched] = np.clip(
            found.times[matched] + self.shifts[templates], 0, n_samples - 1
        )
        found.channels[matched] = self.channels[templates]
        found.amplitudes[matched] *= self.peaks[templates]
        found.labels[matched] = self.numbers[templates]
        return _each_spike_once(found, space.traces.samples(DEAD_MS))


def find_units(
    matcher: Matcher, found: Findings, waveforms: NDArray, n_samples: int
) -> tuple[UnitMap, NDArray]:
    """The units, in channel order, and a template (time, channels) for each."""
    space, (n_templates, _, length) = matcher.space, waveforms.shape
    by_template = members(found.labels, n_templates)
    leaders, lags = neurons(matcher, [found.times[spikes] for spikes in by_template], n_samples)
    rows, columns = np.divmod(np.abs(waveforms).reshape(n_templates, -1).argmax(axis=1), length)
    peaks = waveforms[np.arange(n_templates), rows, columns]
    channels = space.channels[matcher.homes, rows]

    counts = np.bincount(leaders, [len(spikes) for spikes in by_template], n_templates)
    kept = np.flatnonzero(counts >= SMALLEST)
    kept = kept[np.lexsort((-np.abs(peaks[kept]), channels[kept]))]
    numbers = np.full(n_templates, -1)
    numbers[kept] = np.arange(len(kept))
    shifts = lags + columns[leaders] - space.before * space.step

    templates = np.zeros((len(kept), length, len(space.channels)), np.float32)
    for out, leader in zip(templates, kept, strict=True):
        padded = np.pad(waveforms[leader], ((0, 0), (length, length)))
        start = length + columns[leader] - length // 3
        out[:, space.channels[matcher.homes[leader]]] = padded[:, start : start + length].T
    return UnitMap(numbers[leaders], shifts, channels, peaks), templates


def _each_spike_once(found: Findings, dead: int) -> Findings:
    """Two templates of one neuron may have shared a spike; the larger share keeps it."""
    order = np.lexsort((found.times, found.labels))
    labels, sizes = found.labels[order], np.abs(found.amplitudes[order])
    shared = np.flatnonzero(
        (np.diff(found.times[order]) <= dead) & (np.diff(labels) == 0) & (labels[1:] >= 0)
    )
    order = np.delete(order, shared + (sizes[shared] >= sizes[shared + 1]))
    order = order[np.argsort(found.times[order], kind="stable")]
    return found.take(order)
