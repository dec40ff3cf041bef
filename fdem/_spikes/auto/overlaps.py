"""How every template shows in the scores of the others, as the pursuit kernel wants it."""

from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._kernels.arrays import FLOAT32, rounded_up
from .filter_bank import FilterBank

_NEGLIGIBLE = 0.3  # sd of a score's noise
_RIVALS = 0.2  # templates that correlate less are not mistaken for one another


class Overlaps(NamedTuple):
    """See `Bank` in explanations.pxi."""

    pairs: NDArray
    values: NDArray
    slopes: NDArray
    likeness: NDArray
    extents: NDArray
    neighbours: NDArray
    counts: NDArray

    @classmethod
    def of(cls, filters: FilterBank, n_channels: int) -> Self:
        n_units, rank, length = filters.temporal.shape
        reach, size = length + 16, 2 * length + 64
        spatial = np.zeros((n_units, rank, n_channels), FLOAT32)
        for u, width in enumerate(filters.n_channels):
            spatial[u][:, filters.channels[u, :width]] = filters.spatial[u, :, :width]
        norms = np.linalg.norm(spatial, axis=(1, 2))
        spectra = scipy.fft.rfft(filters.temporal, size)
        derivative = (2j * np.pi * np.fft.rfftfreq(size)).astype(np.complex64)

        pairs, likeness = (
            np.full((n_units, n_units), -1, np.int32),
            np.zeros((n_units, n_units), FLOAT32),
        )
        lags, tables, count = np.arange(-reach, reach), [], 0
        for u in range(n_units):
            grams = (spatial[u:].reshape(-1, n_channels) @ spatial[u].T).reshape(-1, rank, rank)
            least = _NEGLIGIBLE * np.minimum(norms[u], norms[u:])
            meet = np.flatnonzero(np.linalg.norm(grams, axis=(1, 2)) > least)
            mixed = (grams[meet] @ spectra[u].view(FLOAT32)).view(np.complex64)
            cross = (mixed * spectra[u + meet].conj()).sum(axis=1)
            values, slopes = scipy.fft.irfft(np.stack([cross, cross * derivative]), size)
            others = u + meet
            likeness[u, others] = likeness[others, u] = (
                values.max(axis=1) / norms[u] / norms[others]
            )
            # Seen from the other unit, lags run backwards.
            for sign, rows, columns in ((-1, others, u), (1, u, others)):
                pairs[rows, columns] = count + np.arange(len(meet))
                count += len(meet)
                matters = np.abs(values[:, sign * lags]) > least[meet, None] / 3
                tables.append((values[:, sign * lags], sign * slopes[:, sign * lags], matters))
        values, slopes, matters = (
            np.ascontiguousarray(np.vstack(t)) for t in zip(*tables, strict=True)
        )

        low = np.clip(matters.argmax(axis=1) - reach, -length, 0)
        high = np.clip(reach - matters[:, ::-1].argmax(axis=1), 1, length)
        widths = rounded_up(high - low, 16)
        low = np.minimum(low, length - widths)
        order = np.argsort(np.where(pairs < 0, np.inf, -likeness), axis=1, kind="stable")
        counts = np.column_stack([(pairs >= 0).sum(axis=1), (likeness > _RIVALS).sum(axis=1)])
        extents = np.column_stack([low, low + widths])
        return cls(
            pairs, values, slopes, likeness, *(a.astype(np.int32) for a in (extents, order, counts))
        )

    @property
    def reach(self) -> int:
        return self.values.shape[1] // 2

    def met_by(self, unit: int) -> NDArray:
        return self.neighbours[unit, : self.counts[unit, 0]]
