"""Small spikes of other cells, which a wide prior on amplitudes lets into a template's train."""

import numpy as np
from numpy.typing import NDArray

from ..core.indexing import members
from ..core.spike_table import SpikeTable
from ..learning.splitting import two_modes
from ..matching.matcher import Matcher
from ..parameters import Clustering, Learning
from .merging import comes_rested


def stowaways(usual: Matcher, found: SpikeTable) -> NDArray:
    """The indices of each template's lower mode of scores, if that is the lesser and no burst's."""
    indices, per_ms = [np.empty(0, np.intp)], usual.whitened.traces.per_ms
    for terms, spikes in zip(usual.terms, members(found.labels, len(usual.terms)), strict=True):
        if terms["energy"] < Learning.faint_energy or len(spikes) < 2 * Clustering.smallest:
            continue
        scores = scores_of(terms, found.amplitudes[spikes])
        is_high = two_modes(scores, scores > (scores.min() + np.median(scores)) / 2)
        if is_high is None or is_high.mean() < 0.5:
            continue
        if comes_rested(found.times[spikes[~is_high]], found.times[spikes], per_ms):
            indices.append(spikes[~is_high])
    return np.concatenate(indices)


def scores_of(terms: NDArray, amplitudes: NDArray) -> NDArray:
    """In sd of the noise, with the prior's pull on the amplitudes undone."""
    energy, precision = float(terms["energy"]), float(terms["precision"])
    return (amplitudes * (energy + precision) - precision) / np.sqrt(energy)
