"""Each kernel beside its peers, in the layouts that suit them. Every result is checked."""

import bottleneck
import numpy as np
import pytest
import scipy.fft
import twins
from numpy.testing import assert_allclose
from scipy.signal import sosfiltfilt

import fdem
from fdem._mixture.em import Mixture, maximise
from fdem._mixture.families import KullbackLeibler
from fdem._mixture.features import Features
from fdem._spikes.cleaning.bandpass import Bandpass
from fdem._threads import Threads


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@pytest.mark.parametrize("contender", ["fdem", "bottleneck"])
@pytest.mark.parametrize("channels", [1, 4, 32, 384])
def test_sliding_slowness(race, channels, contender):
    x = noise(8_000_000 // channels, channels)
    rows = np.ascontiguousarray(x.T)

    def by_bottleneck():
        ratio = bottleneck.move_var(np.diff(rows), 54, ddof=1)[:, 53:]
        ratio /= bottleneck.move_var(rows, 55, ddof=1)[:, 54:]
        return ratio.T

    run = {"fdem": lambda: fdem.sliding_slowness(x, 55, n_threads=1), "bottleneck": by_bottleneck}
    values = race(f"slowness, 8M samples, {channels} ch", 4, contender, run[contender])
    assert_allclose(values[:46], twins.sliding_slowness(x[:100], 55), rtol=1e-3)


@pytest.mark.parametrize("contender", ["fdem", "scipy.fft"])
@pytest.mark.parametrize(("n_times", "target"), [(50, None), (55, None), (64, 3), (1024, None)])
def test_periodogram(race, n_times, target, contender):
    X = noise(12_800_000 // n_times, n_times)

    def by_scipy():
        transform = scipy.fft.rfft(X)[:, 1:]  # leaving out bin 0 removes the mean
        power = transform.real**2 + transform.imag**2
        if n_times % 2 == 0:
            power[:, -1] /= 2
        power /= power.sum(axis=1, keepdims=True)
        return power

    run = {"fdem": lambda: fdem.periodogram(X, n_threads=1)[1], "scipy.fft": by_scipy}
    pmf = race(f"periodograms, 12.8M samples, T = {n_times}", target, contender, run[contender])
    assert_allclose(pmf[:100], twins.periodogram(X[:100]), atol=1e-6)


@pytest.mark.parametrize("contender", ["fdem", "NumPy, n by K", "NumPy, K by n"])
@pytest.mark.parametrize(("n_clusters", "target"), [(3, None), (8, 6), (32, None)])
def test_em_iteration(race, n_clusters, target, contender):
    pmf = fdem.periodogram(noise(500_000, 64))[1]
    spectra = (pmf[:n_clusters] + pmf.mean(axis=0)) / 2
    weights = np.full(n_clusters, 1 / n_clusters, np.float32)
    features, start = Features.of(pmf, Threads(1)), Mixture(weights[None], spectra[None])

    def by_fdem():
        found = features.statistics(*start.linear_form(KullbackLeibler(64)))
        return maximise(found, features).means[0], found.log_likelihood[0]

    def by_numpy():  # in place throughout, and spared the entropy
        slopes = 64 * np.log(spectra)
        scores = slopes @ pmf.T if contender.endswith("K by n") else (pmf @ slopes.T).T
        scores += np.log(weights)[:, None]
        best = scores.max(axis=0)
        scores -= best
        np.exp(scores, out=scores)
        total = scores.sum(axis=0)
        scores /= total
        return scores @ pmf / scores.sum(axis=1)[:, None], (best + np.log(total)).sum(dtype=float)

    work = f"EM iteration, 500,000 x 32, K = {n_clusters}"
    means, likelihood = race(work, target, contender, by_fdem if contender == "fdem" else by_numpy)
    sums, sizes, expected, _ = twins.em_step(pmf, 64 * np.log(spectra), np.log(weights))
    assert_allclose(means, sums / sizes[:, None], rtol=1e-2)
    assert likelihood == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("contender", ["fdem", "sosfiltfilt"])
@pytest.mark.parametrize("channels", [4, 32, 384])
def test_bandpass(race, channels, contender):
    x = (100 * noise(6_000_000 // channels, channels)).astype(np.int16)
    rows, bandpass = np.ascontiguousarray(x.T, np.float32), Bandpass.design(300, 6000, 30_000)
    inner = slice(bandpass.margin, -bandpass.margin)
    run = {
        "fdem": lambda: bandpass.apply(x),
        "sosfiltfilt": lambda: sosfiltfilt(bandpass.sos, rows).T[inner],
    }
    filtered = race(f"band-pass, 6M samples, {channels} ch", None, contender, run[contender])
    assert_allclose(filtered[:, 0], sosfiltfilt(bandpass.sos, rows[0])[inner], atol=0.05)
