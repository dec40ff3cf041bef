"""Units that keep one lag from another: parts of one spike along an axon, or cells that a
stimulus drives. Their spikes cannot tell which, so they are flagged and kept.

And units that are only what the templates of others leave over, as when a probe pulses.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from ..core.indexing import pairs_within
from ..core.spike_table import SpikeTable
from ..parameters import Curation, Detection, Features, Locking

_MOST_SPIKES = 64  # that are tested of each unit


def leader_of(train: NDArray, found: SpikeTable, may_lead: NDArray, per_ms: float) -> int | None:
    """The unit, of those that `may_lead`, from whose spikes most of this train keeps one lag."""
    reach, width = round(Locking.reach_ms * per_ms), round(Detection.same_spike_ms * per_ms)
    some = train[:: 1 + len(train) // _MOST_SPIKES]
    i, j = pairs_within(some, found.times, -reach, reach)
    labels, lags = found.labels[j], found.times[j] - some[i]
    keys = np.sort((4 * reach * labels + 2 * reach + lags)[(labels >= 0) & may_lead[labels]])
    together = np.searchsorted(keys, keys + width, "right") - np.arange(len(keys))
    if together.max(initial=0) <= Locking.share * len(some):
        return None
    return int(keys[together.argmax()] // (4 * reach))


def is_remainder(train: NDArray, found: SpikeTable, may_leave: NDArray, per_ms: float) -> bool:
    """Whether its spikes nearly all lie within those of the units that `may_leave` them."""
    reach, half = round(Locking.reach_ms * per_ms), round(Features.ms / 2 * per_ms)
    some = train[:: 1 + len(train) // _MOST_SPIKES]
    i, j = pairs_within(some, found.times, -reach, reach)
    labels, lags = found.labels[j], found.times[j] - some[i]
    is_theirs = (labels >= 0) & may_leave[labels]

    def met_at(lag: int) -> int:
        return len(np.unique(i[is_theirs & (np.abs(lags - lag) <= half)]))

    if (met := met_at(0)) <= Locking.share * len(some):
        return False
    # Other lags show what chance gives, also in a burst of the whole population.
    others = [met_at(side * lag) for side in (-1, 1) for lag in (reach // 2, reach - half)]
    return bool(bdtrc(met - 1, len(some), np.mean(others) / len(some)) < Curation.unlikely)
