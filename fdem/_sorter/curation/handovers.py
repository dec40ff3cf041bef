"""Pieces of one cell over time, which the bounded sample was too sparse to link.

Where one template hands over to another, the last spikes of the one are compared with the first of
the other. A drifting cell's are the same. Those of two cells that take turns are not.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..core.trajectory import Trajectory, nearest_knots
from ..learning.linking import distance, pace
from ..learning.sample import Sample
from ..parameters import Curation, Handovers, Learning, Pruning
from ..preprocessing.windows import TICKS, Placements
from ..templates.bank import TemplateBank

Link = tuple[int, int, int]  # u, v, and the samples after a spike of u at which v would mimic it


def handovers(
    sample: Sample, trajectory: Trajectory, bank: TemplateBank, trains: list[NDArray]
) -> list[Link]:
    if not bank.is_over_time:
        return []
    whitened, chunks, links = bank.whitened, list(trajectory.chunks), []
    firsts, rate = (
        np.array([whitened.traces.first(c) for c in chunks]),
        whitened.traces.per_ms * 1000,
    )
    read, paces = lru_cache(8)(sample.read), pace(bank)
    shifts = np.arange(-Handovers.reach * 4, Handovers.reach * 4 + 1) * TICKS // 4

    def mean(times: NDArray, channel: int, shifts: NDArray) -> NDArray:
        """(shifts, values): the median of these spikes, which collisions do not blur."""
        windows, around = [], whitened.channels[channel, : Handovers.n_channels][None]
        around = around[:, whitened.adjacent[channel, around[0]]]
        for time, i in zip(times, np.searchsorted(firsts, times, "right") - 1, strict=True):
            ticks = whitened.ticks_at(time - firsts[i]) + shifts
            at = Placements(ticks + whitened.core_start * TICKS, np.zeros(len(shifts), np.int64))
            x = read(chunks[i])
            assert x is not None
            windows.append(whitened.windows.cut(x, at, around, whitened.core_length))
        return np.median(windows, axis=0).reshape(len(shifts), -1)

    is_clear = (bank.energies.max(axis=1) > Learning.faint_energy) & (
        np.array([len(train) for train in trains]) >= Handovers.n_spikes
    )
    is_near = whitened.adjacent[np.ix_(bank.peak_channels, bank.peak_channels)]
    for u, v in np.argwhere(np.triu(is_near & is_clear & is_clear[:, None], k=1)):
        votes = []
        for a, b in _ends(trains[u], trains[v], rate):
            own = mean(a, bank.peak_channels[u], np.zeros(1, np.int64))[0]
            others = mean(b, bank.peak_channels[u], shifts)
            best = (others @ own).argmax()
            # A median of n has pi / 2n of the noise's energy.
            noise = np.pi / 2 * own.size * whitened.noise**2 / Handovers.n_spikes
            energies = np.maximum([own @ own - noise, others[best] @ others[best] - noise], 1)
            size = np.sqrt(energies.prod())
            gap = (np.median(a) - np.median(b)) / rate / (bank.knots[1] - bank.knots[0])
            change = paces[[u, v], nearest_knots(bank.knots, np.median(a) / rate)].max() * gap**2
            allowed = Handovers.twin + Pruning.same / size + min(change, Handovers.most_change)
            if distance(others[best] @ own / size, energies[0] / energies[1]) < allowed:
                votes.append(-shifts[best] * whitened.step / TICKS)
        if votes:
            links.append((int(u), int(v), round(np.median(votes))))
    return links


def _ends(a: NDArray, b: NDArray, rate: float) -> list[tuple[NDArray, ...]]:
    """Spikes of each from the quickest handover each way, if the two hardly ever fire together."""
    n, second = Handovers.n_spikes, int(rate)
    together = (np.searchsorted(b, a + second) - np.searchsorted(b, a - second)).sum()
    by_chance = len(a) * len(b) * 2 * second / (max(a[-1], b[-1]) - min(a[0], b[0]))
    if together > Curation.seldom * by_chance:
        return []
    ends = []
    for old, new in ((a, b), (b, a)):
        lasts = np.arange(n, len(old) + 1)
        nexts = np.searchsorted(new, old[lasts - 1])
        lasts, nexts = lasts[nexts + n <= len(new)], nexts[nexts + n <= len(new)]
        spans = new[nexts + n - 1] - old[lasts - n]
        if len(spans):
            last, first = lasts[spans.argmin()], nexts[spans.argmin()]
            ends.append((old[last - n : last], new[first : first + n])[:: 1 if old is a else -1])
    return ends
