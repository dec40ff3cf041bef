"""Pairs of units that may be one cell, though the sort was not sure enough to join them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config import CURATING
from ..core.indexing import indices_by_label
from ..pairs import binned, coexistence, cross_violations, is_high, is_low
from ..quality.metrics import presence_bins
from ..results.spikes import SortedSpikes, geometry_of, traces_of
from ..templates.comparison import similar_pairs


class Suggestion(NamedTuple):
    """A merge for the user to consider."""

    units: tuple[int, int]
    similarity: float  # the correlation of their waveforms
    evidence: str  # why they may be one cell, as the report shows it


def most_similar(sorting: SortedSpikes) -> list[tuple[int, float] | None]:
    """Return, for each unit, the nearby one whose mean waveform is most like it, and their cosine.

    A unit gets None if no other peaks on a channel of its waveform.
    """
    means, channels = sorting._waveforms  # (units, times, width) and (units, width)
    n_units, width = channels.shape
    # Each channel adds to the inner products of the units whose waveforms cover it.
    products = np.zeros((n_units, n_units))
    for indices in indices_by_label(channels.ravel(), sorting._n_channels):
        units, columns = np.divmod(indices, width)
        on_channel = means[units, :, columns]
        products[np.ix_(units, units)] += on_channel @ on_channel.T
    norms = np.maximum(np.sqrt(products.diagonal()), 1e-30)

    matches: list[tuple[int, float] | None] = []
    for unit in range(n_units):
        others = np.flatnonzero(np.isin(sorting.units["channel"], channels[unit]))
        others = others[others != unit]
        if len(others):
            cosines = products[unit, others] / norms[unit] / norms[others]
            matches.append((int(others[cosines.argmax()]), float(cosines.max())))
        else:
            matches.append(None)
    return matches


def suggested_merges(
    sorting: SortedSpikes, similar: list[tuple[int, float] | None], trains: list[NDArray]
) -> list[Suggestion]:
    """Return the merges to suggest, most similar first. `similar` is from `most_similar`.

    `trains` has each unit's spike times. No merge is suggested across a clear valley between the
    two units' spikes.
    """
    units = sorting.units
    edges = presence_bins(sorting.n_samples, sorting.sampling_rate, sorting.blanked)[0]
    is_cell = ~np.isin(units["verdict"], ["noise", "absent"])
    valleys = sorting._report_data.valleys
    suggestions = []
    for (a, b), similarity in _similar_units(sorting, similar).items():
        if not (is_cell[a] and is_cell[b]) or (valleys and valleys.is_clear_between(a, b)):
            continue
        # 2 a.b / (a.a + b.b) is the cosine, reduced by any difference in size.
        sizes = units["snr"][[a, b]]
        sameness = similarity * 2 * sizes.prod() / np.square(sizes).sum()
        evidence = _evidence(trains[a], trains[b], edges, sorting.sampling_rate / 1000, sameness)
        if evidence:
            suggestions.append(Suggestion((a, b), similarity, evidence))
    return sorted(suggestions, key=lambda suggestion: -suggestion.similarity)


def _similar_units(
    sorting: SortedSpikes, similar: list[tuple[int, float] | None]
) -> dict[tuple[int, int], float]:
    """Return the highest correlation of each pair of similar units (a, b), with a < b.

    Units are compared by their templates, at one drift. Those that have no template are compared by
    their mean waveforms, for which `similar` has each unit's closest match.
    """
    pairs = []
    has_template = np.zeros(len(similar), bool)
    model = sorting._model.templates
    if model is not None:
        numbers = model.unit_map.numbers
        has_template[numbers[numbers >= 0]] = True
        bank = model.bank(traces_of(sorting, None), geometry_of(sorting))
        for u, v, _, similarity, _ in zip(*similar_pairs(bank), strict=True):
            pairs.append((int(numbers[u]), int(numbers[v]), float(similarity)))
    for unit, match in enumerate(similar):
        if match is None or has_template[[unit, match[0]]].all():
            continue
        if match[1] > CURATING.min_similarity:
            pairs.append((unit, *match))
    best: dict[tuple[int, int], float] = {}
    for a, b, similarity in pairs:
        if a != b and min(a, b) >= 0:
            key = (min(a, b), max(a, b))
            best[key] = max(best.get(key, 0), min(similarity, 1))
    return best


def _evidence(a: NDArray, b: NDArray, edges: NDArray, per_ms: float, sameness: float) -> str:
    """Return why two trains of similar units may be one cell's, or "" if nothing suggests it.

    The trains and the `edges` of the time bins are in samples. `sameness` is 1 for equal waveforms.
    """
    counts = binned([a, b], edges)
    if coexistence(*counts) < CURATING.min_coexistence:
        return "one fires while the other does not"
    n_violations, width = cross_violations(a, b, per_ms)
    by_chance = width * (counts.prod(axis=0) / np.diff(edges)).sum()
    if is_low(n_violations, by_chance, CURATING.rare_fraction, CURATING.p_value):
        return "they share a refractory period"
    are_two_cells = is_high(n_violations, CURATING.rare_fraction * by_chance, CURATING.p_value)
    if sameness > CURATING.min_sameness and not are_two_cells:
        return "alike, with too few spikes to tell more"
    return ""
