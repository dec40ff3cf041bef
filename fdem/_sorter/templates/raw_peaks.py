"""Where templates peak in the recording's own traces, and how high, as they drift."""

import numpy as np
from numpy.typing import NDArray

from ..parameters import Mixture
from .bank import TemplateBank


class RawPeaks:
    """Undoes the whitening across channels. That in time changes all heights alike."""

    def __init__(self, bank: TemplateBank) -> None:
        self._bank, whitened = bank, bank.whitened
        self._unmixing = whitened.unmixing_around(bank.peak_channels)
        self._middles = bank.temporal[:, :, whitened.before - 4 : whitened.before + 5]
        self.usual = self._heights(bank.footprints[np.arange(len(bank)), bank.usual_knots]).max(
            axis=1
        )

    def at(self, footprints: NDArray, usual_channels: NDArray) -> tuple[NDArray, NDArray]:
        """Each template's channel, and its height there over its usual one."""
        heights, channels = self._heights(footprints), self._bank.channels
        # A spike changes its channel only once another is clearly higher.
        favour = np.where(channels == usual_channels[:, None], 1 + Mixture.unit_size, 1)
        best = np.arange(len(heights)), (heights * favour).argmax(axis=1)
        return channels[best], heights[best] / self.usual

    def _heights(self, footprints: NDArray) -> NDArray:
        return (
            np.abs(self._unmixing @ footprints.swapaxes(1, 2) @ self._middles).max(axis=2) + 1e-12
        )
