"""Cells that have no template, and whose spikes one takes for its own in live data.

They show as a mean residual d that is more than any one cell changes. A later spike with the
residual r is the intruder's if that is nearer to d than to 0: if <r, d> > <d, d> / 2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..preprocessing.windows import Placements
from ..templates.bank import TemplateBank


class Intruders(NamedTuple):
    labels: NDArray = np.empty(0, np.intp)  # the template that each passes for
    residuals: tuple[NDArray, ...] = ()  # each (channels of its neighbourhood, length)

    def joined_by(self, bank: TemplateBank, labels: NDArray, changes: NDArray) -> "Intruders":
        """Changes of footprints (n, rank, channels). As many as there are templates are kept."""
        residuals = (changes.swapaxes(1, 2) @ bank.temporal[labels]).astype(np.float32)
        latest = slice(-len(bank), None)
        return Intruders(
            np.append(self.labels, labels)[latest], (*self.residuals, *residuals)[latest]
        )

    def claim(self, bank: TemplateBank, x: NDArray, spikes: Placements) -> NDArray:
        """Which spikes are theirs. x has had the spikes subtracted."""
        whitened, is_theirs = bank.whitened, np.zeros(len(spikes.ticks), bool)
        which, suspects = np.nonzero(spikes.labels[:, None] == self.labels)
        if len(which):
            windows = whitened.windows.cut(x, spikes.take(which), bank.channels, whitened.length)
            means = np.array([self.residuals[k] for k in suspects])
            is_theirs[which[np.einsum("nct,nct->n", windows - means / 2, means) > 0]] = True
        return is_theirs
