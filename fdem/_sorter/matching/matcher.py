"""Explaining whitened traces as a sum of templates.

The model is x = sum_i a_i w_{u_i}(t - t_i) + white noise. Each template fires as a Poisson process
of rate r, with amplitudes a ~ N(1, 1 / p). Given its score s = <x, w> and energy E = <w, w>, twice
the log posterior odds of a lone spike are

    max_a [2 a s - a^2 E - p (a - 1)^2] - penalty  =  (s + p)^2 / (E + p) - p - penalty.

The penalty is what Laplace's method leaves on integrating out the time and the amplitude:

    penalty = -2 log(r sqrt(2 pi / <w', w'>)) + log(1 + E / p).

Subtracting a spike changes the scores by a table of overlaps, so the traces are filtered once. That
is matching pursuit (Mallat and Zhang 1993) as Kilosort uses it (Pachitariu et al. 2016), with the
prior on rates of Pillow et al. (2013), and times between samples as in Ekanadham et al. (2014).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32
from ..parameters import Matching
from ..preprocessing.filter_bank import FilterBank
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import LEAD, TAPS, Placements
from ..templates.template import Template
from .overlaps import Overlaps

TERMS = np.dtype(
    [
        (name, FLOAT32)
        for name in ("energy", "slope_energy", "precision", "penalty", "least_amplitude", "misfit")
    ]
)


class Matcher:
    """Templates, with the tables that finding them takes. There is at least one."""

    def __init__(self, whitened: WhitenedTraces, templates: Sequence[Template]) -> None:
        self.whitened, self.templates = whitened, templates
        self.filters = FilterBank.of([template.filter for template in templates])
        self.overlaps = Overlaps.of(self.filters, len(whitened.channels))
        self.peak_channels = np.array([template.peak_channel for template in templates])
        waveforms = self.filters.spatial.swapaxes(1, 2) @ self.filters.temporal
        self._padded = np.pad(waveforms, ((0, 0), (0, 0), (TAPS, TAPS)))
        self.peaks = np.zeros((len(templates), len(whitened.channels)), FLOAT32)  # in noise sd
        for peaks, template in zip(self.peaks, templates, strict=True):
            peaks[whitened.channels[template.peak_channel]] = (
                np.abs(template.waveform).max(axis=1) / whitened.noise
            )

        self.terms = self._terms()

    def _terms(self) -> NDArray:
        """A row for each template: see `Template` in collisions.pxi."""
        overlaps, reach = self.overlaps, self.overlaps.reach
        own = overlaps.values[overlaps.pairs.diagonal()]
        energy = own[:, reach]
        slope_energy = (
            -own[:, reach - LEAD : reach - LEAD + TAPS] @ self.whitened.windows.shifts[0, 2]
        )
        _, rate, amplitude_sd, misfit = np.transpose(
            [template.stats for template in self.templates]
        )
        amplitude_sd = np.maximum(amplitude_sd, Matching.least_amplitude_sd)
        # The prior odds against a spike within one timing error, and against its amplitude.
        chance = rate * np.sqrt(2 * np.pi / slope_energy)
        penalty = -2 * np.log(chance) + np.log1p(energy * amplitude_sd**2)
        least = np.full(len(energy), Matching.least_amplitude)
        columns = [
            energy,
            slope_energy,
            amplitude_sd**-2,
            penalty,
            least,
            Matching.misfits * misfit,
        ]
        return np.column_stack(columns).astype(FLOAT32).view(TERMS)[:, 0]

    def match(self, x: NDArray) -> Placements:
        """The spikes in x (channels, n), in time order."""
        return self.pursue(self.filters.apply(x), self.terms, self.overlaps)

    def pursue(self, scores: NDArray, terms: NDArray, overlaps: Overlaps) -> Placements:
        """The spikes in scores (templates, n), which are left as those of the residual."""
        samples = self.whitened.samples
        span, dead = (
            min(16 * max(1, round(samples(Matching.span_ms) / 16)), 256),
            samples(Matching.dead_ms),
        )
        room = len(scores) * (scores.shape[1] // dead + 1)
        found = Placements(
            np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, FLOAT32)
        )
        count = kernels(FLOAT32).pursue(
            scores, terms[:, None].view(FLOAT32), *overlaps, self.whitened.windows.shifts,
            span, samples(Matching.nudge_ms), dead, Matching.clean, *found,
        )  # fmt: skip
        return found.take(np.lexsort((found.labels[:count], found.ticks[:count])))

    def subtract(self, x: NDArray, spikes: Placements, sign: int = 1) -> None:
        negated = spikes._replace(amplitudes=-sign * spikes.amplitudes)
        self.whitened.windows.add(
            x, negated, self.filters.channels, self.filters.n_channels, self._padded
        )
