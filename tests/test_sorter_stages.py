"""Whitening, splitting, pruning and merging, each on its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter, welch
from stages import RATE, template, whitened_traces

from fdem._sorter.chunks import Chunk
from fdem._sorter.clustering.splitting import cluster, split
from fdem._sorter.curation.merging import merge_templates
from fdem._sorter.matching.matcher import Matcher
from fdem._sorter.templates.pruning import pruned

SEEDS = st.integers(0, 2**16)


@pytest.fixture(scope="module")
def tetrode():
    return whitened_traces(np.random.default_rng(0).normal(size=(2 * RATE, 4)))


def test_whitening_leaves_noise_uncorrelated_flat_and_of_unit_variance_along_a_spike():
    rng, depths = np.random.default_rng(0), 20.0 * np.arange(8)
    mixing = np.linalg.cholesky(np.exp(-np.abs(depths[:, None] - depths) / 40))
    noise = lfilter([1], [1, -0.7], rng.normal(size=(6 * RATE, 8)) @ mixing.T, axis=0)
    whitened = whitened_traces(noise * np.linspace(1, 3, 8), depths)
    x = whitened.whitener.apply(whitened.read(Chunk(0, RATE, 5 * RATE)))[:, :60_000]
    assert np.corrcoef(noise.T)[0, 1] > 0.55
    assert_allclose(np.corrcoef(x), np.eye(8), atol=0.05)
    hz, power = welch(x, RATE / whitened.step, nperseg=64)
    in_band = power.mean(axis=0)[(hz > 700) & (hz < 3500)]
    assert in_band.max() < 1.25 * in_band.min()
    burst = np.hanning(24) * np.sin(2 * np.pi * 2000 * np.arange(24) * whitened.step / RATE)
    assert_allclose(lfilter(burst / np.linalg.norm(burst), 1, x).std(axis=1), 1, atol=0.1)


@given(SEEDS, st.integers(30, 300), st.integers(2, 3))
def test_clouds_seven_sd_apart_are_split(seed, size, count):
    classes = np.arange(count).repeat(size)
    points = np.random.default_rng(seed).normal(size=(len(classes), 40)) + 7 * np.eye(40)[classes]
    parts = split(points)
    assert {np.median(classes[part]) for part in parts} == set(range(count))
    assert len(parts) <= 2 * count - 2  # a first cut may go through a third cloud; pruning mends it
    assert min(np.mean(classes[part] == np.median(classes[part])) for part in parts) > 0.9


@given(SEEDS, st.integers(12, 800), st.floats(1, 20))
def test_one_cloud_stays_whole_however_long(seed, size, length):
    points = np.random.default_rng(seed).normal(size=(size, 40))
    points[:, 0] *= length
    assert len(split(points)) == 1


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
    redundant = {
        "twin": template(tetrode, np.add(a, 0.5), 100),
        "sum": template(tetrode, np.add(a, b), 10),
        "noise": template(tetrode, [4, 1, 0, 0], 500),
        "echo": template(tetrode, [5, 5, 50, 5], 500, peak_channel=0),
    }
    for name, extra in redundant.items():
        assert pruned(tetrode, [extra, *units]) == units, name


def refractory_train(rng, n):
    return np.cumsum(90 + rng.exponential(900, n)).astype(np.int64)


@pytest.mark.parametrize(
    ("kind", "is_one"), [("shared", True), ("bursts", True), ("apart", False), ("unlike", False)]
)
def test_merging_needs_like_templates_and_the_trains_of_one_neuron(tetrode, kind, is_one):
    rng = np.random.default_rng(0)
    train = refractory_train(rng, 6000)
    coin = rng.random(len(train)) < 0.6
    trains = {
        "bursts": [train[::20], train[::20][coin[::20]] + 150],
        "apart": [train, refractory_train(rng, 5000)],
    }.get(kind, [train[coin], train[~coin]])
    second = [2, 5, 30, 30] if kind == "unlike" else [28, 20, 5, 5]
    templates = [template(tetrode, sizes, 500) for sizes in ([40, 20, 10, 5], second)]
    leaders, lags = merge_templates(Matcher(tetrode, templates), trains, train[-1])
    assert_array_equal([leaders, lags], [[0, 0 if is_one else 1], [0, 0]])
