"""Whitening, splitting, pruning and merging, each on its own."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from stages import RATE, template, whitened_traces

from fdem._sorter.core.trajectory import Trajectory
from fdem._sorter.learning.pruning import is_centred, is_distinct, pruned
from fdem._sorter.learning.splitting import cluster, split, two_modes


@pytest.fixture(scope="module")
def tetrode():
    return whitened_traces(np.random.default_rng(0).normal(size=(2 * RATE, 4)))


@pytest.mark.parametrize("count", [2, 3])
def test_clouds_far_apart_are_split(count):
    n_parts = []
    for size in range(30, 300, 9):
        classes = np.arange(count).repeat(size)
        noise = np.random.default_rng(size).normal(size=(len(classes), 40))
        parts = split(noise + 7 * np.eye(40)[classes])
        assert {np.median(classes[part]) for part in parts} == set(range(count))
        assert min(np.mean(classes[part] == np.median(classes[part])) for part in parts) > 0.9
        n_parts.append(len(parts))
    # A cut may go through a third cloud, or find a valley by chance. Pruning mends both.
    assert np.mean(n_parts) < 1.15 * count


@pytest.mark.parametrize("size", [500, 40_000])
def test_two_modes_are_told_apart_in_a_train_of_any_length(size):
    is_high = np.arange(size) < 0.9 * size
    values = np.random.default_rng(0).normal(size=size) + 14 * is_high
    assert_array_equal(two_modes(values, values > 10), is_high)


def test_one_cloud_is_seldom_split_however_long():
    rng, stretch = np.random.default_rng(0), np.append(10, np.ones(39))
    n_parts = [len(split(stretch * rng.normal(size=(size, 40)))) for size in range(12, 800, 8)]
    assert np.mean(n_parts) < 1.05


def test_two_units_whose_difference_turns_with_drift_are_split_in_bands():
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 800)
    signs, points = rng.choice([-1, 1], 800), rng.normal(size=(800, 40))
    points[:, :2] += 4 * signs[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    assert len(split(points)) == 1
    parts = split(points, in_bands=True)
    assert min(abs(signs[part].mean()) for part in parts) > 0.95


def test_clustering_finds_the_units_and_leaves_out_collisions():
    rng, classes = np.random.default_rng(0), np.repeat([0, 1, 2], [150, 40, 15])
    features = 3 * rng.normal(size=(3, 4, 10))[classes] + rng.normal(size=(205, 4, 10))
    collisions = features[:20] + 4 * rng.normal(size=(20, 4, 10))
    parts = cluster(np.vstack([features, collisions]).astype("f4"), np.eye(10, 32), seed=0)
    classes = np.append(classes, [-1] * 20)
    assert sorted(np.median(classes[part]) for part in parts) == [0, 1, 2]
    assert sum(np.sum(classes[part] == np.median(classes[part])) for part in parts) >= 200
    assert all((classes[part] >= 0).all() for part in parts)


def test_pruning_drops_twins_sums_noise_and_echoes_and_keeps_units(tetrode):
    a, b = [40, 20, 10, 5], [10, 20, 5, 40]
    units = [template(tetrode, a, 900), template(tetrode, b, 800)]
    units.append(template(tetrode, [40, 10, 20, 5], 9))
    still = Trajectory.still([None])
    for extra in (template(tetrode, np.add(a, 0.5), 100), template(tetrode, np.add(a, b), 10)):
        assert pruned(tetrode, still, [extra, *units]) == units
    assert all(is_distinct(unit) and is_centred(tetrode, unit) for unit in units)
    assert not is_distinct(template(tetrode, [4, 1, 0, 0], 500))
    assert not is_centred(tetrode, template(tetrode, [5, 5, 50, 5], 500, peak_channel=0))
