"""How alike templates are, when each is known at some drifts better than at others."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..matching.overlaps import overlap_tables, sizes_by_channel
from ..parameters import Curation
from .bank import TemplateBank


class Comparison(NamedTuple):
    """Of each pair (u, v) of templates, at the knot where the two are best known together."""

    similarity: NDArray  # or 0, if they are plainly unlike
    energies: NDArray  # of u
    doubt: NDArray  # the shares of their energies by which they may be wrong, added
    lags: NDArray  # of like pairs: u at 0 is best mimicked by v this many whitened samples later

    @classmethod
    def of(cls, bank: TemplateBank) -> Self:
        whitened, each = bank.whitened, np.arange(len(bank))
        energies = np.einsum("ukrc,ukrc->ku", bank.footprints, bank.footprints) + 1e-6
        shares = (bank.errors.T / energies).astype(np.float32)
        doubt, knots = shares[0, :, None] + shares[0], np.zeros((len(bank), len(bank)), np.int16)
        for knot, own in enumerate(shares):
            knots[own[:, None] + own < doubt] = knot
            np.minimum(doubt, own[:, None] + own, out=doubt)
        similarity, lags = np.zeros((2, *doubt.shape), np.float32)
        for knot in np.unique(knots):
            filters = bank.filters(bank.footprints[:, knot])
            sizes = sizes_by_channel(filters, len(whitened.channels)) / np.sqrt(
                energies[knot, :, None]
            )
            u, v = np.nonzero(np.triu((knots == knot) & (sizes @ sizes.T > Curation.alike), k=1))
            values, *_, highest = overlap_tables(
                filters, sizes.shape[1], u, v, np.zeros(len(u), np.float32), whitened.windows.shifts
            )
            values, u, v = (a[highest > 0] for a in (values[::2], u, v))
            # The top of a parabola, as the best lag lies between samples.
            best = values.argmax(axis=1)
            early, top, late = (values[np.arange(len(u)), best + lag] for lag in (-1, 0, 1))
            offsets = (early - late) / (2 * (early - 2 * top + late))
            lags[u, v] = best - values.shape[1] // 2 + offsets
            top += offsets * (late - early) / 4
            similarity[u, v] = top / np.sqrt(energies[knot, u] * energies[knot, v])
        return cls(similarity + similarity.T, energies[knots, each[:, None]], doubt, lags - lags.T)
