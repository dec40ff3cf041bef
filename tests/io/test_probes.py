"""Probe files, and positions from other programs."""

import json

import numpy as np
import probeinterface
import pytest
import spikeinterface.core as si
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from vendor_files import probe_of

import fdem
from fdem._io.probes import read_probe
from fdem._simulation import simulate

RATE = 30_000
PLACES = np.array([[0, 0], [0, 20], [250, 0], [250, 20.0]])


def test_a_probe_in_three_dimensions_keeps_its_depth():
    places = np.column_stack([np.zeros((4, 2)), 30.0 * np.arange(4)])
    probe = probe_of(places[:, 1:]).to_3d(axes="yz")
    probe.set_device_channel_indices(np.arange(4))
    recording = si.NumpyRecording([simulate(2).traces], RATE)
    recording.set_probe(probe)
    assert_array_equal(fdem.detect_spikes(recording).parameters["channel_positions"], places)


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n20,0\n0,25.5\n",
        "\ufeffX (µm);Y (µm)\r\n0;0\r\n20;0\r\n0;25,5\r\n",
        "Probe 7\n\nchannel\ty\tx\n3\t25.5\t0\n1\t0\t0\n2\t0\t20\n",
        "x (mm),y (mm)\n0,0\n0.02,0\n0,0.0255\n",
        "x_m,y_m\n0,0\n2e-5,0\n0,2.55e-5\n",
        "x,y\nmm,mm\n0,0\n0.02,0\n0,0.0255\n",
    ],
)
def test_positions_from_a_table(tmp_path, text):
    (tmp_path / "p.csv").write_bytes(text.encode())
    assert_allclose(read_probe(tmp_path / "p.csv", 3)[0], [[0, 0], [20, 0], [0, 25.5]])


def test_a_probe_file_is_wired_and_leaves_out_what_it_lacks(tmp_path):
    truth, wiring = simulate(8, 8, 4), [8, 0, 7, 1, 6, 2, 5, 3]
    probeinterface.write_probeinterface(tmp_path / "p.json", probe_of(truth.positions, wiring))
    assert_array_equal(read_probe(tmp_path / "p.json", 9)[0][wiring], truth.positions)
    traces = np.random.default_rng(0).normal(0, 10, (len(truth.traces), 9))
    traces[:, wiring] = truth.traces
    with pytest.warns(UserWarning, match="channel 4 .not on the probe"):
        assert len(fdem.sort_spikes(traces, RATE, tmp_path / "p.json").units) == 4
    with pytest.raises(ValueError, match="does not fit a recording of 8"):
        read_probe(tmp_path / "p.json", 8)


def test_shanks_and_millimetres_of_probeinterface(tmp_path):
    probe = probeinterface.Probe(ndim=2, si_units="mm")
    probe.set_contacts(PLACES / 1000, shape_params={"radius": 0.005}, shank_ids=list("aabb"))
    probe.set_device_channel_indices(np.arange(4))
    probeinterface.write_probeinterface(tmp_path / "p.json", probe)
    positions, groups = read_probe(tmp_path / "p.json", 4)
    assert_allclose(positions, PLACES)
    assert groups.tolist() == [0, 0, 1, 1]
    recording = si.NumpyRecording([simulate(1).traces], RATE)
    recording.set_probe(probe)
    assert_allclose(fdem.detect_spikes(recording).parameters["channel_positions"], PLACES)


@pytest.mark.parametrize(("unit", "size"), [("millimetres", 1e3), ("metres", 1e6)])
def test_positions_that_cannot_be_micrometres_are_converted(unit, size):
    with pytest.warns(UserWarning, match=f"taking their positions for {unit}"):
        spikes = fdem.detect_spikes(simulate(1).traces, RATE, PLACES / size)
    assert_allclose(spikes.parameters["channel_positions"], PLACES)


def test_kilosorts_maps(tmp_path):
    wiring, (x, y), shanks = np.array([3, 0, 4, 1]), PLACES.T, [1, 1, 2, 2]
    table = {"chanMap": wiring + 1.0, "xcoords": x, "ycoords": y, "kcoords": shanks}
    savemat(tmp_path / "a.mat", table | {"connected": [True, True, False, True]})
    positions, groups = read_probe(tmp_path / "a.mat", 5)
    assert_array_equal(positions[[3, 0, 1]], PLACES[[0, 1, 3]])
    assert np.isnan(positions[[2, 4]]).all() and groups[[3, 0, 1]].tolist() == [0, 0, 1]
    table = {"chanMap": wiring.tolist(), "xc": list(x), "yc": list(y), "kcoords": shanks}
    (tmp_path / "a.json").write_text(json.dumps(table))
    assert_array_equal(read_probe(tmp_path / "a.json", 5)[0][wiring], PLACES)
    savemat(tmp_path / "a.mat", {"rez": 1})
    with pytest.raises(ValueError, match="has no chanMap"):
        read_probe(tmp_path / "a.mat", 5)


@pytest.mark.parametrize(
    "text",
    [
        """import numpy as np
total_nb_channels = 4
unused = open("absent").read()
channel_groups = {
    1: {"channels": range(2), "graph": [], "geometry": {0: (0, 0), 1: [-0, np.float64(20)]}},
    2: dict(channels=list(range(2, 3)) + [total_nb_channels - 1],
            geometry={2: (250, 0), 3: (250, 20)}),
}""",
        """pitch = 20
channel_groups = {
    s: {
        "channels": [2 * s + i for i in range(2)],
        "geometry": {c: (250 * s, pitch * i) for i, c in enumerate(range(2 * s, 2 * s + 2))},
    }
    for s in range(2)
}""",
    ],
)
def test_prb_files(tmp_path, text):
    (tmp_path / "a.prb").write_text(text)
    positions, groups = read_probe(tmp_path / "a.prb", 4)
    assert (positions.tolist(), groups.tolist()) == (PLACES.tolist(), [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channel_groups = open('made', 'w')", "line 1 would have to be run"),
        (
            "channel_groups = {}\nfor c in range(4): open('made', 'w')",
            "line 2 would have to be run",
        ),
        ("channel_groups = list(range(10000000000))", "more than any probe has"),
        ("channel_groups = [0 for a in range(9999) for b in range(9999)]", "more than any probe"),
        ("channel_groups = {0: {'channels': [0]}}", "has no geometry"),
        ("channel_groups = {", "save it again"),
    ],
)
def test_a_prb_file_is_never_run(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.prb").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_probe(tmp_path / "a.prb", 4)
    assert not (tmp_path / "made").exists()


def test_a_position_that_is_not_finite_is_named():
    with pytest.raises(ValueError, match="finite, and is not in row 1; give each"):
        fdem.sort_spikes(np.eye(3), 30_000, [[0, 0], [np.nan, 20], [0, 40]])
