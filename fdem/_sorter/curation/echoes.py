"""Templates that are a later or farther part of another's spike, as along a slow axon."""

import numpy as np
from numpy.typing import NDArray

from ..core.indexing import pairs_within
from ..parameters import Clustering, Curation
from ..templates.bank import TemplateBank

_MOST_SPIKES = 64  # that are tested of each template


def are_echoes(bank: TemplateBank, trains: list[NDArray], leaders: NDArray) -> NDArray:
    """Whether each train keeps one lag from that of a neuron in its group with a higher peak."""
    peaks = np.array([np.abs(template.waveform).max() for template in bank.templates])
    per_ms, in_group = bank.whitened.traces.per_ms, bank.whitened.in_group[bank.peak_channels]
    labels = np.repeat(leaders, [len(train) for train in trains])
    order = np.argsort(times := np.concatenate(trains), kind="stable")
    times, labels = times[order], labels[order]
    reach, width = round(Curation.locked_ms * per_ms), round(Curation.jitter_ms * per_ms)
    is_echo = np.zeros(len(trains), bool)
    for u, train in enumerate(trains):
        if len(train) < Clustering.smallest:
            continue
        some = train[:: 1 + len(train) // _MOST_SPIKES]
        i, j = pairs_within(some, times, -reach, reach)
        may_lead = (peaks > peaks[u]) & np.isin(bank.peak_channels, bank.channels[u, in_group[u]])
        may_lead[leaders[u]] = False
        keys = np.sort((4 * reach * labels[j] + times[j] - some[i])[may_lead[labels[j]]])
        together = np.searchsorted(keys, keys + width, "right") - np.arange(len(keys))
        is_echo[u] = together.max(initial=0) > Curation.locked_share * len(some)
    return is_echo
