import os
import pickle

import numpy as np
import pytest
import soundfile
from marks import not_on_windows
from numpy.testing import assert_array_equal
from scipy.io import wavfile
from scipy.signal import lfilter

from fdem import open_recording
from fdem._io.opening import as_recording


@pytest.fixture
def x():
    noise = np.random.default_rng(0).normal(0, 40, (20_001, 4))
    return lfilter([1], [1, -0.7], noise, axis=0).astype(np.int16)


def cut_short(path, n_bytes):
    path.write_bytes(path.read_bytes()[:-n_bytes])


@pytest.mark.parametrize("dtype", ["int16", ">i2", "float32", "float64"])
def test_raw_binary(tmp_path, x, dtype):
    x.astype(dtype).tofile(tmp_path / "a.dat")
    recording = pickle.loads(pickle.dumps(open_recording(tmp_path / "a.dat", 20_000, 4, dtype)))
    assert (recording.shape, recording.sampling_rate) == (x.shape, 20_000)
    assert_array_equal(recording.read(100, 350), x[100:350])
    assert_array_equal(recording.read(-10), x[-10:])
    assert recording.read(9, 9).shape == (0, 4)


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda x: x[:, 0]])
def test_npy(tmp_path, x, layout):
    np.save(tmp_path / "a.npy", layout(x))
    samples = open_recording(tmp_path / "a.npy", 20_000).read(100, 350)
    assert_array_equal(samples, layout(x)[100:350].reshape(250, -1))


@pytest.mark.parametrize("dtype", ["int16", "int32", "float32"])
def test_wav(tmp_path, x, dtype):
    wavfile.write(tmp_path / "a.WAV", 10_000, x.astype(dtype))
    recording = open_recording(tmp_path / "a.WAV")
    assert (recording.sampling_rate, recording.dtype) == (10_000, dtype)
    assert_array_equal(recording.read(100, 350), x[100:350])


def test_24_bit_wav(tmp_path, x):
    soundfile.write(tmp_path / "a.wav", x.astype(np.int32) << 8, 10_000, "PCM_24")
    assert_array_equal(open_recording(tmp_path / "a.wav").read() >> 8, x)


@pytest.mark.parametrize("name", ["a.wav", "a.npy", "fortran.npy"])
def test_a_truncated_file_gives_its_whole_frames_and_a_warning(tmp_path, x, name):
    path = tmp_path / name
    if name == "a.wav":
        wavfile.write(path, 10_000, x)
    else:
        np.save(path, x if name == "a.npy" else np.asfortranarray(x))
    cut_short(path, 83)
    with pytest.warns(UserWarning, match="shorter than its header"):
        recording = open_recording(path, 10_000)
    assert_array_equal(recording.read(), x[: -42 if name == "fortran.npy" else -11])


@pytest.mark.parametrize(
    ("name", "kind"), [("a.wav", "RF64"), ("a.w64", "W64"), ("a.wav", "WAVEX")]
)
def test_the_large_forms_of_wav_whole_and_truncated(tmp_path, x, name, kind):
    soundfile.write(tmp_path / name, x, 10_000, format=kind)
    assert_array_equal(open_recording(tmp_path / name).read(), x)
    cut_short(tmp_path / name, 83)
    with pytest.warns(UserWarning, match="shorter than its header"):
        assert_array_equal(open_recording(tmp_path / name).read(), x[:-11])


def test_a_wav_header_that_falls_short_of_the_file_gets_a_warning(tmp_path, x):
    wavfile.write(tmp_path / "a.wav", 10_000, x)
    with open(tmp_path / "a.wav", "r+b") as file:
        file.seek(40)
        file.write((8 * 500).to_bytes(4, "little"))
    with pytest.warns(UserWarning, match="goes on past the 500 frames"):
        assert_array_equal(open_recording(tmp_path / "a.wav").read(), x[:500])


def test_compressed_sound_is_refused(tmp_path, x):
    soundfile.write(tmp_path / "a.wav", x[:, 0], 8000, "GSM610")
    with pytest.raises(ValueError, match="compressed as GSM610"):
        open_recording(tmp_path / "a.wav")


@not_on_windows("pipes among its files")
def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="is a pipe"):
        open_recording(tmp_path / "a.npy", 30_000)


def test_files_join_as_segments(tmp_path, x):
    np.save(tmp_path / "a.npy", x[:5000])
    x[5000:].tofile(tmp_path / "b.raw")
    recording = open_recording([tmp_path / "a.npy", str(tmp_path / "b.raw")], 20_000, 4, "int16")
    assert_array_equal(recording.segment_starts, [0, 5000])
    assert_array_equal(recording.read(4990, 5010), x[4990:5010])


def test_a_huge_file_is_not_read(tmp_path):
    with open(tmp_path / "a.raw", "wb") as file:
        file.seek(2 * 2**33)
        file.write(np.int16(7).tobytes())
    recording = open_recording(tmp_path / "a.raw", 30_000, 1, "int16")
    assert_array_equal(recording.read(2**33 - 1), [[0], [7]])


@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_a_memory_map_keeps_its_contents(tmp_path, x, mode):
    np.save(tmp_path / "a.npy", x)
    mapped = np.load(tmp_path / "a.npy", mmap_mode=mode)
    if mode != "r":
        mapped[60] = x[60] = 99
    assert_array_equal(as_recording(mapped[50:], 1000).read(), x[50:])
    assert_array_equal(mapped, x)


def test_a_size_that_does_not_divide_suggests_counts(tmp_path, x):
    x.tofile(tmp_path / "a.raw")
    with pytest.raises(ValueError, match=r"counts that fit: 1, 2, 3, 4, 6\)"):
        open_recording(tmp_path / "a.raw", 20_000, 5, "int16")


@pytest.mark.parametrize(
    ("stored", "n_channels", "dtype", "sign"),
    [
        ("int16", 3, "int16", "smoother as 4 channels"),
        ("int16", 12, "int16", "smoother as 4 channels"),
        ("int16", 1, "int16", "smoother as 4 channels"),
        ("int16", 2, "float32", "absurdly"),
        ("float32", 4, "int16", "whole range"),
    ],
)
def test_scrambled_data_get_a_warning(tmp_path, x, stored, n_channels, dtype, sign):
    (x * 0.973).astype(stored).tofile(tmp_path / "a.raw")
    with pytest.warns(UserWarning, match=sign):
        open_recording(tmp_path / "a.raw", 20_000, n_channels, dtype)


def test_the_locust_file_knows_its_channel_count(data):
    path = data / "locust_tetrode" / "locust_trial_01.raw"
    assert open_recording(path, 15_000, 4, "int16").n_samples == 431_548
    with pytest.warns(UserWarning, match="smoother as 4 channels"):
        open_recording(path, 15_000, 8, "int16")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.raw", {"sampling_rate": 1e4}, "give n_channels and dtype"),
        ("a.raw", {"n_channels": 4, "dtype": "int16"}, "give sampling_rate"),
        ("a.raw", {"n_channels": 4, "dtype": "complex64"}, "dtype must be"),
        ("a.raw", {"n_channels": 4, "dtype": "short int"}, "dtype must be"),
        ("a.npy", {"sampling_rate": -1}, "sampling_rate must be"),
        ("a.npy", {"sampling_rate": 1e4, "n_channels": 2}, "has 4 channels, not 2"),
        ("across.npy", {"sampling_rate": 1e4}, "transpose"),
        ("a.wav", {"sampling_rate": 3e4}, "sampled at 10000 Hz, not 30000"),
        ("a.wav", {"dtype": "float32"}, "holds int16, not float32"),
        ("text.npy", {}, "not a .npy file"),
        ("text.wav", {}, "not a WAV file"),
        ("missing.wav", {}, "there is no file"),
        (".", {}, "is a folder"),
    ],
)
def test_mistakes_are_named(tmp_path, x, name, options, message):
    x.tofile(tmp_path / "a.raw")
    np.save(tmp_path / "a.npy", x)
    np.save(tmp_path / "across.npy", x.T)
    wavfile.write(tmp_path / "a.wav", 10_000, x)
    for text in ("text.npy", "text.wav"):
        (tmp_path / text).write_text("not samples at all")
    with pytest.raises((ValueError, OSError), match=message):
        open_recording(tmp_path / name, **options)


def test_a_file_that_shrinks_is_an_error(tmp_path, x):
    np.save(tmp_path / "a.npy", x)
    recording = open_recording(tmp_path / "a.npy", 1000)
    cut_short(tmp_path / "a.npy", 8)
    with pytest.raises(OSError, match="become shorter"):
        recording.read()


def test_noise_that_nearby_sites_share_is_not_taken_for_scrambling(tmp_path):
    places = np.column_stack([np.resize([0, 48], 32), 10 * (np.arange(32) // 2)])
    mixing = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 25))
    x = 20 * np.random.default_rng(0).normal(size=(5000, 32)) @ mixing.T
    x.astype(np.int16).tofile(tmp_path / "a.raw")
    assert open_recording(tmp_path / "a.raw", 30_000, 32, "int16").n_samples == 5000
