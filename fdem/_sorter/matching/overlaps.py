"""How every template shows in the scores of the others, as the pursuit kernel wants it."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._kernels.arrays import FLOAT32, rounded_up
from ..parameters import Matching
from ..preprocessing.filter_bank import FilterBank


class Overlaps(NamedTuple):
    """See `Bank` in collisions.pxi."""

    pairs: NDArray
    values: NDArray
    slopes: NDArray
    similarity: NDArray
    extents: NDArray
    neighbours: NDArray
    n_met: NDArray
    n_rivals: NDArray

    @classmethod
    def of(cls, filters: FilterBank, n_channels: int) -> Self:
        n_templates, _, length = filters.temporal.shape
        reach, size = length + 16, 2 * length + 64
        norms = np.linalg.norm(filters.spatial, axis=(1, 2))
        spectra = scipy.fft.rfft(filters.temporal, size)
        derivative = (2j * np.pi * np.fft.rfftfreq(size)).astype(np.complex64)

        pairs, similarity = (
            np.full((n_templates, n_templates), -1, np.int32),
            np.zeros((n_templates, n_templates), FLOAT32),
        )
        lags, tables, count = np.arange(-reach, reach), [], 0
        for u, others, grams in _spatial_products(filters, n_channels):
            least = Matching.negligible_overlap * np.minimum(norms[u], norms[others])
            meet = np.flatnonzero(np.linalg.norm(grams, axis=(1, 2)) > least)
            others = others[meet]
            mixed = (grams[meet] @ spectra[u].view(FLOAT32)).view(np.complex64)
            cross = (mixed * spectra[others].conj()).sum(axis=1)
            values, slopes = scipy.fft.irfft(np.stack([cross, cross * derivative]), size)
            similarity[u, others] = similarity[others, u] = (
                values.max(axis=1) / norms[u] / norms[others]
            )
            # Seen from the other template, lags run backwards.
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
        extents = np.column_stack([low, low + widths]).astype(np.int32)
        return cls(pairs, values, slopes, similarity, extents, *_ranked(pairs, similarity))

    def among(self, templates: NDArray) -> Self:
        """For these templates alone, numbered from 0."""
        pairs, similarity = (
            table[np.ix_(templates, templates)] for table in (self.pairs, self.similarity)
        )
        neighbours, n_met, n_rivals = _ranked(pairs, similarity)
        return self._replace(
            pairs=pairs,
            similarity=similarity,
            neighbours=neighbours,
            n_met=n_met,
            n_rivals=n_rivals,
        )

    @property
    def reach(self) -> int:
        return self.values.shape[1] // 2

    def met_by(self, template: int) -> NDArray:
        return self.neighbours[template, : self.n_met[template]]


def _spatial_products(
    filters: FilterBank, n_channels: int
) -> Iterator[tuple[int, NDArray, NDArray]]:
    """Each template, later ones that share a channel, and their products (others, rank, rank)."""
    is_used = np.arange(filters.channels.shape[1]) < filters.n_channels[:, None]
    users = np.zeros((n_channels, len(is_used)), bool)
    users[filters.channels[is_used], np.nonzero(is_used)[0]] = True
    for u, (channels, spatial, _) in enumerate(filters.each()):
        others = u + np.flatnonzero(users[channels, u:].any(axis=0))
        own = np.zeros((n_channels, filters.spatial.shape[1]), FLOAT32)
        own[channels, : len(spatial)] = spatial.T
        yield u, others, filters.spatial[others] @ own[filters.channels[others]]


def _ranked(pairs: NDArray, similarity: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The `neighbours`, `n_met` and `n_rivals`."""
    rows, columns = np.nonzero(pairs >= 0)
    alike, n_met = similarity[rows, columns], np.bincount(rows, minlength=len(pairs))
    neighbours = np.zeros_like(pairs)
    places = np.arange(len(rows)) - (np.cumsum(n_met) - n_met)[rows]
    neighbours[rows, places] = columns[np.lexsort((-alike, rows))]
    n_rivals = np.bincount(rows[alike > Matching.rivals], minlength=len(pairs))
    return neighbours, n_met.astype(np.int32), n_rivals.astype(np.int32)
