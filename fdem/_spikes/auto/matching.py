"""Explaining whitened traces as a sum of templates."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32
from .filter_bank import FilterBank
from .overlaps import Overlaps
from .space import Space
from .templates import Template
from .windows import LEAD, TAPS, Placed

ENERGY, STIFFNESS, PENALTY, MISFIT = 0, 2, 3, 5  # columns of the unit table

_SPAN_MS = 2.0  # in which two spikes are fitted together
_NUDGE_MS = 0.08
DEAD_MS = 0.5
_CLEAN = 16.0  # a gain that noise seldom reaches
_MISFITS = 2.0  # times a template's usual misfit, which a spike that overlaps it must outdo
_LEAST_SPREAD = 0.04
_LEAST_AMPLITUDE = 0.3


class Matcher:
    """Templates, with the tables that finding them takes. There is at least one."""

    def __init__(self, space: Space, templates: Sequence[Template]) -> None:
        self.space, self.templates = space, templates
        self.filters = FilterBank.of([template.filter for template in templates])
        self.overlaps = Overlaps.of(self.filters, len(space.channels))
        self.homes = np.array([template.home for template in templates])
        waveforms = self.filters.spatial.swapaxes(1, 2) @ self.filters.temporal
        self._padded = np.pad(waveforms, ((0, 0), (0, 0), (TAPS, TAPS)))
        self.peaks = np.zeros((len(templates), len(space.channels)), FLOAT32)  # in noise sd
        for peaks, template in zip(self.peaks, templates, strict=True):
            peaks[space.channels[template.home]] = (
                np.abs(template.waveform).max(axis=1) / space.noise
            )

        self.units = self._unit_table()

    def _unit_table(self) -> NDArray:
        """A row for each template: see `Unit` in explanations.pxi."""
        overlaps, reach = self.overlaps, self.overlaps.reach
        own = overlaps.values[overlaps.pairs.diagonal()]
        energy = own[:, reach]
        slope_energy = -own[:, reach - LEAD : reach - LEAD + TAPS] @ self.space.windows.shifts[0, 2]
        _, rate, spread, misfit = np.transpose([template.firing for template in self.templates])
        spread = np.maximum(spread, _LEAST_SPREAD)
        # The prior odds against a spike within one timing error, and against its amplitude.
        chance = rate * np.sqrt(2 * np.pi / slope_energy)
        penalty = np.maximum(-2 * np.log(chance), 10) + np.log1p(energy * spread**2)
        least = np.maximum(_LEAST_AMPLITUDE, 0.6 - 2 * spread)
        columns = [energy, slope_energy, spread**-2, penalty, least, _MISFITS * misfit]
        return np.column_stack(columns).astype(FLOAT32)

    def match(self, x: NDArray) -> Placed:
        """The spikes in x (channels, n), in time order."""
        return self.pursue(self.filters.apply(x), self.units, self.overlaps)

    def pursue(self, scores: NDArray, units: NDArray, overlaps: Overlaps) -> Placed:
        """The spikes in scores (templates, n), which are left as those of the residual."""
        samples = self.space.samples
        span, dead = min(16 * max(1, round(samples(_SPAN_MS) / 16)), 256), samples(DEAD_MS)
        room = len(scores) * (scores.shape[1] // dead + 1)
        found = Placed(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, FLOAT32))
        count = kernels(FLOAT32).pursue(
            scores, units, *overlaps, self.space.windows.shifts,
            span, samples(_NUDGE_MS), dead, _CLEAN, *found,
        )  # fmt: skip
        return found.take(np.lexsort((found.owners[:count], found.ticks[:count])))

    def subtract(self, x: NDArray, spikes: Placed, sign: int = 1) -> None:
        negated = spikes._replace(amplitudes=-sign * spikes.amplitudes)
        self.space.windows.add(
            x, negated, self.filters.channels, self.filters.n_channels, self._padded
        )
