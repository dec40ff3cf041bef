"""Sorting.curate, and labels that are edited in place."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from cells import RATE, Scene, columns
from equality import assert_same_units
from numpy.testing import assert_allclose, assert_array_equal

import fdem
from fdem._simulation import accuracies, simulate, simulate_drift
from fdem._sorter.curate.suggestions import most_similar, suggested_merges


@pytest.fixture(scope="module")
def scene():
    return Scene(columns(8), 12).populate(4)


@pytest.fixture(scope="module")
def sorting(scene):
    found = scene.sort()
    scene.assert_right(found)
    assert len(found.units) == 4
    return found


def curation(sorting, **changes):
    return {"format_version": "2", "unit_ids": list(range(len(sorting.units)))} | changes


def labelled(**labels):
    return [{"unit_id": int(unit[1:]), "labels": own} for unit, own in labels.items()]


def agree(sorting, times, labels):
    kept = sorting.labels >= 0
    return accuracies(sorting.times[kept], sorting.labels[kept], times, labels, 8)


def assert_sorts_as_curated(curated, traces):
    """Offline and live, after being saved."""
    again, sorter = curated.apply(traces), fdem.OnlineSorter(curated)
    live = [*map(sorter.push, np.array_split(traces, 20)), sorter.flush()]
    for times, labels in [
        (again.times, again.labels),
        map(np.concatenate, [*zip(*live, strict=True)][:2]),
    ]:
        scores, partners = agree(curated, times, labels)
        assert scores.min() > 0.9 and partners.tolist() == list(range(len(curated.units)))


def test_merges_removals_and_labels(scene, sorting, tmp_path):
    before, labels = pickle.dumps(sorting), labelled(u2={"quality": ["MUA"], "cell type": ["FS"]})
    changes = curation(sorting, merges=[{"unit_ids": [3, 1]}], removed=[0], manual_labels=labels)
    (path := tmp_path / "c.json").write_text(json.dumps(changes))
    sorting.curate(path).save(tmp_path)
    curated, counts = fdem.load(tmp_path), sorting.units["n_spikes"]
    assert pickle.dumps(sorting) == before
    assert_array_equal(curated.labels, np.array([-1, 0, 1, 0, -1])[sorting.labels])
    assert curated.units["n_spikes"].tolist() == [counts[1] + counts[3], counts[2]]
    assert curated.units[["verdict", "label_cell_type"]][1].tolist() == ("multi-unit", "FS")
    mixed = np.average(sorting.templates[[1, 3]], axis=0, weights=counts[[1, 3]])
    assert_allclose(curated.templates[0], mixed, atol=0.06 * np.abs(mixed).max())
    assert_array_equal(curated.templates[1], sorting.templates[2])
    assert_sorts_as_curated(curated, scene.x)
    twice = curated.curate(curation(curated, removed=[0]))
    assert twice.units[["verdict", "label_cell_type"]].tolist() == [("multi-unit", "FS")]


def test_an_empty_curation_changes_nothing(sorting):
    same = sorting.curate(curation(sorting))
    assert_same_units(same.units, sorting.units)
    assert not np.shares_memory(same.times, sorting.times)


def undone(sorting, a, b):
    """Merge two units, and split them again."""
    merged = sorting.curate(curation(sorting, merges=[[a, b]]))
    parts = sorting.labels[merged.labels == a]
    split = {"unit_id": a, "mode": "labels", "labels": parts.tolist()}
    return merged, curation(merged, splits=[split])


def test_a_split_gets_templates_of_its_own(scene, sorting, tmp_path):
    merged, split = undone(sorting, 0, 1)
    merged.save(tmp_path)
    with pytest.raises(ValueError, match=r"split of unit 0 needs the recording.*source"):
        fdem.load(tmp_path).curate(split)
    curated = fdem.load(tmp_path).curate(split, source=scene.x)
    order = agree(curated, sorting.times, sorting.labels)[1]
    assert_allclose(
        curated.templates, sorting.templates[order], atol=0.05 * np.abs(sorting.templates).max()
    )
    assert (curated.units["verdict"] == "good").all()
    assert_sorts_as_curated(curated, scene.x)
    table = fdem.match_units([sorting, curated]).table
    assert_array_equal(table["cell"][4:], order)


def test_a_split_follows_drift():
    def motion(seconds, place):
        return 12 * np.sin(seconds / 4)

    truth = simulate_drift(columns(16), motion, 24, 4, sampling_rate=RATE, snr=(12, 25))
    sorting = fdem.sort_spikes(*truth[:3])
    assert sorting.motion is not None
    merged, split = undone(sorting, 1, 2)
    assert_sorts_as_curated(merged.curate(split), truth.traces)


@pytest.mark.parametrize("by", ["time", "chance"])
def test_halves_of_one_cell_are_not_good_and_are_suggested_for_a_merge(sorting, by):
    n = sorting.units["n_spikes"][2]
    half = list(range(n // 2) if by == "time" else range(0, n, 2))
    curated = sorting.curate(curation(sorting, splits=[{"unit_id": 2, "indices": [half]}]))
    assert (curated.units["verdict"] == "good").tolist() == [True, True, False, False, True]
    assert (curated.units["expected_accuracy"][2:4] < 0.7).all()
    trains = [curated.times[curated.labels == unit] for unit in range(len(curated.units))]
    (found,) = suggested_merges(curated, most_similar(curated), trains)
    assert found.units == (2, 3) and ("while the other" in found.evidence) == (by == "time")
    whole = curated.curate(curation(curated, merges=[[2, 3]]))
    assert whole.units["verdict"][2] == "good" and whole.units["expected_accuracy"][2] > 0.9


@pytest.mark.filterwarnings("default")
def test_spikeinterface_makes_the_same_units_of_its_format(sorting):
    from spikeinterface.curation import apply_curation
    from spikeinterface.curation.curation_model import Curation

    changes = curation(
        sorting, merges=[[0, 3]], removed=[1], splits=[{"unit_id": 2, "indices": [[5, 1], [9]]}]
    )
    theirs = apply_curation(sorting.to_spikeinterface(), Curation(**changes))
    ours = sorting.curate(Curation(**changes))
    assert {tuple(theirs.get_unit_spike_train(unit)) for unit in theirs.unit_ids} == {
        tuple(ours.times[ours.labels == unit]) for unit in range(len(ours.units))
    }


def test_the_first_version_of_the_format_and_steps(sorting):
    first = {"format_version": "1", "unit_ids": [*"0123"], "removed_units": ["3"]}
    first |= {
        "merge_unit_groups": [["0", "1"]],
        "manual_labels": [{"unit_id": "2", "quality": ["noise"]}],
    }
    assert sorting.curate(first).units["verdict"][1:].tolist() == ["noise"]
    steps = [curation(sorting, merges={7: [0, 1]}), {"format_version": "2", "unit_ids": [2, 3, 7]}]
    steps[1]["removed"] = [7]
    assert_same_units(sorting.curate({"curation_steps": steps}).units, sorting.units[2:])
    assert_same_units(sorting.curate(steps).units, sorting.units[2:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unit_ids": [0, 1, 2]}, "another sorting"),
        ({"unit_ids": [0, 1, 2, 3, 4]}, "another sorting"),
        ({"fdem_sorting": "0"}, "another sorting"),
        ({"splits": [{"unit_id": 0, "indices": [[10**6]]}]}, "another sorting"),
        ({"splits": [{"unit_id": 0, "mode": "labels", "labels": [0, 1]}]}, "another sorting"),
        ({"splits": [{"unit_id": 0, "indices": [[1], [1]]}]}, "in two parts"),
        ({"merges": [[0, 1], [1, 2]]}, "unit 1, which it changes twice"),
        ({"merges": [[0]]}, "fewer than two"),
        ({"merges": {2: [0, 1]}}, "number 2, which is taken"),
        ({"removed": [9]}, "unit 9, which it does not list"),
        ({"removed": 3}, "not in SpikeInterface's curation format"),
        ({"format_version": "3"}, "format_version 3"),
    ],
)
def test_a_faulty_curation_is_refused(sorting, changes, message):
    with pytest.raises(ValueError, match=message):
        sorting.curate(curation(sorting, **changes))


def test_all_units_can_be_removed(sorting, tmp_path):
    sorting.curate(curation(sorting, removed=[0, 1, 2, 3])).save(tmp_path)
    assert len(fdem.load(tmp_path).units) == 0 and (fdem.load(tmp_path).labels == -1).all()


def test_phy_comes_back_and_is_warned_of_until_it_has(scene, sorting, tmp_path):
    sorting.save(tmp_path)
    sorting.export(phy := tmp_path / "phy", "phy")
    assert_same_units(fdem.load(tmp_path).curate(phy).units, sorting.units)
    clusters = np.load(phy / "spike_clusters.npy")
    clusters[clusters < 2] = 4
    clusters[np.flatnonzero(clusters == 3)[:3]] = 5
    np.save(phy / "spike_clusters.npy", clusters)
    (phy / "cluster_group.tsv").write_text(
        "cluster_id\tgroup\r\n2\tnoise\r\n3\tgood\r\n4\tgood\r\n"
    )
    (phy / "cluster_note.tsv").write_text("cluster_id\tnote\n3\t=bursts\n")
    with pytest.warns(UserWarning, match="phy has been curated"):
        curated = fdem.load(tmp_path).curate(phy, source=scene.x)
    assert_array_equal(curated.labels[sorting.labels >= 0], np.array([0, 0, 1, 2, 0, 3])[clusters])
    assert curated.units[["verdict", "label_note"]][1:].tolist() == [
        ("noise", ""), ("good", "=bursts"), ("multi-unit", ""),
    ]  # fmt: skip
    assert curated.apply(scene.x).units["verdict"][1] == "noise"
    with pytest.raises(ValueError, match="another sorting"):
        curated.curate(phy)
    with pytest.raises(ValueError, match=r"has no spike_times\.npy"):
        sorting.curate(tmp_path)


@pytest.mark.parametrize("has_recording", [True, False])
def test_labels_edited_in_place_are_recounted(scene, sorting, tmp_path, has_recording):
    edited = scene.sort() if has_recording else pickle.loads(pickle.dumps(sorting))
    edited.labels[edited.labels == 1] = 0
    edited.labels[np.flatnonzero(edited.labels == 3)[::2]] = 5
    edited.save(tmp_path)
    saved, counts = fdem.load(tmp_path), np.bincount(edited.labels[edited.labels >= 0])
    assert_array_equal(saved.labels, edited.labels)
    assert_array_equal(saved.units["n_spikes"], counts)
    assert (saved.units["verdict"] == "absent").tolist() == (counts == 0).tolist()
    assert saved.units["channel"][5] == sorting.units["channel"][3]
    edited.export(tmp_path / "phy", "phy", source=scene.x)
    assert len(np.load(tmp_path / "phy" / "templates.npy")) == 6
    edited.labels[0] = -7
    with pytest.raises(ValueError, match="give noise -1"):
        edited.save(tmp_path, overwrite=True)


@pytest.mark.parametrize("name", ["format1/auto", "format1/paper", "format2/auto"])
def test_results_of_earlier_releases_can_be_curated(name, tmp_path):
    old = fdem.load(shutil.copytree(Path(__file__).parents[1] / "saved" / name, tmp_path / "old"))
    curated = old.curate(curation(old, merges=[[0, 1]]))
    assert curated.units["n_spikes"][0] == old.units["n_spikes"][:2].sum()
    assert_array_equal(curated.units["verdict"][1:], old.units["verdict"][2:])
    traces = simulate(5).traces
    assert_array_equal(
        curated.apply(traces).labels,
        (old.apply(traces).labels - 1).clip(0) - (old.apply(traces).labels < 0),
    )
