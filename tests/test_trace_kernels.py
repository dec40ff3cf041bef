import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfiltfilt

from fdem._io.opening import as_recording
from fdem._kernels import kernels
from fdem._spikes.chunks import Chunk
from fdem._spikes.cleaning.bandpass import Bandpass
from fdem._spikes.cleaning.traces import Traces
from fdem._spikes.events import Events, exceeding, one_per_spike, peaks_among

pytestmark = pytest.mark.usefixtures("target")
SAMPLE_TYPES = st.sampled_from([("f4", "f4"), ("i2", "f4"), ("u2", "f4"), ("f8", "f8")])


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


@given(
    st.integers(1, 900), st.integers(1, 35), st.integers(1, 300), st.integers(0, 50), SAMPLE_TYPES
)
def test_the_filter_matches_its_twin(n, channels, segment, margin, dtypes):
    x = (2000 + 50 * noise(n + 2 * margin, channels)).astype(dtypes[0])
    sos = butter(3, [0.04, 0.6], "bandpass", output="sos").astype(dtypes[1])
    out = np.empty((1, n, channels), dtypes[1])
    kernels(out.dtype).bandpass(x[None], sos, segment, margin, out)
    assert_allclose(out[0], twins.bandpass(x, sos, segment, margin), atol=0.01)


@pytest.mark.parametrize("channels", [1, 4, 33])
@pytest.mark.parametrize("band", [(300, 6000), (20, 14_000)])
@pytest.mark.parametrize("length", [777, 9000])
def test_filtering_by_chunks_agrees_with_scipy_on_the_whole(channels, band, length):
    hum = 500 * np.sin(np.arange(20_000) / 95)[:, None]
    x = (30_000 + hum + 50 * noise(20_000, channels)).astype(np.uint16)
    bandpass = Bandpass.design(*band, 30_000)
    recording, level = as_recording(x, 30_000), np.full(channels, 70.0)
    traces = Traces(recording, np.arange(channels), level, level, bandpass)
    ours = np.vstack([traces.read(chunk).values for chunk in Chunk(0, 0, len(x)).split(length)])
    sos = butter(3, band, "bandpass", fs=30_000, output="sos")
    theirs = sosfiltfilt(sos, x.astype(float), axis=0, padtype="even", padlen=bandpass.margin)
    assert_allclose(ours[15:-15], theirs[15:-15], atol=0.03)


@given(st.integers(1, 200), st.integers(1, 35), SAMPLE_TYPES)
def test_jumps_match_their_twin(n, channels, dtypes):
    x = np.rint(2000 + 50 * noise(n, channels)).astype(dtypes[0])
    if x.dtype.kind == "f":
        x[n // 2, -1] = np.nan
    limits, found = np.linspace(90.5, 220.5, channels, dtype=dtypes[1]), np.empty(x.size, np.int64)
    count = kernels(limits.dtype).find_jumps(x, limits, found)
    assert_array_equal(found[:count], twins.find_jumps(x, limits))


@given(st.integers(1, 300), st.integers(1, 9), st.integers(0, 12))
def test_peaks_match_their_twins(n, channels, radius):
    x = np.rint(3 * noise(n, channels)).astype(np.float32)  # with many ties
    limits = np.arange(channels, dtype=np.float32)
    assert_array_equal(exceeding(x, limits), np.flatnonzero(x > limits))

    events = peaks_among(x, np.arange(x.size), np.ones(channels, np.float32), radius)
    assert_array_equal(events.rows * channels + events.channels, twins.peaks(x, radius))

    neighbours = np.abs(np.subtract.outer(range(channels), range(channels))) <= 2
    expected = Events(*events).take(twins.dominant(*events, neighbours, radius))
    assert_array_equal(one_per_spike(events, neighbours, radius), expected)
