"""Following slow drift in live data, where only the past is known."""

import copy

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.probe import Probe
from ..core.trajectory import knots_between
from ..matching.matcher import Matcher
from ..matching.refinement import correction
from ..motion.localisation import Located, Locator
from ..motion.registration import register
from ..parameters import Features, Learning, Online, Registration, Tracking
from ..preprocessing.windows import Placements
from ..templates.bank import Residuals, TemplateBank
from ..templates.raw_peaks import RawPeaks
from .transfer import along, best_knot, landmarks


class Follower:
    """Keeps a matcher for the present. It starts where the earlier recording ended."""

    def __init__(
        self, bank: TemplateBank, probe: Probe | None, last: NDArray | None, channels: NDArray
    ) -> None:
        """`last` is the displacement at that end, if the probe moved; `channels` are the usual."""
        self._probe = None if bank.is_over_time else probe
        self._nodes = bank.knots[-1:]
        if self._probe:
            self._known, self._locator = (
                landmarks(bank, self._probe),
                Locator(bank.whitened, self._probe),
            )
            knots = knots_between(bank.knots[0] - Online.reach_um, bank.knots[-1] + Online.reach_um)
            bank = along(bank, self._probe, knots)
            self._nodes = np.zeros(len(self._probe.node_depths)) if last is None else last
        self.bank = copy.copy(bank)
        self.bank.footprints = bank.footprints.copy()
        self._raw_peaks, self._channels = RawPeaks(self.bank), channels
        self._renew()

    def register(self, chunk: Chunk) -> bool:
        """Find where the signal starts, from all of it so far. False if that does not tell."""
        if (x := self.bank.whitened.traces_of(chunk)) is None:
            return False
        if self._probe:
            bins = (found for _, found in self._locator.by_bin(chunk, x))
            spikes = Located(*map(np.concatenate, zip(*bins, strict=True)))
            _, rigid, sd = register(self._probe, [spikes], np.ones(1, bool), self._known)
            if (
                len(spikes.depths) < Online.register_spikes
                or np.median(sd) > Registration.unsure_um
            ):
                return False
            self._nodes = np.where(sd[0] < np.inf, rigid[0], self._nodes)
        elif self.bank.is_over_time:
            self._nodes = self.bank.knots[[best_knot(self.bank, x)]]
        self._renew()
        return True

    def observe(self, x: NDArray, spikes: Placements, own: Placements) -> None:
        """x loses all its `spikes`; its `own` are those that no other piece will count."""
        if len(own.ticks):
            self.matcher.snapshot.subtract(x, spikes)
            left = self.matcher.snapshot.residuals(x, own)
            for total, more in zip(self._left[1:], left[1:], strict=True):
                total[left.labels] += more

    def update(self) -> None:
        """Move by what the spikes since the last update say, and bend footprints to the rest."""
        snapshot, bank, left = self.matcher.snapshot, self.bank, self._left
        step = correction(snapshot, left)
        self._nodes = self._nodes + step
        counts = np.maximum(left.n_spikes, 1)[:, None, None]
        means = snapshot.footprints + left.sums / (left.weights[:, None] + 1e-12)
        change = means * left.amplitudes[:, None, None] / counts - bank.at(self._nodes).footprints
        # A running mean. Faint templates would wander off after noise, and so stay as they are.
        weights = left.weights.min(axis=1) * (self.matcher.terms["energy"] > Learning.faint_energy)
        change *= (weights / (weights + Tracking.memory))[:, None, None]
        whitened = bank.whitened
        is_heard = snapshot.footprints.any(axis=1)
        is_heard[:, : Features.n_channels] |= whitened.in_group[
            bank.peak_channels, : Features.n_channels
        ]
        bank.footprints += (change * is_heard[:, None])[:, None]
        self._renew()

    def _renew(self) -> None:
        self.matcher = Matcher(self.bank.at(self._nodes))
        self.peaks = self._raw_peaks.at(self.matcher.snapshot.footprints, self._channels)
        self.matcher.snapshot.columns(None)  # now, and not within a push
        size, rank, width = self.matcher.snapshot.footprints.shape
        shapes = (size, rank, width), (size, width), size, size
        self._left = Residuals(np.arange(size), *map(np.zeros, shapes))
