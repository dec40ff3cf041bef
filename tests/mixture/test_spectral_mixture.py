"""The paper's model, and what every likelihood has in common."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import series
import twins
from marks import slow
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import rel_entr
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score as ari

import fdem

SpectralMixture = partial(fdem.SpectralMixture, likelihood="kl")

LIKELIHOODS = pytest.mark.parametrize("likelihood", ["kl", "whittle"])
PAPER_AND_DEFAULT = pytest.mark.parametrize(
    "estimator", [SpectralMixture, fdem.SpectralMixture], ids=["kl", "default"]
)


@pytest.mark.parametrize("seed", range(5))
def test_three_income_clusters_gain_198_5(data, seed):
    X = series.income_growth(data)
    one, three = (SpectralMixture(k, random_state=seed).fit(X).log_likelihood_ for k in (1, 3))
    assert one == pytest.approx(-7503.72, abs=0.01)
    assert three - one == pytest.approx(198.5, abs=0.05)


@pytest.mark.parametrize(("likelihood", "min_ari"), [("kl", 0.70), ("whittle", 0.76)])
def test_the_papers_simulation(likelihood, min_ari):
    model = SpectralMixture(5, likelihood=likelihood)
    scores = [ari(y, model.fit_predict(X)) for X, y in map(series.paper_simulation, range(10))]
    assert np.mean(scores) >= min_ari


@LIKELIHOODS
@pytest.mark.parametrize("init", ["random", "k-means++"])
def test_the_likelihood_never_falls(target, likelihood, init):
    X, path = series.paper_simulation(1)[0], []
    for n_iter in range(1, 30):
        model = SpectralMixture(
            5, likelihood=likelihood, init=init, n_init=1, max_iter=n_iter, tol=0
        )
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model.fit(X)
        assert (model.n_iter_, model.converged_) == (n_iter, False)
        path.append(model.log_likelihood_)
    assert np.diff(path).min() > -1e-8
    assert path[-1] > path[0] + 100


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_output_follows_from_the_papers_formulas(target, dtype):
    X = series.paper_simulation(0)[0].astype(dtype)
    model = SpectralMixture(4, tol=1e-9).fit(X)
    pmf, spectra = twins.periodogram(X), model.spectra_.astype(float)
    responsibilities, log_density = twins.e_step(pmf, 50 * np.log(spectra), np.log(model.weights_))
    assert model.converged_
    assert model.spectra_.dtype == model.predict_proba(X).dtype == model.transform(X).dtype == dtype
    assert_allclose(model.predict_proba(X), responsibilities, atol=1e-4)
    assert_allclose(model.score_samples(X), log_density, rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(log_density.sum(), rel=1e-6)
    assert model.score(X) == pytest.approx(log_density.mean(), rel=1e-6)
    assert_allclose(model.transform(X), rel_entr(pmf[:, None], spectra).sum(axis=2), atol=1e-5)
    assert_allclose(
        spectra, responsibilities.T @ pmf / responsibilities.sum(axis=0)[:, None], atol=2e-4
    )
    assert_allclose(model.weights_, responsibilities.mean(axis=0), atol=2e-4)
    assert_allclose(model.frequencies_, np.arange(1, 26) / 50)
    assert_array_equal(model.labels_, model.predict(X))


def test_the_whittle_likelihood_is_that_of_exponential_bins():
    X = series.paper_simulation(0)[0][:, :49]
    model = SpectralMixture(3, likelihood="whittle").fit(X)
    intercepts = np.log(model.weights_) - np.log(model.spectra_).sum(axis=1)
    _, log_density = twins.e_step(twins.periodogram(X), -1 / model.spectra_, intercepts)
    assert_allclose(model.score_samples(X), log_density)


@pytest.mark.parametrize("sizes", [(60, 30), (80, 40, 60), (50, 90, 40, 70, 60)])
@PAPER_AND_DEFAULT
def test_auto_finds_well_separated_classes_and_says_why(estimator, sizes):
    X, y = series.tones(sizes)
    model = estimator().fit(X)
    selection = model.selection_
    assert ari(y, model.labels_) == 1
    assert selection.chosen == model.n_clusters_ == len(sizes)
    assert selection.chosen in selection.candidates
    assert f"K = {len(sizes)}" in selection.reason in str(selection)
    assert selection.log_likelihood[len(sizes) - 1] == model.log_likelihood_
    gains = selection.log_likelihood[1:] - selection.log_likelihood[0]
    assert_allclose(selection.nec[1:], selection.entropy[1:] / gains)


@PAPER_AND_DEFAULT
def test_auto_leaves_white_noise_whole(estimator):
    assert estimator().fit(np.random.default_rng(0).normal(size=(300, 64))).n_clusters_ == 1


@PAPER_AND_DEFAULT
def test_channels_tell_apart_series_of_one_spectrum(estimator):
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X = rng.normal(size=(120, 3, 40)) * np.array([[3, 1, 1], [1, 1, 3]])[y][:, :, None]
    model = estimator(2).fit(X)
    assert ari(y, model.labels_) == 1
    assert model.spectra_.shape == (2, 3, 20)
    assert_allclose(model.spectra_.sum(axis=(1, 2)), 1)
    assert_array_equal(model.predict(X[:, :, :30]), model.labels_)
    with pytest.raises(ValueError, match=r"fitted to \(3, 'any length'\)"):
        model.predict(X[:, :2])


@PAPER_AND_DEFAULT
def test_the_patched_cell_of_hc1_is_a_cluster(estimator, data):
    spikes = np.load(data / "hc1" / "spikes.npz")
    labels = estimator(3).fit_predict(spikes["X"])
    assert max(np.mean((labels == k) == (spikes["y"] == 1)) for k in range(3)) > 0.9


@LIKELIHOODS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pure_sinusoids_stay_finite(target, likelihood, dtype):
    rng = np.random.default_rng(0)
    X, y = series.labelled([series.sines(rng, f / 32, 10, 32, noise=0) for f in (2, 5, 9)])
    X = X.astype(dtype)
    model = SpectralMixture(2, likelihood=likelihood).fit(X[:20])
    assert ari(y[:20], model.labels_) == 1
    assert np.isfinite(model.log_likelihood_)
    assert np.isfinite(model.score_samples(X)).all() and np.isfinite(model.transform(X)).all()
    assert_allclose(model.predict_proba(X).sum(axis=1), 1, rtol=1e-6)


@LIKELIHOODS
@pytest.mark.parametrize("init", ["random", "k-means++"])
@pytest.mark.parametrize("n_clusters", [4, 40])
def test_more_clusters_than_distinct_series_gives_fewer(likelihood, init, n_clusters):
    X = np.tile(series.tones([1, 1, 1])[0], (4, 1))
    with pytest.warns(ConvergenceWarning, match="only 3 of .* rows 3, 4, 5.* repeat"):
        model = SpectralMixture(n_clusters, likelihood=likelihood, init=init).fit(X)
    assert model.n_clusters_ == 3
    assert_allclose(model.weights_, 1 / 3)
    assert ari(np.arange(12) % 3, model.labels_) == 1


@pytest.mark.parametrize("likelihood", ["kl", "whittle", "auto"])
@pytest.mark.parametrize("n_clusters", [7, "auto"])
def test_fit_predict_equals_fit_then_predict_with_many_restarts(likelihood, n_clusters):
    X, model = series.paper_simulation(0)[0], SpectralMixture(n_clusters, likelihood=likelihood)
    assert_array_equal(model.fit_predict(X), clone(model).fit(X).predict(X))


@pytest.mark.parametrize("likelihood", ["kl", "whittle", "auto"])
def test_a_chosen_k_fits_as_well_as_a_given_one(likelihood):
    rng = np.random.default_rng(0)
    frequencies = rng.choice([0.1, 0.3], (60, 1)) + rng.choice(np.arange(4) / 1000, (60, 1))
    X = series.sines(rng, frequencies, 60, 1000)
    chosen = SpectralMixture(likelihood=likelihood, max_clusters=4).fit(X)
    given = SpectralMixture(chosen.n_clusters_, likelihood=likelihood).fit(X)
    assert chosen.n_clusters_ > 1
    assert chosen.log_likelihood_ >= given.log_likelihood_


@pytest.mark.parametrize("likelihood", ["kl", "auto"])
def test_one_series_is_one_cluster(likelihood):
    assert_array_equal(
        SpectralMixture(likelihood=likelihood).fit_predict(series.tones([1])[0]), [0]
    )


@PAPER_AND_DEFAULT
def test_constant_and_nan_series_are_named(estimator):
    X = series.tones([20_000])[0]
    X[19_000], X[7, 3] = 2, np.nan
    with pytest.raises(ValueError, match="NaN or inf in rows 7; constant series in rows 19000"):
        estimator(2, gaps="raise").fit(X)


def test_threads_change_no_bit():
    X, y = series.tones([30_000, 20_000, 400])
    one, three = (SpectralMixture(3, n_threads=n).fit(X) for n in (1, 3))
    assert_array_equal(one.spectra_, three.spectra_)
    assert one.log_likelihood_ == three.log_likelihood_
    assert ari(y, one.labels_) == 1


@pytest.mark.parametrize("likelihood", ["kl", slow("auto")])
def test_a_million_series_need_no_n_by_k_array(likelihood):
    X = np.random.default_rng(0).standard_normal((1_000_000, 8), np.float32)
    tracemalloc.start()
    SpectralMixture(32, likelihood=likelihood, n_init=4, tol=1e-2, n_threads=2).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * len(X) * 32 * 4


@PAPER_AND_DEFAULT
def test_it_clones_pickles_and_knows_when_it_is_unfitted(estimator):
    X = series.tones([20, 20])[0]
    model = estimator(2, random_state=np.random.RandomState(1)).fit(X)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.labels_)
    with pytest.raises(NotFittedError):
        clone(model).predict(X)


@pytest.mark.parametrize(
    "option",
    [
        {"n_clusters": 0},
        {"n_clusters": "many"},
        {"max_clusters": 0},
        {"likelihood": "gauss"},
        {"init": "first"},
        {"n_init": 0},
        {"max_iter": 1.5},
        {"tol": -1},
        {"random_state": "x"},
        {"n_threads": 0},
    ],
    ids=str,
)
@PAPER_AND_DEFAULT
def test_a_bad_option_is_named(estimator, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}"):
        estimator(**option).fit(series.tones([9])[0])


@PAPER_AND_DEFAULT
def test_partial_fit_reaches_the_batch_fit(estimator):
    X, _ = series.tones([3000, 2000, 1000], n_times=24)
    X = np.random.default_rng(0).permutation(X)
    whole, stream = estimator(3).fit(X), estimator(3).partial_fit(X[:30])
    start = np.abs(np.sort(stream.weights_) - np.sort(whole.weights_)).max()
    for batch in np.array_split(X[30:], 60):
        stream.partial_fit(batch)
    order = np.argsort(-stream.weights_)
    assert_allclose(stream.spectra_[order], whole.spectra_, atol=0.01)
    assert np.abs(stream.weights_[order] - whole.weights_).max() < 0.015 < start
    assert ari(stream.predict(X), whole.labels_) > 0.99


@pytest.mark.parametrize("shape", [(64,), (500,), (2, 64)])
@pytest.mark.parametrize("likelihood", ["kl", "whittle"])
def test_one_series_is_predicted_and_checked_as_a_batch_is(shape, likelihood):
    X = np.random.default_rng(0).normal(size=(1100, *shape))
    model = SpectralMixture(3, likelihood=likelihood, n_init=1, tol=0.1, gaps="raise").fit(X)
    for some in (X[:1], X[:3].astype("f4")):
        assert_allclose(model.predict_proba(some), model.predict_proba(X)[: len(some)], atol=1e-3)
    assert_array_equal(model.predict(X[5:6]), model.labels_[5:6])
    with pytest.raises(ValueError, match="constant series in rows 0"):
        model.predict(0 * X[:1])
    with pytest.raises(ValueError, match="at least 3 samples"):
        model.predict(X[:1, ..., :2])


@pytest.mark.parametrize("seed", [0, 7, 2**70])
def test_a_seed_draws_what_numpys_generator_of_it_draws(seed):
    X = np.random.default_rng(0).normal(size=(50, 64))
    model = SpectralMixture(3, init="random", n_init=1, tol=0.1)
    expected = model.set_params(random_state=np.random.default_rng(seed)).fit(X).spectra_
    for _ in range(2):  # the second time, its hash is remembered
        assert_array_equal(model.set_params(random_state=seed).fit(X).spectra_, expected)


def test_the_selection_of_a_given_size_is_that_of_the_latest_fit():
    X = np.random.default_rng(0).normal(size=(50, 64))
    model = SpectralMixture(3, n_init=1)
    with pytest.raises(NotFittedError):
        _ = model.selection_
    assert model.fit(X).selection_.chosen == 3
    likelihoods = [SpectralMixture(1).fit(X[:30]).log_likelihood_]
    likelihoods.append(model.set_params(n_clusters=2).fit(X[:30]).log_likelihood_)
    model.partial_fit(X[30:])
    for copy in pickle.loads(pickle.dumps(model)), model:
        assert copy.selection_.chosen == 2
        assert_array_equal(copy.selection_.log_likelihood, likelihoods)


@pytest.mark.parametrize("n_times", [64, 4096])  # large arrays are screened by their sums
@pytest.mark.parametrize("order", "CF")
def test_faulty_series_are_found_among_values_whose_sums_overflow(n_times, order):
    X = 1e37 * (2 + np.random.default_rng(0).random((30, n_times), np.float32))
    X[3, 5], X[3, 6], X[7] = np.inf, -np.inf, 1e37
    X[9, 5] = np.nan
    model = SpectralMixture(1)
    with pytest.warns(fdem.FdemWarning, match="constant series in rows 7; infinite .* rows 3"):
        model.fit(np.asarray(X, order=order))
    assert np.flatnonzero(model.labels_ < 0).tolist() == [3, 7]
