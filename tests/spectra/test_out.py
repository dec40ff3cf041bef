"""`out=`, of the periodogram and of sliding slowness."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fdem

CALLS = {
    "periodogram": lambda x, out: fdem.periodogram(x, out=out)[1],
    "sliding": lambda x, out: fdem.sliding_slowness(x, 11, axis=1, out=out),
}
pytestmark = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture
def x():
    return np.random.default_rng(0).normal(size=(6, 20))  # both results are (6, 10)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: np.zeros((6, 11)), r"shape \(6, 11\).*np.empty\(\(6, 10\), np.float64\)"),
        (lambda x: np.zeros((6, 10), "f4"), "dtype float32"),
        (lambda x: np.zeros((6, 10), ">f8"), "dtype >f8"),
        (lambda x: read_only(np.zeros((6, 10))), "read-only"),
        (lambda x: np.lib.stride_tricks.as_strided(np.zeros(10), (6, 10), (0, 8)), "broadcast"),
        (lambda x: x[:, 10:], "shares memory with the input"),
        (lambda x: [[0.0] * 10] * 6, "must be a NumPy array, not list"),
    ],
)
def test_a_wrong_one_is_refused_and_not_written_to(call, x, make, message):
    out = make(x)
    before = np.array(out)
    with pytest.raises(ValueError, match=message):
        call(x, out)
    assert_array_equal(out, before)


@pytest.mark.parametrize("order", "CF")
def test_any_layout_is_filled_and_returned(call, x, order, tmp_path):
    both = np.zeros((6, 40))
    both[:, :20] = x
    outs = [
        np.empty((6, 10)),
        np.empty((6, 10), order="F"),
        np.empty((6, 10))[::-1],
        np.frombuffer(bytearray(481), offset=1).reshape(6, 10),
        np.memmap(tmp_path / "out", np.float64, "w+", shape=(6, 10)),
    ]
    for out in outs:
        assert call(x.copy(order=order), out) is out
        assert_array_equal(out, call(x, None))
    assert_array_equal(call(both[:, :20], both[:, 20::2]), call(x, None))
    assert not both[:, 21::2].any()
