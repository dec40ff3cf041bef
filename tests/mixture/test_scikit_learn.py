import matplotlib
import numpy as np
import pandas as pd
import pytest
import series
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import fdem


def cannot_apply(estimator):
    checks = {
        "check_clustering": "its blobs are series of two samples, which all have one spectrum",
    }
    if isinstance(estimator, fdem.SlownessMixture):
        two_samples = [
            "estimators_overwrite_params",
            "estimators_fit_returns_self",
            "readonly_memmap_input",
            "fit_idempotent",
            "fit_check_is_fitted",
            "n_features_in",
        ]
        checks |= {
            f"check_{name}": "series of two samples have no slowness" for name in two_samples
        }
    return checks


@pytest.mark.filterwarnings("ignore::fdem.FdemWarning")
@parametrize_with_checks(
    [
        fdem.SpectralMixture(n_init=2),
        fdem.SpectralMixture(n_init=2, likelihood="kl"),
        fdem.SlownessMixture(n_init=2),
    ],
    expected_failed_checks=cannot_apply,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipelines_and_grid_searches():
    X, y = series.tones([40, 40, 40])
    pipeline = make_pipeline(
        FunctionTransformer(np.diff), fdem.SpectralMixture(3), LogisticRegression()
    )
    assert pipeline.fit(X[::2], y[::2]).score(X[1::2], y[1::2]) == 1
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(fdem.SpectralMixture(), {"n_clusters": [1, 2, 3]}, cv=folds).fit(X)
    assert search.best_params_ == {"n_clusters": 3}


def test_data_frames_in_and_out():
    X = series.tones([20, 20])[0]
    frame = pd.DataFrame(
        X, index=[f"s{i}" for i in range(40)], columns=pd.date_range("2020", periods=64)
    )
    model = fdem.SpectralMixture(2).set_output(transform="pandas").fit(frame)
    assert_array_equal(model.labels_, fdem.SpectralMixture(2).fit_predict(X))
    assert list(model.transform(frame).index) == list(frame.index)


def test_a_frame_of_dates_has_its_series_in_columns_and_its_rate_in_hz():
    X, y = series.tones([20, 20])
    frame = pd.DataFrame(X.T, pd.date_range("2020", periods=64, freq="100ms")).add_prefix("s")
    model = fdem.SpectralMixture(2).set_output(transform="pandas").fit(frame)
    assert_array_equal(model.labels_ == model.labels_[0], y == 0)
    assert model.frequencies_[-1] == pytest.approx(5)
    assert list(model.transform(frame).index) == list(frame.columns)
    assert fdem.SpectralMixture(2, sampling_rate=1).fit(frame).frequencies_[-1] == 0.5
    with pytest.raises(ValueError, match="sampling rate of 5, but the model was fitted at 10"):
        model.predict(frame.iloc[::2])


@pytest.mark.parametrize("form", [np.array, list, lambda X: list(map(pd.DataFrame, X))])
def test_channels_last_are_refused(form):
    X = np.random.default_rng(0).normal(size=(9, 200, 3))
    with pytest.raises(ValueError, match=r"X\)?.transpose\(0, 2, 1\).* pass tuple\(X\)"):
        fdem.SpectralMixture().fit(form(X))
    assert fdem.SpectralMixture(1, likelihood="kl").fit(tuple(X)).spectra_.shape == (1, 200, 1)


def test_a_list_of_frames_is_read_by_its_times_and_column_names():
    tones, y = series.tones([15, 15])
    X = np.stack([tones, np.random.default_rng(0).normal(size=tones.shape)], axis=1)
    times = pd.date_range("2020", periods=64, freq="100ms")
    frames = [pd.DataFrame(x.T, times, ["a", "b"])[: 64 - i % 3] for i, x in enumerate(X)]
    frames[4] = frames[4][["b", "a"]]
    model = fdem.SpectralMixture(2).fit(frames)
    assert_array_equal(model.labels_ == model.labels_[0], y == 0)
    assert model.frequencies_[-1] == pytest.approx(5)
    assert_array_equal(model.predict([frame[["b", "a"]] for frame in frames]), model.labels_)
    with pytest.raises(ValueError, match="frame 1 of X has the channels a, c"):
        model.predict([frames[0], frames[1].rename(columns={"b": "c"})])


@pytest.mark.parametrize("form", [pd.Index, pd.DatetimeIndex.to_period, lambda days: days.date])
def test_a_list_of_pandas_series_has_gaps_where_their_dates_skip(form):
    X = series.tones([10, 10])[0]
    days = form(pd.date_range("2020", periods=64))
    X[np.arange(20), 10 + np.arange(20)] = np.nan
    dated = [pd.Series(x, days).dropna() for x in X]
    ours, with_nan = (fdem.SpectralMixture(2, likelihood="kl").fit(given) for given in (dated, X))
    assert_array_equal(ours.spectra_, with_nan.spectra_)
    assert ours.frequencies_[-1] == pytest.approx(1 / (2 * 86_400))
    assert_array_equal(ours.predict(dated), with_nan.labels_)


@pytest.mark.parametrize("n_cut", [0, 1])
def test_masked_values_in_a_list_are_gaps(n_cut):
    X = series.tones([10, 10])[0]
    X[:, 20] = 999
    masked = [np.ma.masked_equal(x[: 64 - n_cut * i], 999) for i, x in enumerate(X)]
    ours, with_nan = (
        fdem.SpectralMixture(2, likelihood="kl").fit(given)
        for given in (masked, [x.filled(np.nan) for x in masked])
    )
    assert_array_equal(ours.spectra_, with_nan.spectra_)


def test_plots_draw_the_model_on_the_axes_given():
    model = fdem.SpectralMixture(sampling_rate=12).fit(series.tones([20, 30])[0])
    left, right = Figure().subplots(1, 2)
    assert fdem.plot_spectra(model, ax=left) is left
    assert_allclose([line.get_ydata() for line in left.lines], model.spectra_)
    assert_allclose(left.lines[0].get_xdata(), 12 * np.arange(1, 33) / 64)
    assert fdem.plot_selection(model, ax=right) is right
    assert_allclose(np.diff(right.lines[0].get_ydata()), np.diff(model.selection_.log_likelihood))


def test_a_plot_makes_its_own_axes():
    matplotlib.use("agg")
    assert len(fdem.plot_spectra(fdem.SpectralMixture(2).fit(series.tones([9, 9])[0])).lines) == 2
