"""What must not decide the clusters, and what must not be mistaken for it."""

import numpy as np
import pytest
import series
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari

import fdem
from fdem import FdemWarning, SlownessMixture, SpectralMixture

TRUTH = np.arange(60) // 20


def ringing(rng, periods, n_times):
    """Twenty series of unit variance for each period."""
    models = [[1.8 * np.cos(2 * np.pi / period), -0.81] for period in periods]
    X = np.vstack([series.autoregressive(rng, model, 20, n_times) for model in models])
    return X / X.std(axis=1, keepdims=True)


def with_wild_values(rng, X):
    X[::3, :][np.arange(20), rng.integers(0, X.shape[1], 20)] += rng.uniform(20, 60, 20)
    return X


def with_trends(rng, X, degree=1):
    times = np.linspace(-1, 1, X.shape[1])
    return X + 8 * rng.normal(size=(len(X), degree)) @ times ** np.arange(1, degree + 1)[:, None]


def with_hum(rng, X):
    return X + rng.lognormal(0.5, 1, (len(X), 1)) * series.sines(rng, 0.3013, *X.shape, noise=0)


def with_glitches_in_all(rng, X):
    for x, start in zip(X, rng.integers(0, X.shape[1] - 2, len(X)), strict=True):
        x[start : start + rng.integers(1, 3)] += rng.choice([-1, 1]) * rng.uniform(20, 80)
    return X


def with_growth_in_half(rng, X):
    X[::2] += np.exp(rng.uniform(3.5, 3.7, (30, 1)) * np.linspace(0, 1, X.shape[1]))
    return X


def with_level_steps(rng, X):
    for x in X[::2]:
        for time in rng.integers(30, X.shape[1] - 30, rng.integers(1, 3)):
            x[time:] += rng.choice([-1, 1]) * rng.uniform(8, 20)
    return X


def with_wandering_hum_in_half(rng, X):
    hum = series.sines(rng, rng.uniform(0.3005, 0.3021, (30, 1)), 30, X.shape[1], noise=0)
    X[::2] += rng.lognormal(1.2, 0.7, (30, 1)) * hum
    return X


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (with_wild_values, "wild values, as in rows 0, 3, 6"),
        (with_trends, "straight trend"),
        (lambda rng, X: with_trends(rng, X, 2), "quadratic trend"),
        (with_hum, "tone at 0.301"),
        (with_glitches_in_all, "wild values, as in rows 0, 1, 2"),
        (with_growth_in_half, "smooth trend"),
        (with_wandering_hum_in_half, "tone at 0.30"),
        (with_level_steps, "changes of level"),
    ],
    ids=["wild values", "lines", "parabolas", "hum", "glitches", "growth", "some hum", "steps"],
)
def test_a_nuisance_is_removed_with_a_note_and_again_in_predict(spoil, words, tmp_path):
    rng = np.random.default_rng(0)
    X, later = (spoil(rng, ringing(rng, (5, 9, 20), n_times)) for n_times in (300, 340))
    with pytest.warns(FdemWarning, match=words):
        model = SpectralMixture(max_clusters=5).fit(X)
    assert ari(TRUTH, model.labels_) == 1
    model.save(tmp_path)
    loaded = fdem.load(tmp_path)
    assert words in loaded.notes_[0]
    assert_array_equal(loaded.predict(later), model.labels_)


def test_trends_that_are_the_classes_stay():
    rng = np.random.default_rng(0)
    X = (TRUTH[:, None] - 1) * np.linspace(-4, 4, 80) + rng.normal(size=(60, 80))
    model = SpectralMixture(3).fit(X)
    assert ari(TRUTH, model.labels_) == 1
    assert model.notes_ == ()


@pytest.mark.parametrize("mark", ["glitches", "steps", "growth", "hum"])
def test_what_may_be_a_nuisance_stays_if_it_is_all_that_makes_the_classes(mark):
    rng = np.random.default_rng(0)
    X = ringing(rng, (9, 9, 9), 300)
    if mark == "glitches":
        X[::2, [100, 101]] += 40
    elif mark == "steps":
        X[::2, 150:] += 8
    else:
        (with_growth_in_half if mark == "growth" else with_wandering_hum_in_half)(rng, X)
    model = SpectralMixture(2).fit(X)
    assert ari(np.arange(60) % 2, model.labels_) > 0.85
    assert model.notes_ == ()


def test_a_slow_cycle_that_marks_a_class_is_not_taken_for_a_trend():
    rng = np.random.default_rng(0)
    y = np.arange(100) < 30
    X = series.autoregressive(rng, 0.3, 100, 100)
    X[y] += 3 * series.sines(rng, 1 / 130, 30, 100, noise=0)
    model = SpectralMixture(2).fit(X)
    assert ari(y, model.labels_) > 0.9
    assert model.notes_ == ()


@pytest.mark.parametrize("n_copies", [2, 8])
def test_copies_at_any_level_and_scale_make_no_clusters(n_copies):
    rng = np.random.default_rng(0)
    X = np.tile(rng.normal(size=(40, 128)), (n_copies, 1))
    X = X * rng.uniform(1, 9, (len(X), 1)) + rng.normal(size=(len(X), 1))
    assert SpectralMixture().fit(X).n_clusters_ == 1


def test_copies_count_in_the_weights():
    X, y = series.sawtooths(20)
    rows = np.r_[np.arange(40), np.tile(np.flatnonzero(y == 1), 2)]
    model = SpectralMixture().fit(X[rows])
    assert_array_equal(model.labels_, 1 - y[rows])
    assert_allclose(model.weights_, [0.75, 0.25], atol=1e-3)
    assert model.log_likelihood_ == pytest.approx(80 * model.score(X[rows]), rel=1e-5)


def test_weeks_are_told_apart_by_their_busy_days_at_any_volume():
    rng = np.random.default_rng(0)
    weeks = np.array([[3, 3, 3, 3, 3, 1, 1], [1, 1, 1, 1, 1, 4, 4], [1, 1, 1, 1, 4, 4, 1]])
    X = rng.poisson(np.exp(rng.uniform(-1, 3, (60, 1))) * np.tile(weeks[TRUTH], 52))
    model = SpectralMixture(max_clusters=5).fit(X)
    assert ari(TRUTH, model.labels_) == 1
    assert model.view_importances_ == {"profile": 1}


def test_a_weekly_profile_is_not_taken_for_a_tone():
    rng = np.random.default_rng(0)
    weeks = np.array([[1, 1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, 1, 0]])
    sizes = rng.lognormal(1.5, 0.5, (60, 1))
    X = sizes * np.tile(weeks[TRUTH], 52) + series.autoregressive(rng, 0.6, 60, 364)
    model = SpectralMixture(3).fit(X)
    assert ari(TRUTH, model.labels_) == 1
    assert model.notes_ == ()


@pytest.mark.parametrize("n_classes", [1, 3])
@pytest.mark.parametrize("nuisance", ["speed", "two speeds", "strength"])
def test_a_slight_shift_or_a_weaker_signal_makes_no_cluster(nuisance, n_classes):
    rng = np.random.default_rng(0)
    classes = TRUTH % n_classes
    speeds = {
        "speed": rng.uniform(0.99, 1.01, (60, 1)),
        "two speeds": rng.choice([1, 1.01], (60, 1)),
    }.get(nuisance, 1)
    sizes = np.exp(rng.uniform(-0.7, 2, (60, 1))) if nuisance == "strength" else 2
    frequencies = np.array([0.11, 0.2, 0.31])[classes, None] * speeds
    X = sizes * series.sines(rng, frequencies, 60, 1000, noise=0) + rng.normal(size=(60, 1000))
    assert ari(classes, SpectralMixture(max_clusters=7).fit_predict(X)) == 1


@pytest.mark.parametrize("likelihood", ["auto", "kl", "whittle", "ar"])
def test_length_does_not_decide_in_fit_or_in_predict(likelihood):
    rng = np.random.default_rng(0)
    X = series.sines(rng, 1 / 24, 60, 400, noise=0.3)
    ragged = [x[:360] for x in X[:30]] + [x[:372] for x in X[30:]]
    model = SpectralMixture(2, likelihood=likelihood).fit(ragged)
    assert ari(np.arange(60) // 30, model.labels_) < 0.1

    # The tone falls on a bin of 360 samples, so only there does it leak less than the broad peak.
    X = np.vstack([X, ringing(rng, [24], 400)])
    model = SpectralMixture(2, likelihood=likelihood).fit(X[:, :360])
    for n_times in (348, 372):
        assert np.mean(model.predict(X[:, :n_times]) == model.labels_) > 0.9


@pytest.mark.parametrize("likelihood", ["auto", "kl", "whittle"])
def test_a_band_leaves_out_stronger_classes_outside_it(likelihood):
    rng = np.random.default_rng(0)
    outside = 30 * series.sines(rng, rng.choice([0.021, 0.443], (60, 1)), 60, 300, noise=0)
    X = ringing(rng, (4, 6, 9), 300) + outside
    model = SpectralMixture(3, likelihood=likelihood, sampling_rate=10, band_hz=(0.8, 3.2)).fit(X)
    assert ari(TRUTH, model.labels_) == 1
    assert_allclose(model.frequencies_[[0, -1]], [0.8, 3.2])
    assert_allclose(model.spectra_.sum(axis=1), 1)
    assert_array_equal(model.predict(X[:2]), model.labels_[:2])


@pytest.mark.parametrize("band", [(0.3, 0.2), (0.1, 15), (0.1, 0.101), 0.2, ("a", "b")], ids=str)
def test_a_band_that_cannot_be_met_is_refused(band):
    with pytest.raises(ValueError, match="band_hz"):
        SpectralMixture(band_hz=band).fit(series.tones([9])[0])


@pytest.mark.parametrize(
    "model",
    [SpectralMixture(2), SpectralMixture(2, likelihood="kl"), SlownessMixture(2)],
    ids=repr,
)
def test_a_series_that_cannot_be_clustered_has_no_label_and_harms_no_other(model):
    X, y = series.tones([20, 20])
    X[3] = 7
    X[8, 10:40] = np.nan
    X[25, 5] = np.inf
    X[30, 5] = np.nan
    words = "constant series in rows 3; infinite values in rows 25; too few .* in rows 8"
    with pytest.warns(FdemWarning, match=words):
        labels = model.fit_predict(X)
    assert_array_equal(np.flatnonzero(labels == -1), [3, 8, 25])
    assert ari(y[labels >= 0], labels[labels >= 0]) == 1
    with pytest.warns(FdemWarning, match=words):
        assert_array_equal(model.predict(X), labels)
        assert_array_equal(np.isnan(model.predict_proba(X)).all(axis=1), labels == -1)
        assert model.score(X) * 37 == pytest.approx(model.log_likelihood_)
    with pytest.warns(FdemWarning, match="constant series in rows 0"):
        assert_array_equal(model.predict(X[3:4]), [-1])

    with pytest.raises(ValueError, match="no series that can be clustered"):
        model.fit(np.ones((5, 9)))
    assert model.n_features_in_ == 64
    assert_array_equal(model.predict(X[:3]), labels[:3])


@pytest.mark.parametrize(("correlation", "n_times"), [(0.5, 64), (0.7, 64), (0.85, 128)])
def test_the_wandering_of_short_stationary_series_is_no_step_or_trend(correlation, n_times):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        slow = series.autoregressive(rng, correlation, 30, n_times)
        fast = series.autoregressive(rng, -0.6, 20, n_times)
        model = SpectralMixture(2).fit(np.vstack([slow, fast]))
        assert not model.notes_
        assert_array_equal(model.labels_, np.arange(50) >= 30)


def test_steps_in_a_few_short_series_are_still_removed():
    rng = np.random.default_rng(0)
    X = ringing(rng, (4, 6, 10), 96)
    X[::6, 40:] += 10
    with pytest.warns(FdemWarning, match="Sudden changes of level"):
        assert ari(TRUTH, SpectralMixture().fit_predict(X)) > 0.9


@pytest.mark.parametrize(("n_times", "every"), [(64, 10), (128, 10), (128, 6)])
def test_curved_trends_in_a_few_short_series_are_still_removed(n_times, every):
    rng = np.random.default_rng(0)
    X = np.vstack([series.autoregressive(rng, model, 30, n_times) for model in (-0.7, 0.2)])
    X[::every] = with_trends(rng, X[::every], degree=3)
    with pytest.warns(fdem.FdemWarning, match="[Tt]rend"):
        assert ari(np.arange(60) // 30, SpectralMixture().fit_predict(X)) > 0.9
