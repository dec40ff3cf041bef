"""From spikes labelled by template to spikes labelled by unit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.indexing import members
from ..core.spike_table import SpikeTable, Waveforms
from ..core.trajectory import Trajectory, nearest_knots
from ..learning.sample import Sample
from ..matching.matcher import Matcher
from ..matching.sweep import Matched
from ..parameters import Clustering, Curation, Matching
from ..preprocessing.whitened import WhitenedTraces
from ..templates.bank import TemplateBank
from ..templates.raw_peaks import RawPeaks
from .echoes import are_echoes
from .handovers import handovers
from .merging import merge_templates
from .stowaways import scores_of

# Background activity makes templates that barely stand out, and come and go with the
# sample. They are matched, which keeps it out of the units, but are not reported.
BACKGROUND = -2
ECHO = -3  # a part of a spike that another template reports


class UnitMap(NamedTuple):
    """For each template, what its spikes are to the user."""

    numbers: NDArray  # its unit, -1 for none, BACKGROUND or ECHO
    shifts: NDArray  # samples from its window's reference to its unit's peak
    channels: NDArray
    peaks: NDArray  # signed, in the recording's units

    def apply(
        self, found: SpikeTable, bank: TemplateBank, trajectory: Trajectory, n_samples: int
    ) -> SpikeTable:
        """Relabel in place, and return the spikes in time order."""
        if trajectory.is_still:
            return self.relabel(found, bank.whitened, n_samples)
        matched = found.labels >= 0
        peaks, templates = RawPeaks(bank), found.labels[matched]
        by_knot = [
            peaks.at(bank.footprints[:, knot], self.channels) for knot in range(len(bank.knots))
        ]
        stops = np.cumsum([chunk.length for chunk in trajectory.chunks])
        chunks = np.searchsorted(stops[:-1], found.times[matched], side="right")
        knots = np.empty(len(templates), np.intp)
        for weights, own in zip(bank.node_weights, members(templates, len(bank)), strict=True):
            knots[own] = nearest_knots(bank.knots, trajectory.values @ weights)[chunks[own]]
        channels, gains = (
            np.array(table)[knots, templates] for table in zip(*by_knot, strict=True)
        )
        found.amplitudes[matched] *= gains
        return self.relabel(found, bank.whitened, n_samples, channels)

    def relabel(
        self,
        found: SpikeTable,
        whitened: WhitenedTraces,
        n_samples: int,
        channels: NDArray | None = None,
    ) -> SpikeTable:
        """The same, given the matched spikes' `channels` if they are not the usual ones."""
        matched = found.labels >= 0
        templates = found.labels[matched]
        found.times[matched] = np.clip(
            found.times[matched] + self.shifts[templates], 0, n_samples - 1
        )
        found.channels[matched] = self.channels[templates] if channels is None else channels
        found.amplitudes[matched] *= self.peaks[templates]
        found.labels[matched] = self.numbers[templates]
        found = found.take(found.labels >= -1)
        return _each_spike_once(found, whitened.traces.samples(Matching.dead_ms))

    def without(self, spikes: NDArray, found: SpikeTable) -> SpikeTable:
        """Make these spikes events of no unit, in place."""
        templates = found.labels[spikes]
        found.amplitudes[spikes] *= self.peaks[templates]
        found.channels[spikes], found.labels[spikes] = self.channels[templates], -1
        return found

    def carried(self, old: TemplateBank, new: TemplateBank) -> "UnitMap":
        """For the same templates with other footprints, whose usual heights differ."""
        if new is old:
            return self
        return self._replace(peaks=self.peaks * RawPeaks(new).usual / RawPeaks(old).usual)


def find_units(sample: Sample, matcher: Matcher, matched: Matched) -> tuple[UnitMap, Waveforms]:
    """The units, in channel order, and the waveform of each."""
    bank, found, waveforms = matcher.bank, matched.spikes, matched.waveforms
    whitened, (n_templates, _, length) = matcher.whitened, waveforms.shape
    by_template = members(found.labels, n_templates)
    trains = [found.times[own] for own in by_template]
    links = handovers(sample, matched.trajectory, bank, trains)
    leaders, lags = merge_templates(matcher, trains, links)
    rows, columns = np.divmod(np.abs(waveforms).reshape(n_templates, -1).argmax(axis=1), length)
    peaks = waveforms[np.arange(n_templates), rows, columns]
    channels = whitened.channels[bank.peak_channels, rows]

    counts = np.bincount(leaders, [len(spikes) for spikes in by_template], n_templates)
    amplitudes = (found.amplitudes[spikes] for spikes in by_template)
    is_background = np.array(list(map(_is_background, matcher.terms, amplitudes)))
    if len(bank.knots) > 1:  # Drift takes one that faint in and out of hearing.
        is_background |= matcher.terms["energy"] < Curation.background_energy
    is_echo = are_echoes(
        bank, [train + lag for train, lag in zip(trains, lags, strict=True)], leaders
    )
    kept = np.flatnonzero((counts >= Clustering.smallest) & ~is_background & ~is_echo)
    kept = kept[np.lexsort((-np.abs(peaks[kept]), channels[kept]))]
    numbers = np.select([is_echo, is_background], [ECHO, BACKGROUND], -1)
    numbers[kept] = np.arange(len(kept))
    shifts = lags + columns[leaders] - whitened.before * whitened.step

    means = np.empty((len(kept), length, waveforms.shape[1]), np.float32)
    for out, leader in zip(means, kept, strict=True):
        padded = np.pad(waveforms[leader], ((0, 0), (length, length)))
        start = length + columns[leader] - length // 3
        out[:] = padded[:, start : start + length].T
    around = whitened.channels[bank.peak_channels[kept]]
    return UnitMap(numbers[leaders], shifts, channels, peaks), Waveforms(means, around)


def _is_background(terms: NDArray, amplitudes: NDArray) -> bool:
    """A faint neuron's scores either average to its template's, or are cut off by the threshold
    and so spread little. The background's fall short of the template, and still have a long tail.
    """
    if (energy := float(terms["energy"])) >= Curation.background_energy or len(amplitudes) == 0:
        return False
    scores = scores_of(terms, amplitudes)
    return bool(
        scores.mean() ** 2 < Curation.background_share * energy
        and scores.std() > Curation.background_sd
    )


def _each_spike_once(found: SpikeTable, dead: int) -> SpikeTable:
    """Two templates of one neuron may have shared a spike; the larger share keeps it."""
    order = np.lexsort((found.times, found.labels))
    labels, sizes = found.labels[order], np.abs(found.amplitudes[order])
    shared = np.flatnonzero(
        (np.diff(found.times[order]) <= dead) & (np.diff(labels) == 0) & (labels[1:] >= 0)
    )
    order = np.delete(order, shared + (sizes[shared] >= sizes[shared + 1]))
    order = order[np.argsort(found.times[order], kind="stable")]
    return found.take(order)
