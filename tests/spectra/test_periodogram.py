import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fdem
from fdem._kernels import kernels
from fdem._spectra.direct import direct_pmf
from fdem._spectra.fast import fast_pmf, radices
from fdem._spectra.fftw import fftw_pmf

pytestmark = pytest.mark.usefixtures("target")
SHORT_AND_LONG = pytest.mark.parametrize("n_times", [20, 1000, 1001])


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


@pytest.mark.parametrize("transform", [direct_pmf, fftw_pmf])
@pytest.mark.parametrize(("dtype", "atol"), [("f4", 2e-6), ("f8", 1e-13)])
def test_both_transforms_match_the_twin_at_every_short_length(transform, dtype, atol):
    for n_times in range(2, 70):
        X = noise(67, 2, n_times).astype(dtype)
        pmf = np.empty((67, 2, n_times // 2), dtype)
        transform(X, pmf)
        assert_allclose(pmf, twins.periodogram(X), atol=atol)


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-5), ("f8", 1e-12)])
def test_the_fast_transform_matches_the_twin_at_the_lengths_that_it_takes(dtype, rtol):
    for n_times in [*filter(radices, range(4, 800)), 4802, 6250, 8192]:
        X = noise(19, 1 + n_times % 3, n_times).astype(dtype)
        pmf = np.empty((*X.shape[:2], n_times // 2), dtype)
        fast_pmf(X, pmf)
        assert_allclose(pmf, twins.periodogram(X), rtol=rtol, atol=rtol / n_times)


@given(
    st.integers(1, 140),
    st.sampled_from([(), (1,), (3,), (70,)]),
    st.integers(8, 700),
    st.sampled_from(["f4", "f8", "i2", "u2", "i4", ">f4"]),
    st.sampled_from("CF"),
)
def test_any_shape_dtype_and_layout_matches_the_twin(n_series, channels, n_times, dtype, order):
    X = (2000 + 100 * noise(n_series, *channels, n_times)).astype(dtype, order=order)
    X.flags.writeable = False
    frequencies, pmf = fdem.periodogram(X)
    assert_allclose(frequencies, np.fft.rfftfreq(n_times)[1:])
    assert pmf.dtype == (np.float64 if dtype in ("f8", "i4") else np.float32)
    assert_allclose(pmf, twins.periodogram(X), atol=2e-6)


def test_each_bin_holds_its_share_of_the_variance():
    t = np.arange(16)
    frequencies, pmf = fdem.periodogram(7 + 2 * np.sin(2 * np.pi * t / 8) + (-1) ** t)
    assert_allclose(pmf[np.isin(frequencies, [1 / 8, 1 / 2])], [2 / 3, 1 / 3])


@SHORT_AND_LONG
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("f8", 1, 1e8), ("f4", 1e-25, 0), ("f4", 1e30, 0), ("f8", 1e-200, 0), ("f8", 1e200, 0)],
)
def test_offset_and_scale_change_nothing(n_times, dtype, scale, offset):
    X = noise(5, n_times)
    pmf = fdem.periodogram((X * scale + offset).astype(dtype))[1]
    assert_allclose(pmf, twins.periodogram(X), atol=1e-6)


def test_a_long_prime_length_leaves_its_input_alone():
    X = noise(2, 100_003)
    before = X.copy()
    assert_allclose(fdem.periodogram(X)[1], twins.periodogram(before), atol=1e-14)
    assert_array_equal(X, before)


@SHORT_AND_LONG
def test_a_series_gets_the_same_bits_in_any_company(n_times):
    X = noise(3_000_000 // n_times, n_times).astype(np.float32)
    whole = fdem.periodogram(X, n_threads=1)[1]
    assert_array_equal(fdem.periodogram(X, n_threads=3)[1], whole)
    assert_array_equal(fdem.periodogram(X[77:80])[1], whole[77:80])


@SHORT_AND_LONG
def test_rows_without_a_spectrum_are_named(n_times):
    X = noise(90, n_times)
    X[[3, 80]], X[5, 2], X[6, 0] = 0.1, np.nan, np.inf
    with pytest.raises(ValueError, match="NaN or inf in rows 5, 6; constant series in rows 3, 80"):
        fdem.periodogram(X)


def test_a_dead_channel_just_has_no_mass():
    X = noise(4, 3, 20)
    X[:, 1] = 5
    assert_array_equal(fdem.periodogram(X)[1][:, 1], 0)


@pytest.mark.parametrize("shape", [(5, 1), (2, 2, 2, 8), (3, 0, 8)])
def test_bad_shapes_are_refused(shape):
    with pytest.raises(ValueError, match="must have shape"):
        fdem.periodogram(np.ones(shape))


@given(st.lists(st.sampled_from([0.0, 1.0, 2.0, 3.0, np.nan]), max_size=5))
def test_the_range_check_matches_numpy(values):
    values = np.array(values)
    assert kernels(values.dtype).all_between(values, 0, 3) == ((values > 0) & (values < 3)).all()
