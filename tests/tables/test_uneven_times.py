"""Times that are irregular, or whose rate changes, and files that follow one another."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fdem
from fdem._labelled import as_labelled
from fdem._states.label_sources import read_labels
from fdem._states.sources import as_signals
from fdem._tables.clocks import find_rate_change
from fdem._tables.even_times import interpolate_at
from fdem._tables.options import EvenTimes

START = pd.Timestamp("2024-03-20")
PERIODS_H = np.repeat([7, 10, 15], 8)


def uneven_steps(kind, n, seed=0):
    """Return steps of about 1."""
    rng = np.random.default_rng(seed)
    return {
        "random": rng.exponential(size=n) + 1e-3,
        "a third lost": rng.geometric(0.65, n) * 0.65,
        "slower": np.repeat([0.9, 1.1], n // 2),
        "much slower": np.repeat([0.3, 1.7], n // 2),
    }[kind]


def cycles_at(hours, seed=0):
    """Return a frame of noisy cycles with the periods `PERIODS_H`, sampled at these hours."""
    rng = np.random.default_rng(seed)
    phases = 2 * np.pi * (hours[:, None] / PERIODS_H + rng.random(len(PERIODS_H)))
    values = np.sin(phases) + 0.2 * rng.normal(size=phases.shape)
    names = [f"{k} meter" for k in range(len(PERIODS_H))]
    return pd.DataFrame(values, START + pd.to_timedelta(hours, "h").round("s"), names)


def peak_periods_h(model, labels):
    return 1 / 3600 / model.frequencies_[model.spectra_.argmax(axis=-1).ravel()][labels]


@pytest.mark.parametrize("kind", ["random", "a third lost", "slower", "much slower"])
def test_series_at_uneven_times_get_their_true_periods(read, kind):
    frame = cycles_at(uneven_steps(kind, 400).cumsum())
    later = cycles_at(1.08 * uneven_steps(kind, 400, seed=1).cumsum(), seed=1)
    with pytest.warns(fdem.FdemWarning, match="interpolated"):
        model = fdem.SpectralMixture(3, likelihood="kl").fit(frame)
        later_labels = model.predict(later)
        series = read(frame.to_csv())
    assert_allclose(peak_periods_h(model, model.labels_), PERIODS_H, rtol=0.03)
    assert_array_equal(later_labels, model.labels_)
    cycles_a_sample = np.fft.rfftfreq(series.values.shape[1])
    peaks = cycles_a_sample[np.abs(np.fft.rfft(series.values)).argmax(axis=1)]
    hours_in_unit = {"hour": 1, "day": 24}[series.time_unit]
    assert_allclose(hours_in_unit / (peaks * series.sampling_rate), PERIODS_H, rtol=0.03)


def test_a_list_of_frames_and_a_data_array_are_resampled_too():
    frames = [
        cycles_at(uneven_steps("random", 400, seed).cumsum(), seed).iloc[:, [seed]]
        for seed in range(len(PERIODS_H))
    ]
    frames = [frame.set_axis(["load"], axis=1) for frame in frames]
    with pytest.warns(fdem.FdemWarning, match="interpolated"):
        model = fdem.SpectralMixture(3, likelihood="kl").fit(frames)
    assert_allclose(peak_periods_h(model, model.labels_), PERIODS_H, rtol=0.05)
    frame = cycles_at(uneven_steps("random", 200).cumsum())
    array = pytest.importorskip("xarray").DataArray(frame)
    with pytest.warns(fdem.FdemWarning, match="interpolated"):
        of_frame, of_array = (as_labelled(x, even=EvenTimes()) for x in (frame, array))
    assert_allclose(of_array.values, of_frame.values, atol=1e-9)
    assert of_array.sampling_rate == of_frame.sampling_rate


def test_rounded_stamps_give_the_rate_and_change_no_value():
    frame = cycles_at(np.arange(801.0))
    frame.index = pd.Index((np.arange(801) / 400).round(3), name="time")
    labelled = as_labelled(frame, even=EvenTimes())
    assert_array_equal(labelled.values, frame)
    assert labelled.sampling_rate == pytest.approx(400)


def test_no_line_is_drawn_across_the_night():
    hours = np.arange(720.0)
    frame = cycles_at(hours[hours % 24 < 9])
    with pytest.warns(fdem.FdemWarning, match="uneven after"):
        assert_array_equal(as_labelled(frame, even=EvenTimes()).values, frame)


@pytest.mark.parametrize("kind", ["late stamps", "a third lost"])
def test_a_pause_among_uneven_times_is_named_and_leaves_the_rate(kind):
    if kind == "late stamps":
        hours = np.arange(400) + np.random.default_rng(0).uniform(0, 0.6, 400)
    else:
        hours = uneven_steps(kind, 400).cumsum()
    frame = cycles_at(hours + 500 * (np.arange(400) >= 200))
    with pytest.warns(fdem.FdemWarning) as warnings:
        labelled = as_labelled(frame, even=EvenTimes())
    assert f"uneven after {frame.index[199]:%Y-%m-%d}" in str(warnings[-1].message)
    duration_h = len(labelled.values) / labelled.sampling_rate / 3600
    assert duration_h == pytest.approx(np.ptp(hours), rel=0.01)


def business_days(kind):
    """Return the days on which a market opens, as its files state them."""
    weekdays = pd.bdate_range("2023-01-02", periods=400)
    days = weekdays.delete([30, 200])
    return {
        "a Saturday session": days.union(pd.DatetimeIndex(["2023-11-11"])),
        "Sunday to Thursday": days - pd.Timedelta(days=1),
        "Tokyo in UTC": days.tz_localize("Asia/Tokyo").tz_convert("UTC"),
        "London in UTC": days.tz_localize("Europe/London").tz_convert("UTC"),
        "Unix milliseconds": pd.Index(days.as_unit("ms").asi8),
        "many holidays": weekdays.delete([*range(2, 400, 15), *range(98, 102), *range(248, 252)]),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("a Saturday session", "Sunday to Thursday", "Tokyo in UTC", "London in UTC"),
        *("Unix milliseconds", "many holidays"),
    ],
)
def test_no_weekend_is_filled_in_or_taken_for_a_pause(read, kind):
    days = business_days(kind).rename("timestamp")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(len(days), 3)), days, list("abc"))
    labelled = as_labelled(frame, even=EvenTimes())
    assert_array_equal(labelled.values, frame)
    assert labelled.sampling_rate == pytest.approx(1 / 86_400)
    assert_allclose(read(frame.to_csv()).values, frame.T)
    for rate in (None, 1):
        assert as_signals(frame, rate).segment_starts.tolist() == [0]
    assert_allclose(fdem.welch(frame)[1], fdem.welch(frame.to_numpy(), 1 / 86_400, axis=0)[1])


def test_two_days_that_are_missing_once_are_a_gap():
    days = pd.date_range("2024-01-04", periods=12).delete([5, 6])
    labelled = as_labelled(pd.DataFrame({"load": np.sin(np.arange(10))}, days), even=EvenTimes())
    assert np.flatnonzero(np.isnan(labelled.values)).tolist() == [5, 6]


def test_interpolation_does_not_widen_a_gap():
    lines = interpolate_at(np.array([0, 2, np.nan, 6]), np.array([0.5, 1.25, 1.75, 2.75, np.nan]))
    assert_array_equal(lines, [1, 2, np.nan, 6, np.nan])


@pytest.mark.parametrize("kind", ["random", "a third lost"])
def test_irregular_steps_are_no_pauses(kind):
    seconds = uneven_steps(kind, 9000).cumsum() / 100
    truth = (seconds // 15).astype(int) % 2
    noise = np.random.default_rng(0).normal(size=len(seconds))
    signal = np.sin(2 * np.pi * np.where(truth, 9, 3) * seconds) + 0.2 * noise
    frame = pd.DataFrame({"time": seconds, "x": signal})
    assert as_signals(frame, None).sampling_rate == pytest.approx(100, rel=0.03)
    states = fdem.find_states(frame, n_states=2, window_s=1)
    assert np.mean(states.per_sample() == truth) > 0.97


@pytest.mark.parametrize("kind", ["slower", "much slower"])
@pytest.mark.parametrize("packet", [1, 10])
def test_a_change_of_rate_is_refused_unless_a_rate_is_given(tmp_path, kind, packet):
    seconds = np.repeat(uneven_steps(kind, 4000).cumsum()[::packet], packet) / 100
    frame = pd.DataFrame({"time": seconds, "x": np.random.default_rng(0).normal(size=4000)})
    frame.to_csv(tmp_path / "t.csv", index=False)
    rates = "111 Hz .* 90.9 Hz" if kind == "slower" else "333 Hz .* 58.8 Hz"
    with pytest.raises(ValueError, match=f"rate changes, from {rates}.* give sampling_rate"):
        fdem.find_states(frame)
    for source in (frame.set_index("time"), tmp_path / "t.csv"):
        with pytest.raises(ValueError, match=f"rate changes, from {rates}.* give fs"):
            fdem.welch(source)
    assert as_signals(frame, 100).n_samples == 4000


@pytest.mark.parametrize("n", [130, 400, 5000])
def test_chance_and_pauses_are_no_change_of_rate(n):
    for seed in range(20):
        is_rare = np.random.default_rng(seed).random(n) < 0.04
        irregular = [uneven_steps(kind, n, seed) for kind in ("random", "a third lost")]
        for steps in (*irregular, 1.0 + is_rare, 1.0 + 5 * is_rare, 1.0 + 100 * is_rare):
            assert find_rate_change(steps.cumsum()) is None


def test_the_clock_follows_stamps_where_rows_are_lost():
    rows = np.arange(60_000)
    seconds = rows[(rows < 30_000) | (rows % 25 > 0)] / 100
    seconds[45_000:] += 60
    frame = pd.DataFrame({"time": seconds, "x": np.sin(seconds)})
    clock = as_signals(frame, None)._clock
    assert_allclose(clock.seconds_at(np.arange(len(seconds))), seconds, atol=0.03)
    assert clock.breaks.tolist() == [0, 45_000]


def logs(starts, n=600, step="min", zone=None):
    """Return a frame of local times and noise for each start."""
    rng = np.random.default_rng(0)
    dates = [pd.date_range(start, periods=n, freq=step, tz=zone) for start in starts]
    return [pd.DataFrame({"time": d.tz_localize(None), "x": rng.normal(size=n)}) for d in dates]


def test_each_of_several_tables_keeps_its_dates():
    frames = logs(["2024-03-29 08:00", "2024-03-30 22:00", "2024-04-02 08:00"], zone="CET")
    recording = as_signals(frames, None)
    clock = recording._clock
    local = pd.to_timedelta(clock.to_local(clock.seconds_at(np.arange(1800))).round(), "s")
    assert (clock.date + local == pd.concat(frames)["time"]).all()
    labels = read_labels([("2024-04-02 09:00", "2024-04-02 10:00", "a")], recording)
    assert np.flatnonzero(labels.at(np.arange(1800)) == 0).tolist() == list(range(1260, 1320))


def test_tables_out_of_order_give_no_dates():
    with pytest.warns(fdem.FdemWarning, match="part 2 .* starts before part 1 ends"):
        recording = as_signals(logs(["2024-03-21", "2024-03-20"]), None)
    assert recording._clock.date is None
    assert recording._clock.seconds_at(600) == pytest.approx(600 * 60)


def test_each_of_several_edf_files_keeps_its_date(tmp_path):
    edfio = pytest.importorskip("edfio")
    paths = [tmp_path / "first.edf", tmp_path / "second.edf"]
    for path, start in zip(paths, (START, START + pd.Timedelta(hours=25)), strict=True):
        signal = edfio.EdfSignal(np.sin(np.arange(1000)), 100, label="Fz")
        dated = edfio.Recording(startdate=start.date())
        edfio.Edf([signal], recording=dated, starttime=start.time()).write(path)
    clock = as_signals(paths, None)._clock
    assert (clock.date, clock.seconds_at(1000)) == (START, 25 * 3600)
