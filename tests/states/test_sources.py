"""What find_states reads: EDF, MNE, and tables with their times."""

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rhythms import LENGTHS, ORDER, RATE, STARTS, assert_right, rhythms

import fdem
from fdem._command.main import main


@pytest.mark.parametrize("kind", ["edf", "bdf"])
def test_edf_and_bdf(tmp_path, kind):
    Signal, File = (edfio.EdfSignal, edfio.Edf) if kind == "edf" else (edfio.BdfSignal, edfio.Bdf)
    signals = [Signal(row, RATE, label="EEG", physical_dimension="mV") for row in rhythms().T]
    slow, notes = Signal(np.arange(100.0), 1, label="pulse"), [edfio.EdfAnnotation(3, 1, "lights")]
    File([signals[0], slow, signals[1]], annotations=notes).write(path := tmp_path / f"a.{kind}")
    recording = fdem.open_recording(path)
    assert_array_equal(recording.read(150, 777).T, [signal.digital[150:777] for signal in signals])
    assert_allclose(
        np.ptp(recording.read() * 1.0, axis=0) * recording.microvolts,
        1e3 * np.ptp(rhythms(), axis=0),
        rtol=1e-3,
    )
    assert fdem.open_recording(path, stream_name="1Hz").shape == (100, 1)
    with pytest.warns(UserWarning, match=r"at 100 Hz, and not pulse \(1 Hz\)"):
        assert_right(fdem.find_states(path))
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.warns(UserWarning, match="shorter than its header"):
        assert fdem.open_recording(path).n_samples == 9900


def test_an_edf_with_pauses_has_segments(tmp_path):
    edfio.Edf([edfio.EdfSignal(rhythms()[:900, 0], RATE)], annotations=[]).write(tmp_path / "a.edf")
    content = (tmp_path / "a.edf").read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in (8, 7):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 1))
    (tmp_path / "a.edf").write_bytes(content)
    with pytest.warns(UserWarning, match=r"jumps by \+1 s at sample 700"):
        recording = fdem.open_recording(tmp_path / "a.edf")
    assert (recording.segment_starts.tolist(), tuple(recording.start_times_s)) == (
        [0, 700],
        (0, 8),
    )


def test_mne_with_a_trigger_a_bad_channel_and_a_bad_stretch():
    x = np.column_stack([rhythms(n_channels=3) * 1e-5, np.arange(sum(LENGTHS)) % 7])
    raw = mne.io.RawArray(
        x.T, mne.create_info(list("abcd"), RATE, ["eeg"] * 3 + ["stim"]), verbose="error"
    )
    raw.info["bads"] = ["c"]
    raw.set_annotations(mne.Annotations([5], [2], ["BAD_blink"]))
    with pytest.warns(UserWarning) as caught:
        states = fdem.find_states(raw)
    assert_right(states, [0, -1, *ORDER], [0, 500, 700, *STARTS[1:]])
    assert "channel c, d" in str(caught[0].message)


@pytest.mark.parametrize(
    "times",
    [
        lambda n: {"time": np.arange(n) / RATE},
        lambda n: {"Time (ms)": 1.7e12 + 10 * np.arange(n)},
        lambda n: {"when": pd.date_range("2024-01-01", periods=n, freq="10ms")},
    ],
    ids=["seconds", "milliseconds", "dates"],
)
def test_a_table_with_times(tmp_path, times):
    x = rhythms([0, 2], [700, 800])
    table = pd.DataFrame(times(1500) | {"T": x[:, 0], "b": x[:, 1]}).drop(range(200, 300))
    table.loc[1000:1049, ["T", "b"]] = np.nan
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="State -1 is 0.5 s"):
        states = fdem.find_states(tmp_path / "a.csv")
    assert states.sampling_rate == pytest.approx(RATE, rel=1e-4)
    assert states.spectra.shape[1] == 2
    assert_right(states, [0, 1, -1, 1], [0, 600, 900, 950])


@pytest.mark.parametrize(
    ("heading", "first", "step", "hertz", "date"),
    [
        ("time", 0, 0.01, 100, None),
        ("time_of_day", 900, 0.5, 2, None),
        ("time (days)", 0, 0.25, 4 / 86_400, None),
        ("date", 45_352, 1 / 48, 1 / 1800, "2024-03-01"),
        ("timestamp", 1_709_251_200_000, 10, 100, "2024-03-01"),
        ("unixTime", 1_709_251_200, 0.5, 2, "2024-03-01"),
    ],
)
def test_times_in_any_unit_with_jitter(tmp_path, heading, first, step, hertz, date):
    times = first + step * (np.arange(1500) + np.random.default_rng(0).uniform(0, 0.1, 1500))
    times[0] = first
    table = pd.DataFrame({heading: times, "x": rhythms([0, 2], [700, 800])[:, 0]})
    table.to_csv(tmp_path / "a.csv", index=False)
    assert main(["states", str(tmp_path / "a.csv"), "--no-report", "--out", str(tmp_path)]) == 0
    runs = pd.read_csv(tmp_path / "states.csv")
    assert_allclose(runs["start_s"] * hertz, [0, 700], atol=12)
    assert date is None or runs["clock"][0] == f"{date}T00:00:00.000"


@pytest.mark.parametrize(
    ("heading", "times", "message"),
    [
        ("time", np.repeat([0.01, 0.0108], 750).cumsum(), "changes, from 92.6 to 100 Hz"),
        ("date", np.arange(1500) / 48, "are read as seconds; write them as"),
    ],
)
def test_doubtful_times_are_named(tmp_path, heading, times, message):
    table = pd.DataFrame({heading: times, "a": rhythms([0], [1500])[:, 0]})
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match=message):
        fdem.find_states(tmp_path / "a.csv")


def test_the_command_takes_the_options_of_tables(tmp_path):
    x = rhythms([0, 2], [700, 800])
    table = pd.DataFrame({"a": x[:, 0], "elapsed": np.arange(1500) / 4, "b": x[:, 1]})
    table.loc[300:399, ["a", "b"]] = -999
    table.to_csv(tmp_path / "a.csv", sep="|", decimal=",", index=False, encoding="utf-16-le")
    flags = [
        "--time",
        "elapsed",
        "--separator",
        "|",
        "--decimal",
        ",",
        "--missing=-999",
        "--encoding",
        "utf-16-le",
    ]
    assert main(["states", str(tmp_path / "a.csv"), "--out", str(tmp_path), *flags]) == 0
    states = fdem.load(tmp_path)
    assert states.sampling_rate == 4
    assert_right(states, [0, -1, 0, 1], [0, 300, 400, 700])


@pytest.mark.parametrize("as_dates", [False, True])
def test_rows_without_a_time_are_left_out(tmp_path, as_dates):
    x, path = rhythms([0, 2], [700, 800]), tmp_path / "a.csv"
    times = pd.date_range("2024", periods=1500, freq="10ms") if as_dates else np.arange(1500) / RATE
    header, *rows = pd.DataFrame(x, times).to_csv(index_label="time", header=["a", "b"]).split("\n")
    path.write_text("\n".join([header, "-,-,-", *rows[:-1], "about noon,1e6,1e6"]))
    with pytest.warns(UserWarning, match="row 1.* of the values has no time"):
        states = fdem.find_states(path)
    assert states.sampling_rate == pytest.approx(RATE, rel=1e-4)
    assert_right(states, [0, 1], [0, 700])


def test_tables_that_do_not_say_their_rate_or_order(tmp_path):
    x, path = rhythms([0, 2], [700, 800]), tmp_path / "a.csv"
    pd.DataFrame(x, columns=["a", "b"]).to_csv(path)
    with pytest.raises(ValueError, match="give sampling_rate"):
        fdem.find_states(path)
    assert fdem.find_states(path, RATE).spectra.shape[:2] == (2, 2)
    pd.DataFrame({"time": np.arange(1500) % 900, "a": x[:, 0]}).to_csv(path, index=False)
    with pytest.raises(ValueError, match="do not rise at row 901"):
        fdem.find_states(path)
    path.write_text("time,a\n0,1.5\n")
    with pytest.raises(ValueError, match="one row of values"):
        fdem.find_states(path)
