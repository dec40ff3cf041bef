"""A result is only ever measured on the recording that was sorted, and applied at its sites."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
import vendor_files as write
from numpy.testing import assert_allclose, assert_array_equal

import fdem
from fdem._command.main import main
from fdem._simulation import simulate
from fdem._sorter.results.recording import clock_of, recording_of
from fdem._storage import archive

RATE = 30_000
MERGE = {"format_version": "2", "unit_ids": [0, 1, 2, 3], "merges": [[0, 1]]}
CURATE = ["curate", "sorted", "--from", "c.json", "--out", "curated", "--no-report"]


@pytest.fixture(scope="module")
def truth():
    return simulate(4)


@pytest.fixture(autouse=True)
def inputs(truth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth.traces.tofile("a.raw")
    Path("c.json").write_text(json.dumps(MERGE))


def opened(positions=None):
    recording = fdem.open_recording("a.raw", RATE, 4, "int16")
    recording.channel_positions = positions
    return recording


def saved_and_loaded(source, **options):
    fdem.sort_spikes(source, RATE, **options).save("sorted")
    return fdem.load("sorted")


def test_another_recording_is_refused_as_the_source(truth, capsys):
    saved_and_loaded(opened())
    truth.traces[::-1].tofile("b.raw")
    assert main([*CURATE, "--source", "b.raw"]) == 1
    assert "other samples than the recording that was sorted" in capsys.readouterr().err


def test_a_file_that_was_replaced_is_never_measured(truth, capsys):
    sorting = saved_and_loaded(opened())
    os.remove("a.raw")
    expected = sorting.curate(MERGE).templates
    truth.traces[::-1].tofile("a.raw")
    with pytest.warns(fdem.FdemWarning, match="no longer holds the recording"):
        assert_array_equal(sorting.curate(MERGE).templates, expected)
    assert main(["check", "sorted"]) == 1
    assert "needs the recording that was sorted" in capsys.readouterr().err


def test_an_array_is_checked_too_even_if_its_middle_is_a_gap(truth):
    traces = truth.traces.copy()
    traces[55_000:65_000] = 0
    with pytest.warns(fdem.FdemWarning, match="Blanked"):
        sorting = fdem.sort_spikes(traces, RATE)
    assert recording_of(sorting, traces.astype(np.float32)).shape == traces.shape
    with pytest.raises(ValueError, match="other samples"):
        sorting.export("phy", "phy", source=traces[:, ::-1])
    traces //= 2
    with pytest.warns(fdem.FdemWarning, match="have been changed since"):
        assert recording_of(sorting, None) is None


@pytest.mark.parametrize("start_s", [0, 1])
def test_the_whole_and_the_selection_both_give_what_was_sorted(truth, start_s):
    selection = opened().select(start_s=start_s, channels=[3, 2, 1, 0])
    sorting = saved_and_loaded(selection)
    for given in (None, opened(), truth.traces, selection, selection.read()):
        recording = recording_of(sorting, given)
        assert_array_equal(recording.read(), selection.read())
        assert recording.start_times_s.tolist() == [start_s]


def write_nwb_with_a_pause(traces):
    file = pynwb.NWBFile("a session", "id", datetime(2024, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("g", "a tetrode", "CA1", file.create_device("d"))
    for _ in range(4):
        file.add_electrode(group=group, location="CA1")
    samples = np.arange(len(traces))
    stamps = 100 + samples / RATE + 50 * (samples >= len(traces) // 2)
    wires = file.create_electrode_table_region([0, 1, 2, 3], "all")
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="raw", data=traces, electrodes=wires, timestamps=stamps)
    )
    with pynwb.NWBHDF5IO("in.nwb", "w") as io:
        io.write(file)
    return stamps


def test_the_timestamps_of_an_nwb_file_outlive_it(truth):
    stamps = write_nwb_with_a_pause(truth.traces)
    sorting = fdem.sort_spikes("in.nwb")
    sorting.save("sorted")
    os.rename("in.nwb", "archived.nwb")
    assert main(CURATE) == 0
    assert_allclose(pd.read_csv("curated/spikes.csv")["clock_s"], stamps[sorting.times], atol=2e-6)


def test_a_sorting_does_not_keep_its_nwb_file_open(truth):
    write_nwb_with_a_pause(truth.traces)
    sorting = fdem.sort_spikes("in.nwb")
    h5py.File("in.nwb", "r+").close()  # which HDF5 refuses while the file is open for reading
    assert_array_equal(recording_of(sorting, None).read(), truth.traces)


def test_a_released_result_takes_its_timestamps_from_the_file_or_warns(truth):
    stamps = write_nwb_with_a_pause(truth.traces)
    saved = fdem.sort_spikes("in.nwb")._to_saved()
    del saved.facts["source"]["clock"]
    archive.save("sorted", saved, overwrite=False)
    sorting = fdem.load("sorted")
    clock = clock_of(sorting, recording_of(sorting, None))
    assert_allclose(clock.seconds_at(sorting.times), stamps[sorting.times], atol=1e-6)
    with pytest.warns(fdem.FdemWarning, match="timestamps were not saved"):
        clock_of(sorting, None)


def test_apply_refuses_another_shank(truth):
    sorting = saved_and_loaded(opened(truth.positions))
    with pytest.raises(ValueError, match=r"channel 0 is at \(750, 0\) um, and was at \(0, 0\)"):
        sorting.apply(opened(truth.positions + np.array([750, 0])))
    for same in (opened(truth.positions + 0.01), opened()):
        assert_array_equal(sorting.apply(same).labels, sorting.labels)


def test_apply_says_how_to_put_the_same_sites_in_order(truth):
    sorting = saved_and_loaded(opened(truth.positions))
    shuffled = opened(truth.positions).select(channels=[1, 2, 3, 0])
    with pytest.raises(ValueError, match=r"select\(channels=\[3, 0, 1, 2\]\)"):
        sorting.apply(shuffled)
    assert_array_equal(sorting.apply(shuffled.select(channels=[3, 0, 1, 2])).labels, sorting.labels)


def test_apply_accepts_the_header_that_the_users_probe_replaced(truth):
    header = 2 * truth.positions
    sorting = saved_and_loaded(opened(header), channel_positions=truth.positions)
    assert_array_equal(sorting.apply(opened(header)).labels, sorting.labels)
    with pytest.raises(ValueError, match="other sites"):
        sorting.apply(opened(header + 500))


@pytest.mark.parametrize("sorted_from", ["file", "array"])
@pytest.mark.parametrize("name", ["moved.raw", "copy.npy"])
def test_a_path_is_enough_for_a_moved_recording_or_a_copy_of_it(truth, sorted_from, name):
    sorting = saved_and_loaded(opened() if sorted_from == "file" else truth.traces)
    expected = sorting.curate(MERGE, source=truth.traces).templates
    os.rename("a.raw", "moved.raw")
    np.save("copy.npy", truth.traces)
    assert_array_equal(sorting.curate(MERGE, source=name).templates, expected)
    assert main([*CURATE, "--source", name]) == 0
    assert_array_equal(fdem.load("curated").templates, expected)


@pytest.mark.parametrize("name", ["format1/auto", "format1/paper", "format2/auto"])
def test_a_result_without_checksums_knows_its_recording_by_its_spikes(name):
    sorting = fdem.load(Path(__file__).parents[1] / "saved" / name)
    traces = simulate(sorting.n_samples / RATE).traces
    assert recording_of(sorting, traces).shape == traces.shape
    for other in (traces[::-1], traces[:, ::-1], 0.195 * traces):
        with pytest.raises(ValueError, match="other samples"):
            recording_of(sorting, other)


def as_0_3_sorted(segments, rate, start_times_s, format_name, path):
    """Sort these segments, and describe their source as 0.3 did for the files at `path`."""
    sorting = fdem.sort_spikes(segments, rate)
    source = vars(sorting._source)
    del source["_recording"]
    source["clock"]["stated_seconds"] = start_times_s
    source.update(format=format_name, opened_with={"path": [os.path.abspath(path)]})
    return sorting


def test_a_sorting_of_overlapping_triggers_that_were_read_whole_finds_them(truth):
    x = truth.traces.astype(np.int16)
    files = [x[: 2 * RATE], x[RATE : 4 * RATE]]
    for k, samples in enumerate(files):
        write.spikeglx(Path(f"r_g0/r_g0_t{k}.imec0.ap.bin"), samples, (100 + k) * RATE)
    sorting = as_0_3_sorted(files, RATE, [100, 101], "spikeglx", "r_g0")
    assert_array_equal(recording_of(sorting, None).read(), np.vstack(files))
    assert recording_of(sorting, "r_g0").segment_starts.tolist() == [0, 2 * RATE]


def test_a_sorting_of_the_first_recording_in_an_mcs_file_finds_it(truth):
    x = truth.traces.astype(np.int16)
    with h5py.File(write.mcs(Path("a.h5"), {"Raw": x}), "r+") as file:
        file.copy("Data/Recording_0", "Data/Recording_1")
    sorting = as_0_3_sorted([x], 25_000, [0.1], "mcsh5", "a.h5")
    assert_array_equal(recording_of(sorting, None).read(), x)
