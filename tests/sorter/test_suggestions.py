"""The merges that the report suggests."""

import dataclasses

from cells import TETRODE, Scene

from fdem._sorter.curate.suggestions import most_similar, suggested_merges


def suggested(sorting):
    similar = most_similar(sorting)
    trains = [sorting.times[sorting.labels == unit] for unit in range(len(sorting.units))]
    return [suggestion.units for suggestion in suggested_merges(sorting, similar, trains)]


def test_no_merge_is_suggested_across_a_clear_valley():
    scene = Scene(TETRODE, 40)
    scene.cell(scene.train(6), [200, 110, 80, 60])
    scene.cell(scene.train(6), [170, 160, 50, 80])
    sorting = scene.sort()
    scene.assert_right(sorting)
    assert suggested(sorting) == []

    # Their waveforms and their trains alone would not tell them apart.
    without_valleys = dataclasses.replace(sorting._report_data, valleys=None)
    assert suggested(dataclasses.replace(sorting, _report_data=without_valleys)) == [(0, 1)]
