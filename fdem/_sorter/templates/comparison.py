"""Which templates are alike, when each is known at some drifts better than at others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._threads import spans
from ..parameters import Curation, Linking
from .bank import TemplateBank
from .overlaps import overlap_tables, sizes_by_channel


class LikePairs(NamedTuple):
    """Pairs u < v, each compared at the knot where the two are best known together."""

    u: NDArray
    v: NDArray
    knots: NDArray
    similarity: NDArray
    lags: NDArray  # u at 0 is best mimicked by v this many whitened samples later


def like_pairs(bank: TemplateBank) -> LikePairs:
    first, second = _near_pairs(bank)
    uncertainty = (bank.errors / bank.energies).astype(np.float32)
    knots = np.empty(len(first), np.intp)
    for some in spans(len(first), 1 << 14):
        knots[some] = (uncertainty[first[some]] + uncertainty[second[some]]).argmin(axis=1)
    parts = [
        _compared(bank, first[knots == k], second[knots == k], k) for k in np.union1d(knots, 0)
    ]
    return LikePairs(*map(np.concatenate, zip(*parts, strict=True)))


def _near_pairs(bank: TemplateBank) -> tuple[NDArray, ...]:
    if bank.probe:
        depths = np.array([template.depth for template in bank.templates], np.float32)
        shanks = bank.probe.shanks[bank.peak_channels]
        is_near = (np.abs(depths[:, None] - depths) < Linking.reach_um) & (
            shanks[:, None] == shanks
        )
    else:
        covers = np.zeros((len(bank), len(bank.whitened.channels)), bool)
        np.put_along_axis(covers, bank.channels, True, axis=1)
        is_near = covers[:, bank.peak_channels]
    return np.nonzero(np.triu(is_near, k=1))


def _compared(bank: TemplateBank, u: NDArray, v: NDArray, knot: int) -> LikePairs:
    whitened, norms = bank.whitened, np.sqrt(bank.energies[:, knot])
    filters, n_channels = bank.filters(bank.footprints[:, knot]), len(whitened.channels)
    sizes, bounds = sizes_by_channel(filters, n_channels) / norms[:, None], np.empty(len(u))
    for some in spans(len(u), 1 << 10):
        bounds[some] = np.einsum("pc,pc->p", sizes[u[some]], sizes[v[some]])
    u, v = u[bounds > Curation.alike], v[bounds > Curation.alike]
    values, *_, highest = overlap_tables(
        filters, n_channels, u, v, np.zeros(len(u), np.float32), whitened.windows.shifts
    )
    rows = np.flatnonzero(highest > Curation.alike * norms[u] * norms[v])
    values, u, v = values[2 * rows], u[rows], v[rows]
    # The top of a parabola, as the best lag lies between samples.
    best = values.argmax(axis=1)
    early, top, late = (values[np.arange(len(u)), best + lag] for lag in (-1, 0, 1))
    offsets = (early - late) / (2 * (early - 2 * top + late))
    similarity = (top + offsets * (late - early) / 4) / norms[u] / norms[v]
    return LikePairs(u, v, np.full(len(u), knot), similarity, best - values.shape[1] // 2 + offsets)
