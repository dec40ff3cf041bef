"""The shortcuts for millions of spikes give what the plain computations do."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fdem._sorter.core.indexing import indices_by_label
from fdem._sorter.quality.artefacts import is_periodic
from fdem._sorter.quality.spike_parts import _spikes_near
from fdem._threads import Threads


@pytest.mark.parametrize("n_threads", [1, 3])
def test_labels_of_several_batches_are_grouped_in_order(n_threads):
    labels = np.random.default_rng(0).choice([-1, 0, 2, 3, 9], 300_000)
    with Threads(n_threads) as threads:
        by_label = indices_by_label(labels, 5, threads)
    assert len(by_label) == 5
    for label, indices in enumerate(by_label):
        assert_array_equal(indices, np.flatnonzero(labels == label))


@pytest.mark.parametrize(
    ("n_equal", "n_other", "expected"), [(20, 20, False), (21, 20, True), (21, 21, False)]
)
def test_a_train_is_periodic_if_over_half_of_its_intervals_are_equal(n_equal, n_other, expected):
    equal = 3000 + np.arange(n_equal) % 5  # within 0.15 ms, at 30 kHz
    intervals = np.append(equal, 2050 + 100 * np.arange(n_other))
    train = np.append([0], np.random.default_rng(0).permutation(intervals)).cumsum()
    assert is_periodic(train, 30) == expected


def test_no_spike_near_a_screened_one_is_left_out():
    rng = np.random.default_rng(0)
    trains = [np.sort(rng.integers(-20, 20_000, n)) for n in (3000, 0, 500)]
    screened = np.concatenate([trains[0][[0, -1]], trains[2][::50]])
    for train, kept in zip(trains, _spikes_near(trains, screened, 30), strict=True):
        distances = np.abs(train[:, None] - screened).min(axis=1)
        assert np.isin(train[distances <= 30], kept).all()
        assert not np.isin(train[distances >= 60], kept).any()
