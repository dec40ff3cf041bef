"""A real tetrode, damaged in each way that recordings are, keeps the spikes in its intact parts."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import wavfile
from stages import Sparse

import fdem
from fdem._io.recording import Recording
from fdem._simulation import accuracies, near
from fdem._sorter.core import chunks

pytestmark = pytest.mark.slow  # test_damaged_recordings.py has the same faults, on simulations

RATE = 15_000


@pytest.fixture(scope="module")
def path(data):
    """Return the path of the first locust trial."""
    return data / "locust_tetrode" / "locust_trial_01.raw"


@pytest.fixture(scope="module")
def x(path):
    """Return its samples (samples, 4), which are read-only."""
    traces = np.fromfile(path, np.int16).reshape(-1, 4)
    traces.flags.writeable = False
    return traces


@pytest.fixture(scope="module")
def clean(x):
    """Return the sorting of the undamaged recording."""
    return fdem.sort_spikes(x, RATE)


def outside(times, spans):
    """Return which times are more than 100 samples from every (start, stop) in `spans`."""
    edges = (np.reshape(spans, (-1, 2)) + np.array([-100, 100])).ravel()
    return np.searchsorted(edges, times) % 2 == 0


def assert_kept(clean, sorting, lost=(), shift=0, min_accuracy=0.95):
    """Assert that outside the `lost` spans the large spikes are kept, and that none is new.

    Their mean accuracy against the clean units must be above `min_accuracy`. The sorting's times
    are `shift` samples later than the clean ones.
    """
    times = sorting.times - shift
    strong = np.flatnonzero(clean.units["snr"] > 8.9)
    kept = outside(clean.times, lost) & np.isin(clean.labels, strong)
    assert near(clean.times[kept], times, 6).mean() > 0.98
    assert near(clean.times[outside(clean.times, lost)], times, 6).mean() > min_accuracy - 0.05
    is_large = np.abs(sorting.amplitudes) > np.quantile(np.abs(clean.amplitudes[kept]), 0.25)
    assert near(times[is_large], clean.times, 10).mean() > 0.99
    labels = np.searchsorted(strong, clean.labels[kept])
    is_intact = outside(times, lost)
    scores, _ = accuracies(
        clean.times[kept], labels, times[is_intact], sorting.labels[is_intact], 6
    )
    assert np.average(scores, weights=np.bincount(labels, minlength=len(scores))) > min_accuracy


def test_the_clean_recording_has_enough_large_spikes_for_these_tests(clean):
    assert clean.units["n_spikes"][clean.units["snr"] > 8.9].sum() > 300


@pytest.mark.parametrize("length", [3001, 50_000])
def test_chunk_length_and_threads_do_not_change_the_units(x, clean, monkeypatch, length):
    assert_array_equal(fdem.sort_spikes(x, RATE, n_threads=3).times, clean.times)
    monkeypatch.setattr(chunks, "chunk_length", lambda n_channels: length)
    assert_kept(clean, fdem.sort_spikes(x, RATE))
    applied = clean.apply(x)
    assert abs(len(applied) - len(clean)) <= 2
    assert near(clean.times, applied.times, 1).mean() > 0.995


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x - np.int16(2048),
        lambda x: x.astype(np.uint16) + np.uint16(32768 - 2048),
        lambda x: (x - 2048) * 0.195e-6,
    ],
    ids=["signed", "uint16", "volts"],
)
def test_offset_and_scale_do_not_change_the_result(x, clean, convert):
    converted = convert(x)
    sorting = fdem.sort_spikes(converted, RATE)
    assert_array_equal(sorting.labels, clean.labels)
    # Volts round differently, which may tip a spike that lies halfway between two samples.
    assert np.abs(sorting.times - clean.times).sum() <= 2 * (converted.dtype.kind == "f")


def test_positive_spikes_sort_as_negative_ones_do(x, clean):
    sorting = fdem.sort_spikes(-x, RATE)
    assert_kept(clean, sorting)
    assert np.sign(np.median(sorting.amplitudes)) == -np.sign(np.median(clean.amplitudes))


BAD_CHANNELS = {
    "dead": lambda n, rng: np.zeros(n),
    "railed": lambda n, rng: np.full(n, 4095),
    "noisy": lambda n, rng: rng.normal(2048, 900, n),
    "sync": lambda n, rng: 64 * (np.arange(n) // 7500 % 2),
    "below one bit": lambda n, rng: np.rint(rng.normal(2048, 0.25, n)),
}


@pytest.mark.parametrize("kind", BAD_CHANNELS)
def test_a_bad_channel_is_left_out(x, clean, kind):
    traces = np.insert(x, 2, BAD_CHANNELS[kind](len(x), np.random.default_rng(0)), axis=1)
    with pytest.warns(UserWarning, match="Left out channel 2 "):
        automatic = fdem.sort_spikes(traces, RATE)
    for sorting in (automatic, fdem.sort_spikes(traces, RATE, exclude_channels=[2])):
        assert_array_equal([sorting.times, sorting.labels], [clean.times, clean.labels])


@pytest.mark.parametrize("filling", [0, np.nan])
@pytest.mark.parametrize(
    ("gaps", "min_accuracy"),
    [([(50_000, 50_100), (200_000, 230_000)], 0.95), ([(0, 180_000), (340_000, 420_000)], 0.75)],
    ids=["some", "most"],
)
def test_gaps_are_blanked_and_make_no_spikes(x, clean, filling, gaps, min_accuracy):
    traces = x.astype(np.float32)
    for start, stop in gaps:
        traces[start:stop] = filling
    with pytest.warns(UserWarning, match="Blanked .* in 2 spans"):
        sorting = fdem.sort_spikes(traces, RATE)
    assert_kept(clean, sorting, gaps, min_accuracy=min_accuracy)
    assert near(sorting.times[near(sorting.times, np.ravel(gaps), 100)], clean.times, 10).all()


@pytest.mark.parametrize("rails", [(4095, 0), (32_767, -32_768)], ids=["12-bit", "16-bit"])
def test_stimulation_pulses_are_blanked_briefly(x, clean, rails):
    traces = x.copy()
    onsets = np.arange(4000, len(x), 15_000)
    for onset in onsets:
        traces[onset : onset + 8] = np.repeat(rails, 4)[:, None]
    with pytest.warns(UserWarning, match=f"Blanked .* in {len(onsets)} spans"):
        sorting = fdem.sort_spikes(traces, RATE)
    assert (np.diff(sorting.blanked) < 0.01 * RATE).all()
    assert not near(onsets, sorting.times, 12).any()
    assert_kept(clean, sorting, sorting.blanked)


def test_very_short_recordings_warn_and_have_no_units(x, clean):
    time = clean.times[np.abs(clean.amplitudes).argmax()]
    with pytest.warns(UserWarning, match="too few"):
        sorting = fdem.sort_spikes(x[time - 400 : time + 400], RATE)
    assert near(np.array([400]), sorting.times, 2).all()
    assert len(sorting.units) == 0
    with pytest.warns(UserWarning, match="fewer than a spike's"):
        assert len(fdem.sort_spikes(x[time - 20 : time + 20], RATE)) == 0


def test_a_spike_on_many_channels_is_counted_once(x, clean):
    rng = np.random.default_rng(0)
    sorting = fdem.sort_spikes(np.tile(x, 4) + rng.normal(0, 15, (len(x), 16)), RATE)
    assert_kept(clean, sorting, min_accuracy=0.8)
    large = clean.times[np.abs(clean.amplitudes) > np.quantile(np.abs(clean.amplitudes), 0.8)]
    # Faint background spikes are many, and some lie near any time by chance.
    background = sorting.times[sorting.labels < 0]
    by_chance = len(background) * near(np.arange(len(x)), large, 6).mean()
    assert (
        near(sorting.times, large, 6).sum() - by_chance < 1.05 * near(clean.times, large, 6).sum()
    )


def test_large_spikes_are_found_in_dense_firing(x, clean):
    """The recording's four quarters are added together, which also doubles the noise."""
    quarter = len(x) // 4
    dense = fdem.sort_spikes(x[: 4 * quarter].reshape(4, -1, 4).sum(axis=0), RATE)
    large = clean.times[
        np.isin(clean.labels, np.flatnonzero(abs(clean.templates).max((1, 2)) > 600))
    ]
    assert len(large) > 70
    assert near(large % quarter, dense.times, 6).mean() > 0.97


def test_spikes_past_sample_2_to_the_32_are_kept(x):
    segment = Sparse(x[:, :1])
    with pytest.warns(UserWarning, match="Blanked"):
        sorting = fdem.sort_spikes(Recording([segment], RATE))
    assert segment.start > 2**32
    assert_kept(fdem.sort_spikes(x[:, 0], RATE), sorting, shift=segment.start, min_accuracy=0.8)


def test_a_dc_step_between_files_makes_no_spike(x, clean):
    join = 200_001
    sorting = fdem.sort_spikes([x[:join], x[join:] + np.int16(9000)], RATE)
    assert not near(np.array([join]), sorting.times, 30).any()
    assert_array_equal(sorting.segment_times, sorting.times - join * (sorting.times >= join))
    assert_kept(clean, sorting, [(join, join)])


@pytest.mark.parametrize(
    ("n_channels", "dtype", "expected"),
    [
        (5, "int16", pytest.raises(ValueError, match="counts that fit: 1, 2, 4")),
        (2, "int16", pytest.warns(UserWarning, match="smoother as 4 channels")),
        (4, "float32", pytest.warns(UserWarning, match="integers read as floats")),
        (4, "int16", contextlib.nullcontext()),
    ],
)
def test_a_wrong_layout_is_refused_or_warned_of(path, n_channels, dtype, expected):
    with expected:
        assert fdem.open_recording(path, RATE, n_channels, dtype).n_channels == n_channels


@pytest.mark.parametrize("name", ["a.wav", "a.npy"])
def test_a_truncated_file_sorts_as_far_as_it_goes(x, clean, tmp_path, name):
    path = tmp_path / name
    if name == "a.wav":
        wavfile.write(path, RATE, x)
    else:
        np.save(path, x)
    path.write_bytes(path.read_bytes()[: -8 * 30_000 + 3])
    with pytest.warns(UserWarning, match="shorter than its header"):
        sorting = fdem.sort_spikes(path, RATE)
    assert sorting.n_samples == len(x) - 30_000
    assert_kept(clean, sorting, [(sorting.n_samples, len(x))])


def test_a_missing_rate_and_a_band_past_nyquist_are_refused(x):
    with pytest.raises(ValueError, match="give sampling_rate"):
        fdem.sort_spikes(x)
    with pytest.raises(ValueError, match=r"band_hz .* Nyquist"):
        fdem.sort_spikes(x, RATE, band_hz=(300, 9000))
