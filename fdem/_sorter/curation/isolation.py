"""The errors that the matcher's own model expects of each unit, whatever its intervals say."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from ..matching.matcher import Matcher
from ..matching.sweep import Tallies
from ..parameters import Curation
from ..templates.comparison import like_pairs


def expected_errors(usual: Matcher, numbers: NDArray, counts: NDArray, tallies: Tallies) -> NDArray:
    """For each template, spikes under its threshold, traded with other units, or left out as bad.

    `numbers` are the templates' units, and `counts` their spikes. Scores are in sd of the noise.
    """
    bank, terms = usual.bank, usual.terms
    variances = 1 + tallies.added_variance / np.maximum(counts, 1)
    energy, precision = terms["energy"] / variances, terms["precision"].astype(float)
    # A spike scores N(sqrt(E), 1 + E / p), and gains from (s + p)^2 = (E + p) (p + penalty) up.
    least = (
        np.sqrt((energy + precision) * (precision + terms["penalty"])) - precision
    ) / energy**0.5
    under = ndtr((least - np.sqrt(energy)) / np.sqrt(1 + energy / precision))
    errors = counts * under / np.maximum(1 - under, 0.1) + tallies.n_bad

    u, v, knots, similarity, _ = like_pairs(bank)
    a, b = bank.energies[[u, v], knots] / np.minimum(variances[u], variances[v])
    shared = np.minimum(similarity, 1) * np.sqrt(a * b)
    # Two clouds d apart along their difference, which their amplitudes spread along too.
    squared = a + b - 2 * shared + 1e-6
    spread = np.sqrt(1 + (a - shared) ** 2 / squared / precision[u])
    spread += np.sqrt(1 + (b - shared) ** 2 / squared / precision[v])
    traded = 2 * np.sqrt(counts[u] * counts[v]) * ndtr(-np.sqrt(squared) / spread)
    if len(bank.knots) > 1:  # If they are pieces of one cell, each lacks the other's spikes.
        shares = np.array([template.counts / template.counts.sum() for template in bank.templates])
        shares = uniform_filter1d(shares, 3, axis=1).clip(0)  # the sample misses some bursts
        are_apart = np.sqrt(shares[u] * shares[v]).sum(axis=1) < Curation.apart
        are_apart &= (numbers[u] >= 0) & (numbers[v] >= 0)
        traded = np.maximum(traded, are_apart * np.minimum(counts[u], counts[v]))
    traded *= numbers[u] != numbers[v]
    return errors + np.bincount(np.append(u, v), np.tile(traded, 2), len(bank))
