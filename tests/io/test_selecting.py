"""Recording.select"""

import numpy as np
import pytest
import vendor_files as write
from numpy.testing import assert_allclose, assert_array_equal

import fdem

X = write.samples(9000, 8)


@pytest.fixture
def recording(tmp_path):
    """Three triggers of 0.1 s, 1 s apart, on two shanks."""
    names = "(8,0,1)" + "".join(f"(AP{c};{c}:{c})" for c in range(8)) + "(SY0;8:8)"
    for t, x in enumerate(np.split(X, 3)):
        path = tmp_path / f"a_g0_t{t}.imec0.ap.bin"
        write.spikeglx(path, x, 30_000 * (t + 1), **{"~snsChanMap": names})
    return fdem.open_recording(tmp_path)


def test_a_part_has_its_own_samples_clock_and_probe(recording):
    part = recording.select(start_s=0.15, stop_s=99, channels=["AP6", 4, np.int64(5)])
    write.assert_holds(part, X[4500:6000, [6, 4, 5]], X[6000:, [6, 4, 5]])
    assert part.channel_names == ("AP6", "AP4", "AP5")
    assert_allclose(part.start_times_s, [2.05, 3])
    assert_array_equal(part.channel_positions, recording.channel_positions[[6, 4, 5]])
    write.assert_holds(part.select(stop_s=0.01, channels=[1, 2]), X[4500:4800, 4:6])
    write.assert_holds(recording.select(shank=1), *np.split(X[:, 4:], 3))


def test_nothing_is_read(recording, tmp_path):
    for path in tmp_path.glob("*.bin"):
        path.unlink()
    assert recording.select(start_s=0.1, shank=0).shape == (6000, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_s": 0.3}, "lasts 0.3 s"),
        ({"start_s": 0.2, "stop_s": 0.1}, "no sample lies from 0.2 to 0.1"),
        ({"start_s": -1}, "start_s must be"),
        ({"stop_s": np.nan}, "stop_s must be"),
        ({"channels": [8]}, "no channel 8; give numbers from 0 to 7, or names from AP0"),
        ({"channels": [True]}, "no channel True"),
        ({"channels": [1, "AP1"]}, "none twice"),
        ({"channels": []}, "at least one"),
        ({"shank": 2}, "choose from 0 to 1"),
        ({"shank": 1, "channels": [0]}, "none of those"),
    ],
)
def test_bad_choices_are_named(recording, options, message):
    with pytest.raises(ValueError, match=message):
        recording.select(**options)


def test_an_array_has_numbers_for_names_and_no_shanks():
    recording = fdem.open_recording(X, 1000)
    assert recording.select(channels=[5, 2]).channel_names == ("5", "2")
    with pytest.raises(ValueError, match="states no shanks"):
        recording.select(shank=0)
