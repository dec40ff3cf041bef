"""Each unit's nearest unit, and the spikes with which the report compares the two.

The sort tests a unit for a valley only against similar templates, and those tests are lost when a
curation changes either unit. The paper's method and earlier releases made none. So that every unit
still gets its plot, the missing pairs are placed by spikes that are read from the recording. Those
are neither whitened nor corrected for drift, so they have no say in a unit's verdict.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .._sorter.config import VALLEYS
from .._sorter.curate.suggestions import Suggestion
from .._sorter.quality.valleys import UnitValleys, valley_between
from .._sorter.results.spikes import SortedSpikes, preprocessing_of
from .._threads import Threads
from .single_spikes import SpikeRequest, SpikeWindows

# How many spikes of a unit are read, and from how much of the recording; see `SpikeRequest`.
_DIALOG_SAMPLE = {"max_spikes": 20, "seconds": 5}
_VALLEY_SAMPLE = {"max_spikes": 100, "seconds": 10}
# Spikes are read aligned on their units' peaks. If the two means then have a lower cosine, the
# peaks may be different phases of one waveform, and that lag alone may make a valley. (untuned)
_MIN_ALIGNED_COSINE = 0.8


class Comparisons(NamedTuple):
    """What the report needs to show each unit beside its nearest unit."""

    neighbours: list[int | None]  # each unit's nearest unit; None if there is no other nearby
    tested: UnitValleys  # the pairs that the sort tested
    untested: UnitValleys  # the other units and their neighbours, if the recording could be read
    windows: SpikeWindows
    single_spikes: list[NDArray]  # a few of each unit's, in its window: (spikes, points, channels)


def compare_units(
    sorting: SortedSpikes,
    recording: Recording | None,
    by_unit: list[NDArray],
    most_similar: list[tuple[int, float] | None],
    threads: Threads,
) -> Comparisons:
    """Find each unit's nearest unit, and read the spikes that are drawn of both.

    `by_unit` has the indices of each unit's spikes. `most_similar` has, for each unit, the one with
    the most similar mean waveform and their cosine, or None. That is its neighbour, unless the sort
    tested it against another.
    """
    tested = sorting._report_data.valleys or UnitValleys.of([])
    neighbours, untested_pairs = [], []
    for unit, match in enumerate(most_similar):
        neighbour = match[0] if match else None
        row = tested.nearest(unit)
        if row is not None and tested.neighbours[row] >= 0:  # -1 is the background
            neighbour = int(tested.neighbours[row])
        elif neighbour is not None:
            of_unit = SpikeRequest(unit, on_channels_of=unit, **_VALLEY_SAMPLE)
            untested_pairs.append((of_unit, of_unit._replace(unit=neighbour)))
        neighbours.append(neighbour)

    windows = SpikeWindows(sorting)
    for_dialog = [SpikeRequest(unit, unit, **_DIALOG_SAMPLE) for unit in range(len(neighbours))]
    for_valleys = [request for pair in untested_pairs for request in pair]
    spikes = windows.read(recording, by_unit, for_dialog + for_valleys, threads)
    untested = _valleys_from_traces(sorting, untested_pairs, spikes, windows.channels)
    single_spikes = [spikes[request] for request in for_dialog]
    return Comparisons(neighbours, tested, untested, windows, single_spikes)


def without_clear_valleys(
    suggestions: list[Suggestion],
    sorting: SortedSpikes,
    untested: UnitValleys,
    most_similar: list[tuple[int, float] | None],
) -> list[Suggestion]:
    """Return the suggested merges, but for those whose spikes in the traces have a clear valley.

    The sort's own valleys have already had their say. Those in `untested` count only if the
    recording was still, since drift alone can part one cell's spikes. `most_similar` is as in
    `compare_units`.
    """
    templates = sorting._model.templates
    if templates is not None and len(templates.knots) > 1:
        return suggestions
    cosines = np.array([match[1] if match else 0 for match in most_similar])
    aligned = untested.take(cosines[untested.units] >= _MIN_ALIGNED_COSINE)
    return [pair for pair in suggestions if not aligned.is_clear_between(*pair.units)]


def _valleys_from_traces(
    sorting: SortedSpikes,
    pairs: list[tuple[SpikeRequest, SpikeRequest]],
    spikes: dict[SpikeRequest, NDArray],
    channels: NDArray,
) -> UnitValleys:
    """Return the valley of each pair of requests for which enough spikes were read.

    `spikes` has each request's (spikes, points, channels), and `channels` a row for each unit.
    """
    preprocessing = preprocessing_of(sorting)
    noise = np.full(sorting._n_channels, np.inf)  # an excluded channel counts for nothing
    noise[preprocessing.channels] = preprocessing.noise
    rows = []
    for pair in pairs:
        n_read = np.array([len(spikes[request]) for request in pair])
        if n_read.min() < VALLEYS.min_spikes:
            continue
        unit, neighbour = (request.unit for request in pair)
        first, second = (
            (spikes[request] / noise[channels[unit]]).reshape(len(spikes[request]), -1)
            for request in pair
        )
        weights = sorting.units["n_spikes"][[unit, neighbour]] / n_read
        rows.append((unit, neighbour, valley_between(first, second, tuple(weights)), 0.0, weights))
    return UnitValleys.of(rows)
