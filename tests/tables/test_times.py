"""Times as devices and people write them, and tables with more above them than a header."""

import gzip

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from table_files import ACROSS, DOWN, LAYOUTS, NAMES, VALUES, as_text, assert_clean

import fdem
from fdem._command.main import main
from fdem._labelled import as_labelled
from fdem._states.label_sources import read_labels
from fdem._states.plot import TimeAxis
from fdem._states.sources import as_signals

N = 3000
SIGNAL = np.random.default_rng(0).normal(size=(N, 3)).round(4)
ROWS = np.arange(N)


@pytest.fixture
def save(tmp_path):
    def save(table, name="t.csv", **style):
        content = table if isinstance(table, str) else table.to_csv(**{"index": False} | style)
        packed = gzip.compress(content.encode()) if name.endswith(".gz") else content.encode()
        (tmp_path / name).write_bytes(packed)
        return tmp_path / name

    return save


def table(**columns):
    n_rows = len(next(iter(columns.values())))
    return pd.DataFrame(columns).join(pd.DataFrame(SIGNAL[:n_rows], columns=[*"abc"]))


def assert_recording(recording, rate, starts=(0,), rel=1e-3):
    assert recording.channel_names == ("a", "b", "c")
    assert_array_equal(recording.read(), SIGNAL[: recording.n_samples])
    assert recording.sampling_rate == pytest.approx(rate, rel=rel)
    assert recording.segment_starts.tolist() == list(starts)


def dates_of(recording):
    seconds = recording._clock.to_local(recording._clock.seconds_at(np.arange(recording.n_samples)))
    return pd.Timestamp(recording._clock.date) + pd.to_timedelta(seconds.round(3), unit="s")


@pytest.mark.parametrize(
    ("zone", "start", "step"),
    [
        ("Europe/Berlin", "2023-10-20", "60min"),
        ("Europe/London", "2023-03-20", "15min"),
        ("America/New_York", "2023-11-01", "10min"),
        ("Australia/Sydney", "2023-03-01", "120min"),
    ],
)
@pytest.mark.parametrize("style", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M"])
def test_local_times_across_a_change_of_summer_time(save, zone, start, step, style):
    local = pd.date_range(start, periods=N, freq=step, tz=zone)
    wide = table(time=local.strftime(style))
    for layout in (wide, wide[::-1], wide.melt("time")):
        frame = fdem.read_table(save(layout))
        assert_array_equal(frame, SIGNAL)
        assert (frame.index == local.tz_localize(None)).all()
    for layout in (frame, save(wide.melt("time"), "long.csv"), save(wide)):
        recording = as_signals(layout, None)
        assert_recording(recording, 1 / pd.Timedelta(step).seconds, rel=1e-12)
        assert (dates_of(recording) == local.tz_localize(None)).all()


def test_states_and_labels_keep_local_time_after_the_clocks_change(save, tmp_path):
    local = pd.date_range("2023-10-20", periods=N, freq="10min", tz="CET").tz_localize(None)
    frame = table(time=local)
    frame.loc[2000:, [*"abc"]] *= 10
    states = fdem.find_states(save(frame))
    states.save(tmp_path / "states")
    for result in (states, fdem.load(tmp_path / "states")):
        assert list(result.to_frame()["start_date"]) == list(local[result.starts])
    assert states.starts[-1] > 1900
    labels = pd.DataFrame({"start": local[[0, 2000]], "stop": local[[1000, 2900]], "name": [*"xy"]})
    placed = read_labels(save(labels, "labels.csv"), as_signals(frame, None))
    assert (placed.starts.tolist(), placed.stops.tolist()) == ([0, 2000], [1000, 2900])


def test_a_file_with_offsets_is_in_utc_as_its_frame_is(save):
    frame = table(time=pd.date_range("2023-10-20", periods=400, freq="h", tz="CET"))
    for source in (frame, save(frame)):
        assert (fdem.read_table(source).index == frame["time"]).all()
        assert (dates_of(as_signals(source, None)) == frame["time"]).all()


@pytest.mark.parametrize("heading", ["time", "Timestamp", "date"])
@pytest.mark.parametrize("step", ["1min", "30min", "1h"])
def test_the_serial_dates_of_a_spreadsheet(save, heading, step):
    dates = pd.date_range("2024-04-01", periods=N, freq=step)
    serials = (dates - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    path = save(table(**{heading: serials.round(9)}))
    assert (fdem.read_table(path).index == dates).all()
    assert (dates_of(as_signals(path, None)) == dates).all()


def test_seconds_since_midnight_are_not_serial_dates(save):
    for rate in (10, 128, 250):
        assert_recording(as_signals(save(table(time=45_000 + ROWS / rate)), None), rate)
    path = save(table(time=45_000 + ROWS))
    with pytest.raises(ValueError, match="may be seconds, or a spreadsheet's dates; head the"):
        as_signals(path, None)
    assert_recording(as_signals(path, 1), 1)
    assert_recording(as_signals(save(table(**{"time (s)": 45_000 + ROWS})), None), 1)


@pytest.mark.parametrize("n_days", [28, 300])
def test_days_without_a_year_are_not_months(save, n_days):
    days = pd.date_range("2000", periods=n_days)
    assert (fdem.read_table(save(table(day=days.strftime("%m/%d")))).index == days).all()


def test_durations_that_are_written_as_text(save):
    frame = table(time=pd.to_timedelta(4 * ROWS, unit="ms"))
    assert_recording(as_signals(save(frame), None), 250)
    assert (fdem.read_table(save(frame)).index == frame["time"]).all()


@pytest.mark.parametrize("form", ["down", "across", "long"])
def test_years_are_dates_in_every_layout(save, form):
    years = np.delete(np.arange(1900, 2000), range(2, 60, 3))  # too uneven to pass for a count
    down = table(year=years)
    across = down.set_index("year").T.rename_axis("name").reset_index()
    forms = {"down": down, "across": across, "long": down.melt("year").iloc[:, [1, 0, 2]]}
    recording = as_signals(save(forms[form]), None)
    assert recording.channel_names == ("a", "b", "c")
    assert dates_of(recording).year.tolist() == years.tolist()


def test_every_measure_of_a_place_is_a_channel(save):
    rows = pd.DataFrame(SIGNAL[:, 0].reshape(15, 200), columns=range(1800, 2000))
    rows.insert(0, "code", np.tile([1, 2, 3], 5))
    rows.insert(0, "name", np.repeat(NAMES, 3))
    recording = as_signals(save(rows), None)
    assert recording.channel_names[:2] == (f"{NAMES[0]} 1", f"{NAMES[0]} 2")
    assert_array_equal(recording.read().T.ravel(), SIGNAL[:, 0])


def test_a_class_before_each_row_is_no_channel(save):
    rows = np.column_stack([np.arange(20) % 2, SIGNAL[:2000, 0].reshape(20, 100)])
    assert_array_equal(as_signals(save(pd.DataFrame(rows), header=False), 1).read(), rows[:, 1:].T)


def test_a_first_row_that_falls_in_order_is_not_the_header(save):
    frame = table(x=SIGNAL[::-1, 0][:50])
    for first in ([-39, 136, 1, -122], [1, 2, 3, 4]):
        frame.iloc[0] = first
        assert fdem.read_table(save(frame)).to_dict("list") == frame.to_dict("list")


def test_a_mark_of_a_gap_is_one_in_a_series_too():
    series = pd.Series(SIGNAL[:, 0], pd.date_range("2020", periods=N)).mask(ROWS == 5, -999)
    with pytest.warns(fdem.FdemWarning, match="-999 is read as a gap"):
        assert np.flatnonzero(np.isnan(as_labelled(series).values)).tolist() == [5]
    assert series.iloc[5] == -999


def test_an_hour_that_repeats_on_another_night_is_refused(save):
    times = pd.date_range("2023-06-06", periods=100, freq="h")
    with pytest.raises(ValueError, match="comes twice"):
        fdem.read_table(save(table(time=times.insert(27, times[26]))))


def stamps(kind):
    """Return the stamps of a device at 250 Hz."""
    rng = np.random.default_rng(1)
    return {
        "packets of 120": (ROWS // 120 * 120 + ROWS % 120 / 20) / 250,
        "packets of 12, late": (ROWS // 12 * 12 + ROWS % 12 / 20 + rng.random(N)[ROWS // 12]) / 250,
        "one stamp a packet": ROWS // 10 / 25,
        "whole seconds": ROWS // 250 * 1.0,
        "jitter": (ROWS + rng.normal(0, 1, N)) / 250,
        "stalls": np.maximum(ROWS, ROWS // 200 * 200 + 15) / 250 + ROWS * 1e-9,
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "packets of 120",
        "packets of 12, late",
        "one stamp a packet",
        "whole seconds",
        "jitter",
        "stalls",
    ],
)
@pytest.mark.parametrize("form", ["unix", "last", "dates"])
def test_stamps_that_jitter_or_come_in_packets(save, kind, form):
    seconds = 1.7e9 + stamps(kind)
    frame = table(
        timestamp=pd.to_datetime(seconds, unit="s").round("us") if form == "dates" else seconds
    )
    path = save(frame[[*"abc", "timestamp"]] if form == "last" else frame)
    assert_recording(as_signals(path, None), 250, rel=6e-3)
    assert_array_equal(fdem.read_table(path), SIGNAL)


@pytest.mark.parametrize("kind", ["packets of 120", "one stamp a packet", "jitter"])
def test_a_pause_among_such_stamps_starts_a_segment(save, kind):
    path = save(table(time=stamps(kind) + 60 * (ROWS >= 1200)))
    assert_recording(as_signals(path, None), 250, [0, 1200], rel=6e-3)


def test_trials_with_rests_between_them_are_not_packets(save):
    path = save(table(time=ROWS // 250 * 10 + ROWS % 250 / 250))
    assert_recording(as_signals(path, None), 250, range(0, N, 250))


@pytest.mark.parametrize(
    "columns",
    [
        {"Sample Index": ROWS % 256},
        {"n": ROWS % 256},
        {"Line": ROWS + 1},
        {"ms": 4 * ROWS % 4096},
    ],
)
def test_a_counter_beside_the_real_times(save, columns):
    path = save(table(**columns).assign(Timestamp=1_700_000_000_000 + 4 * ROWS))
    assert_recording(as_signals(path, None), 250, rel=1e-9)
    if "ms" not in columns:
        assert_array_equal(fdem.read_table(path), SIGNAL)


@pytest.mark.parametrize(
    "times",
    [ROWS % 900, np.zeros(N), ROWS[::-1], np.random.default_rng(0).exponential(size=N).cumsum()],
)
def test_a_given_rate_overrules_any_times(save, times):
    assert_recording(as_signals(save(table(time=times)), 100), 100)


@pytest.mark.parametrize(
    ("dates", "step"),
    [
        (pd.date_range("2012-08-29", periods=N), 86_400),
        (pd.date_range("2012-08-29", periods=N).delete([7, 100, 2000]), 86_400),
        (pd.bdate_range("2012-08-29", periods=N), 86_400),
        (pd.date_range("1900", periods=1201, freq="MS"), 36_524 * 86_400 / 1200),
        (pd.date_range("2012-06-01", periods=N, freq="h").delete(50), 3600),
    ],
    ids=["days", "missing days", "business days", "months", "a missing hour"],
)
def test_every_row_keeps_its_date(save, dates, step):
    recording = as_signals(save(table(date=dates), "t.csv.gz"), None)
    assert_recording(recording, 1 / step, rel=1e-12)
    assert (dates_of(recording) == dates).all()


def test_midnights_with_an_offset_stay_on_their_days(save):
    days = pd.bdate_range("2023-01-02", periods=400, tz="Europe/Berlin")
    for source in (table(Date=days), save(table(Date=days))):
        assert (fdem.read_table(source).index == days.tz_localize(None)).all()


@pytest.mark.parametrize(
    ("style", "step"),
    [
        ("%b-%y", "MS"),
        ("%m/%y", "MS"),
        ("%d.%m.%y", "D"),
        ("%m/%d/%Y %I:%M %p", "h"),
        ("%Y%m%d", "D"),
        ("%d %B %Y", "7D"),
        ("%G-W%V", "7D"),
        ("%a %b %d %H:%M:%S UTC %Y", "min"),
        ("%Y-%m-%dT%H:%M:%S.%fZ", "10ms"),
    ],
)
def test_styles_of_dates(save, style, step):
    dates = pd.date_range("1999-02-01", periods=200, freq=step, tz="UTC" if "Z" in style else None)
    path = save(table(when=dates.strftime(style)))
    assert (fdem.read_table(path).index == dates).all()
    assert (dates_of(as_signals(path, None)) == dates).all()


@pytest.mark.parametrize("times", [pd.date_range("2015", periods=N, freq="min"), ROWS * 60.0])
@pytest.mark.parametrize("separator", [",", " "])
def test_row_names_as_r_writes_them(save, times, separator):
    frame = table(time=times).set_axis((ROWS + 1).astype(str))
    path = save(frame, index=True, index_label=False, sep=separator, quoting=2)
    assert_recording(as_signals(path, None), 1 / 60)
    assert list(fdem.read_table(path)) == [*"abc"]


@pytest.mark.parametrize(
    "summary",
    [
        "Rate,50\nSamples,3000\n\n",
        "statistic,a,b,c\nmean,0.1,0.2,0.3\nsd,1.1,1.2,1.3\n",
        "Summary\nkind,n,start,end,low,high\n" + "rest,1,2.5,3.5,4.5,5.5\n" * 80 + "\nData\n",
    ],
)
def test_a_summary_above_the_data(save, summary):
    path = save(summary + table(time=ROWS / 50).to_csv(index=False))
    assert_recording(as_signals(path, None), 50)
    assert_array_equal(fdem.read_table(path), SIGNAL)


@pytest.mark.parametrize("by", ["id", "time"])
@pytest.mark.parametrize("as_dates", [False, True])
@pytest.mark.parametrize("lags", [[0, 611, 1405], [0, 600, 1200], [0, 0, 7]])
def test_sensors_that_each_have_their_own_clock(save, by, as_dates, lags):
    jitter = np.random.default_rng(0).integers(0, 20, (3, 200))
    seconds = (np.c_[lags] + ROWS[:200] * np.c_[[1800, 1805, 1797]] + jitter).ravel()
    times = pd.Timestamp("2023-06-01") + pd.to_timedelta(seconds, unit="s") if as_dates else seconds
    rows = pd.DataFrame(
        {"id": np.repeat([*"abc"], 200), "time": times, "v": SIGNAL[:200].T.ravel()}
    )
    path = save(rows.drop(250).sort_values(by, kind="stable"))
    expected = SIGNAL[:200].copy()
    expected[50, 1] = np.nan
    assert_array_equal(fdem.read_table(path)[[*"abc"]], expected)
    assert as_signals(path, None).sampling_rate == pytest.approx(1 / 1800, rel=0.01)


def test_a_column_of_weekdays_does_not_make_a_table_long(save):
    days = pd.date_range("2020", periods=200)
    assert_array_equal(
        fdem.read_table(save(table(date=days, weekday=days.day_name()))), SIGNAL[:200]
    )


@LAYOUTS
@pytest.mark.parametrize("mark", [-999, -9999, -99.9, 999_999])
def test_a_common_mark_far_outside_the_data_is_a_gap(read, rows, mark):
    marked = [[mark if cell == VALUES[2, 5] else cell for cell in row] for row in rows]
    with pytest.warns(fdem.FdemWarning, match=f"{mark} is read as a gap"):
        assert np.argwhere(np.isnan(read(marked).values)).tolist() == [[2, 5]]
    assert read(marked, missing=["NA"]).values[2, 5] == mark


def test_such_a_number_amid_the_data_is_a_value(save):
    frame = table(time=ROWS[:100]).assign(
        a=lambda t: t.a * 900, b=np.tile([299, 399, 499, 999], 25)
    )
    frame.loc[5, "a"] = -999
    assert_allclose(fdem.read_table(save(frame)), frame[[*"abc"]])


def test_interruptions_in_the_middle_of_a_long_file(save):
    header, *lines = table(time=ROWS / 50).to_csv(index=False).splitlines()
    lines[1500] += ",,"
    lines[1400:1400] = ["# restarted", header, ",,,", ""]
    assert_recording(as_signals(save("\n".join([header, *lines])), None), 50)


def test_a_long_file_with_decimal_commas_and_gaps(save):
    frame = table(time=ROWS / 50).assign(b=lambda t: t.b.mask(ROWS == 1700))
    path = save(frame, sep=";", decimal=",", na_rep="n.a.")
    assert_array_equal(fdem.read_table(path), frame[[*"abc"]])


def test_a_name_that_looks_like_a_gap_is_kept(read):
    rows = [[{"Oslo": "NA", VALUES[0, 3]: "NA"}.get(cell, cell) for cell in row] for row in ACROSS]
    assert read(rows).names == [*NAMES[:4], "NA"]


def test_a_summary_above_a_small_table(read):
    assert_clean(read(as_text([["statistic", *NAMES], ["mean", *VALUES.mean(axis=1)], [], *DOWN])))


@pytest.mark.filterwarnings("ignore::fdem.FdemWarning")
@pytest.mark.parametrize(
    ("file", "rate", "first_channel", "n_samples"),
    [
        ("actiwatch.csv", 1 / 30, "Activity", 20_160),
        ("muse_ssvep.csv", 256, "TP9", 30_732),
        ("occupancy.csv", 1 / 60, "Temperature", 8143),
        ("chicago_stations.csv", 1 / 86_400, "Austin", 1461),
    ],
)
def test_exports_from_the_field(data, file, rate, first_channel, n_samples):
    recording = as_signals(data / "field" / file, None)
    assert recording.sampling_rate == pytest.approx(rate, rel=1e-4)
    assert (recording.channel_names[0], recording.n_samples) == (first_channel, n_samples)
    assert len(recording.segment_starts) == 1


def test_states_take_a_year_and_a_quarter_from_any_columns(save):
    frame = table(year=1950 + ROWS[:200] // 4, Period=[f"Q0{1 + row % 4}" for row in ROWS[:200]])
    recording = as_signals(save(frame[[*"abc", "year", "Period"]]), None)
    assert (dates_of(recording) == pd.date_range("1950", periods=200, freq="QS")).all()


@pytest.mark.parametrize(("step", "n_rows"), [(10, 30), (10, 400), (60, 100)])
def test_times_of_day_written_as_numbers_after_row_numbers(save, step, n_rows):
    times = pd.date_range("2024-01-01 08:40", periods=n_rows, freq=f"{step}min")
    path = save(table(rownames=ROWS[:n_rows] + 1, time=100 * times.hour + times.minute))
    assert_recording(as_signals(path, None), 1 / (60 * step), rel=1e-9)


@pytest.mark.parametrize("step", [1, 10, 100])
def test_plain_seconds_are_no_times_of_day(save, step):
    assert_recording(as_signals(save(table(time=step * ROWS[:24])), None), 1 / step)


def test_dates_beat_spans_of_days_that_look_like_dates(save):
    months = pd.date_range("1980-01-01", periods=120, freq="MS")
    days = [f"{name} {k % 19 + 1}-{k % 19 + 10}" for k, name in enumerate(months.month_name())]
    path = save(table(rownames=ROWS[:120] + 1, poll_date=days, date=months))
    assert (dates_of(as_signals(path, None)) == months).all()


def shops_and_total(factor=1):
    shops = pd.DataFrame(10 + SIGNAL[:40], pd.RangeIndex(1981, 2021, name="year"), [*"abc"])
    return shops.assign(Total=factor * shops.sum(axis=1).round(1))


@pytest.mark.parametrize("layout", ["rows", "long", "columns"])
def test_a_total_is_no_series(save, layout):
    wide = shops_and_total()
    layouts = {"rows": wide.T, "long": wide.melt(ignore_index=False), "columns": wide}
    path = save(layouts[layout], index=True)
    with pytest.warns(fdem.FdemWarning, match="Total is the sum of the other series"):
        assert_allclose(fdem.read_table(path, growth=True), np.log(wide[[*"abc"]]).diff()[1:])
    assert_allclose(fdem.read_table(path, baseline="Total")["a"], wide["a"] - wide["Total"])
    assert as_signals(path, None)._origin.unused == {3: "the sum of the other channels"}


def test_states_leave_out_a_total_unless_it_is_picked(save):
    parts = table(time=ROWS / 100)
    parts.iloc[1000:2000, 1:] *= 3
    path = save(parts.assign(Total=parts.iloc[:, 1:].sum(axis=1)))
    with pytest.warns(fdem.FdemWarning, match=r"channel Total \(the sum of the other channels"):
        states = fdem.find_states(path, n_states=2, window_s=1)
    expected = fdem.find_states(parts, n_states=2, window_s=1)
    assert_array_equal(states.probabilities, expected.probabilities)
    picked = fdem.find_states(path, n_states=2, window_s=1, channels=["Total"])
    assert picked.apply(path).labels.tolist() == [0, 1, 0]


def test_states_keep_the_warnings_from_reading_a_table(save, tmp_path):
    path = save(table(time=ROWS / 100).assign(remark="fine"))
    with pytest.warns(fdem.FdemWarning, match="text in column remark") as raised:
        fdem.find_states(path, n_states=1, window_s=1).save(tmp_path / "states")
    assert len(raised) == 1
    states = fdem.load(tmp_path / "states")
    with pytest.warns(fdem.FdemWarning, match="text in column remark"):
        again = states.apply(path)
    expected = ("In the recording: the text in column remark is left out.",)
    assert states.notes == again.notes == expected


def test_a_series_that_is_only_named_total_is_kept(save):
    path = save(shops_and_total(factor=0.5).T, index=True)
    with pytest.warns(fdem.FdemWarning, match="Total is read as a series"):
        assert list(fdem.read_table(path)) == ["a", "b", "c", "Total"]
    assert not as_signals(path, None)._origin.unused


def test_dates_that_may_be_months_or_days_are_refused(save):
    months = pd.date_range("2024", periods=12, freq="MS")
    path = save(table(date=months.strftime("%d/%m/%Y")))
    for read in (fdem.read_table, lambda path: as_signals(path, None)):
        with pytest.raises(ValueError, match="01/02/2024 may be 2024-01-02 or 2024-02-01"):
            read(path)
    assert as_signals(path, 12).sampling_rate == 12
    assert (fdem.read_table(save(table(date=months.strftime("%d.%m.%Y")))).index == months).all()


def test_a_bound_that_may_be_two_dates_is_refused(save):
    hours = pd.date_range("2024", periods=1000, freq="h")
    path = save(table(date=hours.strftime("%d/%m/%Y %H:%M")))
    with pytest.raises(ValueError, match="give first with the year first"):
        fdem.read_table(path, first="01/02/2024")
    assert fdem.read_table(path, first="30/01/2024").index[0] == pd.Timestamp("2024-01-30")


def test_the_stops_of_labels_settle_the_order_of_day_and_month_in_their_starts(save):
    recording = as_signals(table(date=pd.date_range("2024", periods=N, freq="h")), None)
    rows = "start,stop,name\n01/02/2024,{}/02/2024,a\n01/03/2024,05/03/2024,b\n"
    labels = read_labels(save(rows.format(20)), recording, None)
    assert labels.at(24 * np.array([10, 35, 62])).tolist() == [-1, 0, 1]
    with pytest.raises(ValueError, match="may be"):
        read_labels(save("start,stop,name\n01/02/2024,01/03/2024,a\n"), recording, None)


def test_no_result_states_a_day_that_may_be_another(save, read):
    minutes = pd.date_range("2024-02-01", periods=400, freq="min")
    path = save(table(date=minutes.strftime("%d/%m/%Y %H:%M")))
    doubt = "may be 2024-01-02 or 2024-02-01.* date_order='day-first' or date_order='month-first'"
    with pytest.raises(ValueError, match=doubt):
        fdem.read_table(path)
    with pytest.warns(fdem.FdemWarning, match=f"no dates, since .*{doubt}"):
        recording = as_signals(path, None)
    assert_recording(recording, 1 / 60)
    assert recording._clock.date is None
    labels = read_labels([("01/02/2024 01:00", "01/02/2024 02:00", "a")], recording)
    assert labels.at(np.array([59, 60, 119, 120])).tolist() == [-1, 0, 0, -1]
    assert read(path.read_text()).sampling_rate == 1 / 60  # clusters do not depend on the day
    with pytest.raises(ValueError, match="--date-order"):
        read(path.read_text(), first="2024-02-01 01:00")


@pytest.mark.parametrize(("order", "day"), [("day-first", "%d/%m/%Y"), ("month-first", "%m.%d.%Y")])
@pytest.mark.parametrize("form", ["down", "apart", "across", "long"])
def test_the_order_of_day_and_month_can_be_given(save, order, day, form):
    hours = pd.date_range("2024-02-01", periods=24, freq="h")
    down = table(date=hours.strftime(f"{day} %H:%M"))
    forms = {
        "down": down,
        "apart": table(date=hours.strftime(day), time=hours.strftime("%H:%M")),
        "across": down.set_index("date").T.rename_axis("name").reset_index(),
        "long": down.melt("date"),
    }
    first = hours[2].strftime(f"{day} %H:30")
    frame = fdem.read_table(save(forms[form]), date_order=order, first=first)
    assert frame.index.tolist() == hours[3:].tolist()


def test_the_command_takes_the_order_of_day_and_month(save, tmp_path):
    minutes = pd.date_range("2024-02-01", periods=400, freq="min")
    path = save(table(date=minutes.strftime("%d/%m/%Y %H:%M")))
    out = tmp_path / "out"
    main(["states", str(path), "--date-order", "day-first", "--no-report", "--out", str(out)])
    assert pd.read_csv(out / "states.csv")["clock"][0] == "2024-02-01T00:00:00.000"


def test_labels_of_one_day_take_the_order_that_fits_the_recording():
    recording = as_signals(table(date=pd.date_range("2024-02-01", periods=400, freq="min")), None)
    for day in ("01/02/2024", "02/01/2024"):
        labels = read_labels([(f"{day} 01:00", f"{day} 02:00", "a")], recording)
        assert labels.at(np.array([59, 60, 119, 120])).tolist() == [-1, 0, 0, -1]
    with pytest.raises(ValueError, match="may be 2024-03-04 or 2024-04-03"):
        read_labels([("03/04/2024 01:00", "03/04/2024 02:00", "a")], recording)


@pytest.mark.parametrize("style", ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%y"])
def test_a_day_over_twelve_settles_the_order_of_irregular_dates(save, style):
    for seed in range(8):
        days = np.random.default_rng(seed).integers(1, 60, 30).cumsum()
        dates = pd.Timestamp("2020") + pd.to_timedelta(days, "D")
        assert (fdem.read_table(save(table(date=dates.strftime(style)))).index == dates).all()


@pytest.mark.parametrize("step", ["D", "MS", "10min"])
def test_times_without_a_row_are_gaps(read, step):
    whole = table(date=pd.date_range("1990", periods=200, freq=step)).set_index("date")
    is_kept = ~np.isin(ROWS[:200], [5, 6, 7, 50, 120])
    frame = whole[is_kept]
    expected = np.where(is_kept, whole.T, np.nan)
    series = read(frame.to_csv())
    assert_array_equal(series.values, expected)
    assert series.sampling_rate == read(whole.to_csv()).sampling_rate
    assert_array_equal(fdem.read_table(frame, difference=True).T, np.diff(expected)[:, is_kept[1:]])
    spectra = fdem.SpectralMixture(1).fit(expected).spectra_
    assert_allclose(fdem.SpectralMixture(1).fit(frame).spectra_, spectra)
    array = pytest.importorskip("xarray").DataArray(frame)
    assert_allclose(fdem.SpectralMixture(1).fit(array).spectra_, spectra)


def test_irregular_times_give_periods_in_rows(read):
    with pytest.warns(fdem.FdemWarning, match="uneven"):
        series = read(table(time=[0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24]).to_csv(index=False))
    assert (series.time_unit, series.sampling_rate) == ("row", 1)


def test_times_of_day_written_as_numbers_are_clustered_in_their_order(read):
    times = pd.date_range("2024-01-01 20:00", periods=60, freq="10min")
    series = read(table(time=100 * times.hour + times.minute).to_csv(index=False))
    assert_array_equal(series.values, SIGNAL[:60].T)
    assert (series.time_unit, series.sampling_rate) == ("hour", 6)


@pytest.mark.parametrize(("start", "hours_ahead"), [("2023-10-20", -1), ("2023-03-17", 1)])
def test_the_axis_of_a_plot_follows_the_change_of_summer_time(start, hours_ahead):
    local = pd.date_range(start, periods=N, freq="10min", tz="CET").tz_localize(None)
    time = TimeAxis(as_signals(table(time=local), None)._clock)
    axes = Figure().subplots()
    time.decorate(axes)
    assert local[-1] - local[0] == pd.Timedelta(minutes=10 * (N - 1), hours=hours_ahead)
    for day in (local[0] + pd.Timedelta(days=2), local[0] + pd.Timedelta(days=15)):
        noon = np.flatnonzero(local == day + pd.Timedelta(hours=12))[0]
        axes.set_xlim(*time.positions([noon - 20, noon + 20]))
        ticks = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}
        assert ticks["12:00"] == pytest.approx(time.positions(noon), abs=1e-6)
