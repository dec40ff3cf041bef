"""Everything that 0.4 saved opens with the values that it had, and applies to new data as it did.

The folders of tests/saved/format5 cover each kind of result and each optional part of one. Those
named "command" were written by a command, with its tables. The files named "expected" hold what 0.4
made of new data. None of them may ever be made again.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from saved_examples import RECORDINGS, public_values
from sklearn.base import clone

import fdem
from fdem._command.main import main
from fdem._simulation import accuracies

SAVED = Path(__file__).parents[1] / "saved" / "format5"
NAMES = sorted(folder.name for folder in SAVED.iterdir())
MIXTURES, STATES, SORTINGS = (
    [name for name in NAMES if name.startswith(kind)] for kind in ("mixture", "states", "sorting")
)
pytestmark = pytest.mark.filterwarnings(
    "ignore::fdem.FdemWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def assert_has_recorded_values(result, name):
    """Assert that a result has every value that 0.4 showed. A later release may add others."""
    recorded = json.loads((SAVED / name / "values.json").read_text("utf-8"))
    values = public_values(result)
    for key, value in recorded.items():
        if key.startswith("/view_importances_"):  # these are computed when they are asked for
            assert values[key] == pytest.approx(value)
        else:
            assert_equal(values[key], value, err_msg=key)


def test_no_example_is_missing():
    assert (len(MIXTURES), len(STATES), len(SORTINGS), len(NAMES)) == (23, 6, 10, 42)


@pytest.mark.parametrize("name", NAMES)
def test_a_result_has_its_values_also_when_saved_again(name, tmp_path):
    opened = fdem.load(SAVED / name)
    assert_has_recorded_values(opened, name)
    opened.save(tmp_path)
    assert_has_recorded_values(fdem.load(tmp_path), name)


@pytest.mark.parametrize("name", MIXTURES)
def test_a_model_and_its_pickle_predict_and_learn_as_they_did(name):
    with np.load(SAVED / name / "expected.npz") as stored:
        expected = dict(stored)
    X = expected.pop("X").astype(float)
    spectra_after_batch = expected.pop("spectra_after_batch", None)
    unpickled = pickle.loads((SAVED / name / "model.pickle").read_bytes())
    assert_has_recorded_values(unpickled, name)
    for model in (fdem.load(SAVED / name), unpickled):
        assert clone(model).get_params() == model.get_params()
        # Views are computed in float32, whose rounding differs between vector targets.
        for method, values in expected.items():
            assert_allclose(getattr(model, method)(X), values, 1e-4, 1e-6, err_msg=method)
        if spectra_after_batch is not None:
            assert_allclose(model.partial_fit(X).spectra_, spectra_after_batch, 1e-4, 1e-9)


@pytest.mark.parametrize("name", STATES)
def test_states_keep_their_table_and_label_new_data_as_they_did(name):
    states = fdem.load(SAVED / name)
    frame = states.to_frame()
    recorded = (SAVED / name / "frame.csv").read_text("utf-8")
    columns = recorded.partition("\n")[0].split(",")
    assert frame[columns].to_csv(index=False, lineterminator="\n") == recorded

    with np.load(SAVED / name / "expected.npz") as stored:
        expected = dict(stored)
    x = expected["x"].astype(float).reshape(len(expected["x"]), -1)
    applied = states.apply(x)
    assert_array_equal(applied.labels, expected["labels"])
    assert_allclose(applied.starts, expected["starts"], atol=2)
    assert_allclose(applied.novelty, expected["novelty"], rtol=0.01)
    assert_array_equal(fdem.OnlineStates(states).push(x).labels, expected["live_labels"])


@pytest.mark.parametrize("name", SORTINGS)
def test_a_sorting_finds_its_units_in_new_data(name):
    expected = json.loads((SAVED / name / "expected.json").read_text("utf-8"))
    new = RECORDINGS[expected["recording"]](seed=1)
    applied = fdem.load(SAVED / name).apply(new.traces)
    scores, units = accuracies(new.times, new.labels, applied.times, applied.labels, 7)
    assert units.tolist() == expected["units"]
    assert (scores >= np.array(expected["accuracies"]) - 0.02).all()


def test_a_curation_holds_in_new_data_and_live():
    curated = fdem.load(SAVED / "sorting-curated")
    new = RECORDINGS["tetrode"](seed=1)
    units = curated.apply(new.traces).units
    assert units["verdict"].tolist() == ["good", "multi-unit"]
    assert units["label_area"].tolist() == ["", "CA1"]
    live = fdem.OnlineSorter(curated).push(new.traces)
    scores, numbers = accuracies(new.times, new.labels, live.times, live.labels, 7)
    assert numbers.tolist() == [0, 1, -1] and scores[:2].min() > 0.95


def test_a_sorting_knows_its_recording_and_is_curated_with_it():
    sorting = fdem.load(SAVED / "sorting-purkinje")
    merge = {"format_version": "2", "unit_ids": [0, 1, 2], "merges": [[0, 1]]}
    curated = sorting.curate(merge, source=RECORDINGS["purkinje"](seed=0).traces)
    n_spikes = sorting.units["n_spikes"]
    assert curated.units["n_spikes"].tolist() == [n_spikes[:2].sum(), n_spikes[2]]
    with pytest.raises(ValueError, match="other samples"):
        sorting.curate(merge, source=RECORDINGS["purkinje"](seed=0).traces[::-1])


def test_a_sorting_keeps_the_clock_that_counted_its_lost_samples():
    pytest.importorskip("pynapple")
    trains = fdem.load(SAVED / "sorting-command").to_pynapple()
    table = pd.read_csv(SAVED / "sorting-command" / "spikes.csv")
    assert np.ptp(table["clock_s"] - table["time_s"]) == pytest.approx(0.3, abs=1e-3)
    for unit, train in trains.items():
        assert_allclose(train.t, table["clock_s"][table["unit"] == unit], rtol=0, atol=1e-5)


def test_sortings_are_matched_with_a_new_one():
    new = fdem.sort_spikes(RECORDINGS["tetrode"](seed=1).traces, 15_000)
    table = fdem.match_units([SAVED / "sorting-curated", new]).table
    assert table["cell"].tolist() == [0, 1, 0, 1, 2]


@pytest.mark.parametrize("name", ["mixture-command", "states-command", "sorting-command"])
def test_a_commands_tables_are_known_by_their_checksums(name, tmp_path):
    folder = shutil.copytree(SAVED / name, tmp_path / "out")
    tables = set(json.loads((folder / "fdem_checksums.json").read_text("utf-8"))["files"])
    traces = tmp_path / "a.npy"
    np.save(traces, RECORDINGS["tetrode"](seed=1).traces[:15_000])
    assert (
        main(["detect", str(traces), "--rate", "15000", "--out", str(folder), "--overwrite"]) == 0
    )
    assert tables & {path.name for path in folder.rglob("*")} <= {"spikes.csv", "fdem.npz"}
