"""A real tetrode, damaged in each way that recordings are: the spikes elsewhere stay."""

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
    return data / "locust_tetrode" / "locust_trial_01.raw"


@pytest.fixture(scope="module")
def x(path):
    traces = np.fromfile(path, np.int16).reshape(-1, 4)
    traces.flags.writeable = False
    return traces


@pytest.fixture(scope="module")
def clean(x):
    return fdem.sort_spikes(x, RATE)


def outside(times, spans):
    edges = (np.reshape(spans, (-1, 2)) + np.array([-100, 100])).ravel()
    return np.searchsorted(edges, times) % 2 == 0


def assert_kept(clean, sorting, lost=(), shift=0, grouped=0.95):
    """Outside the `lost` spans the clear spikes are there, in their units, and none is new."""
    times = sorting.times - shift
    strong = np.flatnonzero(clean.units["snr"] > 8.9)
    kept = outside(clean.times, lost) & np.isin(clean.labels, strong)
    assert near(clean.times[kept], times, 6).mean() > 0.98
    assert near(clean.times[outside(clean.times, lost)], times, 6).mean() > grouped - 0.05
    clear = np.abs(sorting.amplitudes) > np.quantile(np.abs(clean.amplitudes[kept]), 0.25)
    assert near(times[clear], clean.times, 10).mean() > 0.99
    labels, elsewhere = np.searchsorted(strong, clean.labels[kept]), outside(times, lost)
    scores, _ = accuracies(
        clean.times[kept], labels, times[elsewhere], sorting.labels[elsewhere], 6
    )
    assert np.average(scores, weights=np.bincount(labels, minlength=len(scores))) > grouped


def test_the_clean_recording_has_spikes_to_lose(clean):
    assert clean.units["n_spikes"][clean.units["snr"] > 8.9].sum() > 300


@pytest.mark.parametrize("length", [3001, 50_000])
def test_chunks_and_threads(x, clean, monkeypatch, length):
    assert_array_equal(fdem.sort_spikes(x, RATE, n_threads=3).times, clean.times)
    monkeypatch.setattr(chunks, "chunk_length", lambda n_channels: length)
    assert_kept(clean, fdem.sort_spikes(x, RATE))
    again = clean.apply(x)
    assert abs(len(again) - len(clean)) <= 2 and near(clean.times, again.times, 1).mean() > 0.995


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x - np.int16(2048),
        lambda x: x.astype(np.uint16) + np.uint16(32768 - 2048),
        lambda x: (x - 2048) * 0.195e-6,
    ],
    ids=["signed", "uint16", "volts"],
)
def test_offset_and_unit(x, clean, convert):
    sorting = fdem.sort_spikes(converted := convert(x), RATE)
    assert_array_equal(sorting.labels, clean.labels)
    # Volts round otherwise, which may tip a spike that lies halfway between two samples.
    assert np.abs(sorting.times - clean.times).sum() <= 2 * (converted.dtype.kind == "f")


def test_positive_spikes(x, clean):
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
def test_a_bad_channel(x, clean, kind):
    traces = np.insert(x, 2, BAD_CHANNELS[kind](len(x), np.random.default_rng(0)), axis=1)
    with pytest.warns(UserWarning, match="Left out channel 2 "):
        found = fdem.sort_spikes(traces, RATE)
    for sorting in (found, fdem.sort_spikes(traces, RATE, exclude_channels=[2])):
        assert_array_equal([sorting.times, sorting.labels], [clean.times, clean.labels])


@pytest.mark.parametrize("filling", [0, np.nan])
@pytest.mark.parametrize(
    ("gaps", "grouped"),
    [([(50_000, 50_100), (200_000, 230_000)], 0.95), ([(0, 180_000), (340_000, 420_000)], 0.75)],
    ids=["some", "most"],
)
def test_gaps(x, clean, filling, gaps, grouped):
    traces = x.astype(np.float32)
    for start, stop in gaps:
        traces[start:stop] = filling
    with pytest.warns(UserWarning, match="Blanked .* in 2 spans"):
        sorting = fdem.sort_spikes(traces, RATE)
    assert_kept(clean, sorting, gaps, grouped=grouped)
    assert near(sorting.times[near(sorting.times, np.ravel(gaps), 100)], clean.times, 10).all()


@pytest.mark.parametrize("rails", [(4095, 0), (32_767, -32_768)], ids=["12-bit", "16-bit"])
def test_stimulation_pulses(x, clean, rails):
    traces, onsets = x.copy(), np.arange(4000, len(x), 15_000)
    for onset in onsets:
        traces[onset : onset + 8] = np.repeat(rails, 4)[:, None]
    with pytest.warns(UserWarning, match=f"Blanked .* in {len(onsets)} spans"):
        sorting = fdem.sort_spikes(traces, RATE)
    assert (np.diff(sorting.blanked) < 0.01 * RATE).all()
    assert not near(onsets, sorting.times, 12).any()
    assert_kept(clean, sorting, sorting.blanked)


def test_a_piece_with_one_spike_and_one_shorter_than_a_window(x, clean):
    time = clean.times[np.abs(clean.amplitudes).argmax()]
    with pytest.warns(UserWarning, match="too few"):
        sorting = fdem.sort_spikes(x[time - 400 : time + 400], RATE)
    assert near(np.array([400]), sorting.times, 2).all() and len(sorting.units) == 0
    with pytest.warns(UserWarning, match="fewer than a spike's"):
        assert len(fdem.sort_spikes(x[time - 20 : time + 20], RATE)) == 0


def test_the_same_spikes_on_many_channels(x, clean):
    rng = np.random.default_rng(0)
    sorting = fdem.sort_spikes(np.tile(x, 4) + rng.normal(0, 15, (len(x), 16)), RATE)
    assert_kept(clean, sorting, grouped=0.8)
    large = clean.times[np.abs(clean.amplitudes) > np.quantile(np.abs(clean.amplitudes), 0.8)]
    assert near(sorting.times, large, 6).sum() < 1.05 * near(clean.times, large, 6).sum()


def test_dense_firing(x, clean):
    """Its four quarters at once, which also doubles the noise."""
    quarter = len(x) // 4
    dense = fdem.sort_spikes(x[: 4 * quarter].reshape(4, -1, 4).sum(axis=0), RATE)
    large = clean.times[
        np.isin(clean.labels, np.flatnonzero(abs(clean.templates).max((1, 2)) > 600))
    ]
    assert len(large) > 70 and near(large % quarter, dense.times, 6).mean() > 0.97


def test_past_2_to_the_32(x):
    segment = Sparse(x[:, :1])
    with pytest.warns(UserWarning, match="Blanked"):
        sorting = fdem.sort_spikes(Recording([segment], RATE))
    assert segment.start > 2**32
    assert_kept(fdem.sort_spikes(x[:, 0], RATE), sorting, shift=segment.start, grouped=0.8)


def test_files_with_a_dc_step(x, clean):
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
def test_a_wrong_layout(path, n_channels, dtype, expected):
    with expected:
        assert fdem.open_recording(path, RATE, n_channels, dtype).n_channels == n_channels


@pytest.mark.parametrize("name", ["a.wav", "a.npy"])
def test_a_truncated_file(x, clean, tmp_path, name):
    path = tmp_path / name
    wavfile.write(path, RATE, x) if name == "a.wav" else np.save(path, x)
    path.write_bytes(path.read_bytes()[: -8 * 30_000 + 3])
    with pytest.warns(UserWarning, match="shorter than its header"):
        sorting = fdem.sort_spikes(path, RATE)
    assert sorting.n_samples == len(x) - 30_000
    assert_kept(clean, sorting, [(sorting.n_samples, len(x))])


def test_a_missing_rate_and_a_band_past_nyquist(x):
    with pytest.raises(ValueError, match="give sampling_rate"):
        fdem.sort_spikes(x)
    with pytest.raises(ValueError, match=r"band_hz .* Nyquist"):
        fdem.sort_spikes(x, RATE, band_hz=(300, 9000))
