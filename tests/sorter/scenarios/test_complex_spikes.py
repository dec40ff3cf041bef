"""A Purkinje cell's complex spikes get a unit of their own, and nothing else is split so."""

import numpy as np
import pytest
from cells import RATE, SOMA, TETRODE, Scene, columns, purkinje_cell, says

import fdem
from fdem._simulation import accuracies, near


@pytest.fixture(scope="module")
def scene():
    return purkinje_cell(0)


@pytest.fixture(scope="module")
def sorting(scene):
    return scene.sort()


def test_complex_spikes_get_the_unit_after_the_simple_ones(scene, sorting):
    scores, numbers = scene.scores(sorting)
    assert numbers.tolist() == [0, 1, 2]
    assert scores.min() > 0.95
    assert len(sorting.units) == 3
    assert says(sorting, "Unit 1: the complex spikes")
    ratio = sorting.units["snr"][1] / sorting.units["snr"][0]
    assert ratio == pytest.approx(1.1, abs=0.15)


def test_a_saved_sorting_parts_another_recording_in_the_same_way(sorting, tmp_path):
    sorting.save(tmp_path / "sorted")
    later = purkinje_cell(1, 8)
    applied = fdem.load(tmp_path / "sorted").apply(later.x, RATE)
    scores, numbers = later.scores(applied)
    assert numbers.tolist() == [0, 1, 2]
    assert scores.min() > 0.9
    assert says(applied, "Unit 1: the complex spikes")

    live = fdem.OnlineSorter(tmp_path / "sorted")
    parts = [live.push(chunk) for chunk in np.array_split(later.x, 400)]
    times, labels, *_ = map(np.concatenate, zip(*parts, strict=True))
    scores, numbers = accuracies(*later.truth(), times, labels, 7)
    assert numbers.tolist() == [0, 1, 2]
    assert scores.min() > 0.9


def test_the_two_kinds_stay_merged_once_a_curator_has_merged_them(sorting):
    later = purkinje_cell(1, 8)
    merge = {"format_version": "1", "unit_ids": [0, 1, 2], "merge_unit_groups": [[0, 1]]}
    labels = sorting.curate(merge).apply(later.x, RATE).labels
    assert labels.max() == 1
    assert np.sum(labels == 0) == pytest.approx(sum(map(len, later.trains[:2])), abs=5)


@pytest.mark.parametrize(
    ("edit", "units_of_cells"),
    [
        ({"removed": [0]}, [[-1], [0], [1]]),
        ({"removed": [1]}, [[0], [-1], [1]]),
        ({"merges": [[1, 2]]}, [[0], [1], [1]]),
        ({"splits": [{"unit_id": 0, "indices": [list(range(400))]}]}, [[0, 1], [2], [3]]),
    ],
    ids=["no simple spikes", "no complex spikes", "merged with another cell", "split"],
)
def test_a_curation_of_either_kind_holds_in_another_recording(
    sorting, tmp_path, edit, units_of_cells
):
    sorting.curate({"format_version": "2", "unit_ids": [0, 1, 2], **edit}).save(tmp_path / "edited")
    later = purkinje_cell(1, 8)
    applied = fdem.load(tmp_path / "edited").apply(later.x, RATE)
    for train, units in zip(later.trains, units_of_cells, strict=True):
        assert near(train * RATE, applied.times[np.isin(applied.labels, units)], 7).mean() > 0.95


def on_a_probe(seed, shift_um):
    """Return a scene with simple spikes, complex ones and five other cells, moved along y."""
    scene = Scene(columns(24), 14, seed)
    onsets = np.arange(0.4, 13.6, 0.5) + scene.rng.uniform(-0.2, 0.2, 27)
    simple = scene.train(70)
    soma = scene.field([5, 90 + shift_um], 250)
    scene.cell(simple[np.abs(simple[:, None] - onsets - 0.008).min(axis=1) > 0.012], soma, ms=0.11)
    scene.cell(onsets, 1.1 * soma, ms=0.12)
    for lag in (0.0018, 0.0035, 0.0055):
        scene.add(onsets + scene.rng.normal(lag, 0.0002, len(onsets)), 0.4 * soma, ms=0.14)
    scene.add(onsets + 0.0015, -scene.field([5, 130 + shift_um], 150), ms=1.0, rebound=0)
    for k, y in enumerate([20, 50, 130, 160, 190]):
        sizes = scene.field([20 * (k % 2), y + shift_um], 140 + 20 * k)
        scene.cell(scene.train(12), sizes, ms=0.12 + 0.02 * k)
    return scene


def test_complex_spikes_stay_a_good_unit_after_the_probe_has_moved():
    first, later = on_a_probe(0, 0), on_a_probe(1, -40)
    sorting = first.sort(exclude_channels=[0])
    with pytest.warns(fdem.FdemWarning, match="um along y"):
        applied = sorting.apply(later.x)
    scores, numbers = later.scores(applied)
    assert numbers[:2].tolist() == first.scores(sorting)[1][:2].tolist()
    assert scores[:2].min() > 0.9
    assert applied.units["verdict"][numbers[1]] == "good"


def test_a_fast_cells_evoked_spikes_are_not_taken_for_complex_ones():
    """They too ride on a slow wave and are followed by a pause, but they have no spikelets."""
    scene = Scene(TETRODE, 20)
    stimuli = np.arange(0.4, 19.5, 0.7) + scene.rng.uniform(-0.2, 0.2, 28)
    spontaneous = scene.train(30)
    spontaneous = spontaneous[np.abs(spontaneous[:, None] - stimuli - 0.02).min(axis=1) > 0.024]
    scene.cell(np.append(spontaneous, scene.rng.normal(stimuli, 0.0003)), SOMA)
    lags_ms = np.arange(-150, 300) * 1000 / RATE
    for start in np.rint(stimuli * RATE).astype(int) - 150:
        scene.x[start : start + 450] -= 145 * np.exp(-(((lags_ms[:, None] - 2) / 2) ** 2) / 2)
    sorting = scene.sort()
    assert len(sorting.units) == 1
    assert scene.scores(sorting)[0].min() > 0.99


@pytest.mark.parametrize(
    "options", [{"has_complex_spikes": False}, {"wave": (0, 0, 0, 0)}], ids=["field", "no wave"]
)
def test_nothing_is_parted_without_a_slow_wave_of_the_cells_own(options):
    assert not says(purkinje_cell(2, **options).sort(), "complex spikes")
