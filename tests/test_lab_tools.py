"""SpikeInterface, acquisition formats, probes, phy and NWB."""

import datetime
import json
import sys

import numpy as np
import probeinterface
import pynwb
import pytest
import spikeinterface.core as si
from numpy.testing import assert_allclose, assert_array_equal
from phylib.io.model import load_model
from spikeinterface.sorters import run_sorter

import fdem
from fdem._command.main import main
from fdem._io.probes import read_probe
from fdem._simulation import simulate

pytestmark = pytest.mark.filterwarnings("default")  # the tools' own
RATE = 30_000


@pytest.fixture(scope="module")
def truth():
    return simulate(8, 8, 4)


@pytest.fixture(scope="module")
def direct(truth):
    return fdem.sort_spikes(np.split(truth.traces, [100_000]), RATE, truth.positions)


def probe_of(positions, wiring=None):
    probe = probeinterface.Probe(ndim=2)
    probe.set_contacts(positions)
    probe.set_device_channel_indices(np.arange(len(positions)) if wiring is None else wiring)
    return probe


@pytest.fixture(scope="module")
def foreign(truth, tmp_path_factory):
    recording = si.NumpyRecording(np.split(truth.traces, [100_000]), RATE)
    recording.set_probe(probe_of(truth.positions))
    folder = tmp_path_factory.mktemp("si") / "recording"
    return recording.save(folder=folder, progress_bar=False), folder


def test_a_spikeinterface_recording_or_its_folder_gives_the_same_spikes(foreign, direct):
    for source in foreign:
        sorting = fdem.sort_spikes(source)
        assert_array_equal([sorting.times, sorting.labels], [direct.times, direct.labels])


def test_channel_groups_keep_tetrodes_apart():
    traces = np.tile(simulate(8).traces, 2) + np.random.default_rng(0).normal(0, 8, (240_000, 8))
    recording = si.NumpyRecording([traces], RATE)
    assert len(fdem.sort_spikes(recording).units) == 4
    recording.set_channel_groups([0] * 4 + [1] * 4)
    sorting = fdem.sort_spikes(recording)
    assert np.bincount(sorting.units["channel"] // 4).tolist() == [4, 4]


def test_run_sorter_and_the_way_back(foreign, direct, tmp_path):
    fdem.register_sorter()
    fdem.register_sorter()
    for result in (run_sorter("fdem", foreign[0], tmp_path / "out"), direct.to_spikeinterface()):
        assert list(result.unit_ids) == [0, 1, 2, 3]
        for unit, segment in np.ndindex(4, 2):
            expected = direct.segment_times[(direct.labels == unit) & (direct.segments == segment)]
            assert_array_equal(result.get_unit_spike_train(unit, segment), expected)


def test_events_of_no_unit_are_not_given_to_the_first(truth):
    sorting = fdem.sort_spikes(truth.traces, RATE, method="paper")
    assert (sorting.labels < 0).any()
    assert len(sorting.to_spikeinterface().get_unit_spike_train(0)) == np.sum(sorting.labels == 0)


def test_phy_and_nwb_exports(truth, tmp_path):
    truth.traces.tofile(tmp_path / "a.dat")
    np.savetxt(tmp_path / "probe.csv", truth.positions, delimiter=",")
    flags = ["--rate", "30000", "--channels", "8", "--dtype", "int16", "--no-report", "--overwrite"]
    flags += ["--probe", str(tmp_path / "probe.csv"), "--export", "phy", "--export", "nwb"]
    command = ["sort", str(tmp_path / "a.dat"), *flags, "--out", str(tmp_path)]
    assert main(command) == main(command) == 0
    sorting, phy = fdem.load(tmp_path), load_model(tmp_path / "phy" / "params.py")
    kept = sorting.labels >= 0
    assert_array_equal(
        [phy.spike_samples, phy.spike_clusters], [sorting.times[kept], sorting.labels[kept]]
    )
    assert_array_equal(phy.channel_positions, truth.positions)
    assert_array_equal(phy.traces[:50], truth.traces[:50])
    assert [phy.get_template(k).best_channel for k in range(4)] == list(sorting.units["channel"])
    assert phy.metadata["group"][0] == "good"
    phy.close()
    with pynwb.NWBHDF5IO(tmp_path / "units.nwb") as io:
        units = io.read().units
        assert_allclose(units["spike_times"][2], sorting.times[sorting.labels == 2] / RATE)
        assert_allclose(units["snr"][:], sorting.units["snr"])

    (tmp_path / "phy" / "cluster_info.tsv").write_text("hours of work")
    assert main(command) == 1
    assert (tmp_path / "phy" / "cluster_info.tsv").exists()


@pytest.mark.parametrize(("n_channels", "n_units"), [(1, 1), (1, 2), (4, 1), (4, 4)])
@pytest.mark.parametrize("names", [["a.bin", "b.bin"], ["a.bin", "b.i16"]])
def test_phy_opens_small_sortings_and_cuts_on_the_peak(tmp_path, n_channels, n_units, names):
    paths = [tmp_path / name for name in names]
    for path, part in zip(paths, np.split(simulate(8, n_channels, n_units).traces, 2), strict=True):
        part.tofile(path)
    sorting = fdem.sort_spikes(fdem.open_recording(paths, RATE, n_channels, "int16"))
    sorting.export(tmp_path / "phy", "phy")
    phy, channel = load_model(tmp_path / "phy" / "params.py"), sorting.units["channel"][0]
    assert (len(set(phy.spike_clusters)), phy.n_channels) == (len(sorting.units), n_channels)
    template = phy.get_template(0).template[:, 0]
    assert template.argmin() == len(template) // 2
    assert (phy.traces is None) == (names[1] == "b.i16")
    if phy.traces is not None:
        cut = phy.get_waveforms(np.flatnonzero(phy.spike_clusters == 0), np.array([channel]))
        assert abs(cut.mean(axis=0).argmin() - len(template) // 2) <= 1
    phy.close()


def test_a_probe_in_three_dimensions_keeps_its_depth():
    places = np.column_stack([np.zeros((4, 2)), 30.0 * np.arange(4)])
    probe = probe_of(places[:, 1:]).to_3d(axes="yz")
    probe.set_device_channel_indices(np.arange(4))
    recording = si.NumpyRecording([simulate(2).traces], RATE)
    recording.set_probe(probe)
    assert_array_equal(fdem.detect_spikes(recording).parameters["channel_positions"], places)


def test_nwb_written_by_pynwb(truth, tmp_path):
    file = pynwb.NWBFile("test", "1", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("shank", "", "cortex", file.create_device("probe"))
    for x, y in truth.positions:
        file.add_electrode(group=group, location="cortex", rel_x=x, rel_y=y)
    region = file.create_electrode_table_region(list(range(8)), "all")
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="raw", data=truth.traces, electrodes=region, rate=30_000.0
        )
    )
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(file)
    recording = fdem.open_recording(tmp_path / "a.nwb")
    assert_array_equal(recording.read(), truth.traces)
    assert_array_equal(recording.channel_positions, truth.positions)
    assert len(fdem.sort_spikes(recording).units) == 4


def test_spikeglx_has_its_geometry_and_no_sync_channel(tmp_path):
    traces = np.random.default_rng(0).integers(-99, 99, (3000, 385), np.int16)
    path = tmp_path / "run_g0_t0.imec0.ap.bin"
    traces.tofile(path)
    meta = {
        "typeThis": "imec", "fileName": f"D:/{path.name}", "fileSizeBytes": traces.nbytes,
        "firstSample": 0, "nSavedChans": 385, "imSampRate": 30_000, "imAiRangeMax": 0.6,
        "imMaxInt": 512, "imDatPrb_type": 0, "imDatPrb_pn": "PRB_1_4_0480_1", "imDatPrb_sn": 1,
        "snsApLfSy": "384,0,1", "acqApLfSy": "384,384,1", "snsSaveChanSubset": "0:383,768",
        "~imroTbl": "(0,384)" + "".join(f"({c} 0 0 500 250 1)" for c in range(384)),
        "~snsChanMap": "(384,384,1)" + "".join(f"(AP{c};{c}:{c})" for c in range(384))
        + "(SY0;768:768)",
    }  # fmt: skip
    path.with_suffix(".meta").write_text("".join(f"{k}={v}\n" for k, v in meta.items()))
    for source in (path, tmp_path):
        recording = fdem.open_recording(source)
        assert_array_equal(recording.read(), traces[:, :384])
        assert np.ptp(recording.channel_positions[:, 1]) == 3820


def test_open_ephys_binary(truth, tmp_path):
    folder = tmp_path / "Record Node 101" / "experiment1" / "recording1"
    stream = folder / "continuous" / "Board-100.Rhythm"
    stream.mkdir(parents=True)
    truth.traces.tofile(stream / "continuous.dat")
    np.save(stream / "sample_numbers.npy", np.arange(len(truth.traces)))
    np.save(stream / "timestamps.npy", np.arange(len(truth.traces)) / RATE)
    channels = [{"channel_name": f"CH{c + 1}", "bit_volts": 0.195, "units": "uV"} for c in range(8)]
    info = {
        "folder_name": f"{stream.name}/",
        "sample_rate": RATE,
        "num_channels": 8,
        "channels": channels,
    }
    structure = {"GUI version": "0.6.7", "continuous": [info], "events": [], "spikes": []}
    (folder / "structure.oebin").write_text(json.dumps(structure))
    for source in (tmp_path, folder, stream / "continuous.dat"):
        assert_array_equal(fdem.open_recording(source).read(), truth.traces)


def test_legacy_open_ephys(data):
    record = np.dtype([("head", "V12"), ("samples", ">i2", 1024), ("mark", "V10")])
    third = np.fromfile(data / "openephys" / "100_example-data_CH3.continuous", record, offset=1024)
    recording = fdem.open_recording(data / "openephys")
    assert (recording.n_channels, recording.sampling_rate) == (16, 40_000)
    assert_array_equal(recording.read()[:, 2], third["samples"].ravel())
    assert len(fdem.sort_spikes(recording).units) > 10


@pytest.mark.parametrize(
    ("name", "format_name"), [("a.rhd", "intan"), ("a.ns5", "blackrock"), ("a.ncs", "neuralynx")]
)
def test_other_formats_reach_their_reader(tmp_path, name, format_name):
    (tmp_path / name).write_bytes(b"cut short")
    with pytest.raises(ValueError, match=f"could not be read as {format_name}"):
        fdem.open_recording(tmp_path / name)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "spikeinterface.core", None)
    (tmp_path / "a.rhd").touch()
    with pytest.raises(ImportError, match=r"pip install '\.\[ephys\]'"):
        fdem.open_recording(tmp_path / "a.rhd")


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n20,0\n0,25.5\n",
        "\ufeffX (µm);Y (µm)\r\n0;0\r\n20;0\r\n0;25,5\r\n",
        "Probe 7\n\nchannel\ty\tx\n3\t25.5\t0\n1\t0\t0\n2\t0\t20\n",
    ],
)
def test_positions_from_a_table(tmp_path, text):
    (tmp_path / "p.csv").write_bytes(text.encode())
    assert_array_equal(read_probe(tmp_path / "p.csv", 3)[0], [[0, 0], [20, 0], [0, 25.5]])


def test_a_probe_file_is_wired_and_leaves_out_what_it_lacks(truth, tmp_path):
    wiring = [8, 0, 7, 1, 6, 2, 5, 3]
    probeinterface.write_probeinterface(tmp_path / "p.json", probe_of(truth.positions, wiring))
    assert_array_equal(read_probe(tmp_path / "p.json", 9)[0][wiring], truth.positions)
    traces = np.random.default_rng(0).normal(0, 10, (len(truth.traces), 9))
    traces[:, wiring] = truth.traces
    with pytest.warns(UserWarning, match="channel 4 .not on the probe"):
        assert len(fdem.sort_spikes(traces, RATE, tmp_path / "p.json").units) == 4
    with pytest.raises(ValueError, match="does not fit a recording of 8"):
        read_probe(tmp_path / "p.json", 8)
