"""The kernels of the mixture's EM, against their NumPy twins."""

import signal

import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fdem._kernels import mixture_kernels
from fdem._mixture.em import (
    Mixture,
    RunningFits,
    best_restart,
    fit_in_kernel,
    iterate_em,
    iterate_em_in_kernel,
    tidy,
)
from fdem._mixture.families import KullbackLeibler
from fdem._mixture.features import Features, RelativeForm, panels_of
from fdem._threads import Threads

pytestmark = pytest.mark.usefixtures("target")
TOLERANCE = {"f4": 2e-4, "f8": 1e-10}
WIDTHS = st.integers(1, 70) | st.integers(185, 1200)  # for panels, and for rows


def random_problem(n_rows, width, n_clusters, dtype, n_models=2):
    """Return random pmfs (n_rows, width), and the slopes and intercepts of some mixtures."""
    rng = np.random.default_rng(n_rows)
    rows = rng.dirichlet(np.ones(width), n_rows).astype(dtype)
    slopes = 30 * np.log(rng.dirichlet(np.full(width, 5), (n_models, n_clusters)))
    return rows, slopes, np.log(rng.dirichlet(np.ones(n_clusters), n_models))


@given(st.integers(1, 700), WIDTHS, st.integers(1, 13), st.sampled_from(["f4", "f8"]))
def test_the_kernels_match_their_twins(n_rows, width, n_clusters, dtype):
    rows, slopes, intercepts = random_problem(n_rows, width, n_clusters, dtype)
    features = Features.of(rows, Threads(1))
    tolerances = {"rtol": TOLERANCE[dtype], "atol": TOLERANCE[dtype]}
    assert_array_equal(features.rows(np.arange(n_rows)), rows)
    assert_allclose(features.mean, rows.mean(axis=0, dtype=np.float64), rtol=TOLERANCE[dtype])
    assert_allclose(features.project(slopes[0]), slopes[0] @ rows.T, **tolerances)

    outputs = features.statistics(slopes, intercepts)
    for model in range(2):
        expected = twins.em_step(rows, slopes[model], intercepts[model])
        for actual, reference in zip(outputs, expected, strict=True):
            assert_allclose(actual[model], reference, **tolerances)

    labels, log_density, responsibilities = features.assign(slopes[0], intercepts[0], soft=True)
    expected_responsibilities, expected_density = twins.e_step(rows, slopes[0], intercepts[0])
    assert_allclose(responsibilities, expected_responsibilities, **tolerances)
    assert_allclose(log_density, expected_density, **tolerances)
    assert_array_equal(labels, responsibilities.argmax(axis=1))


@given(st.integers(1, 300), WIDTHS, st.integers(1, 9), st.sampled_from(["f4", "f8"]))
def test_iterating_in_the_kernel_matches_iterating_in_numpy(n_rows, width, n_clusters, dtype):
    rows, slopes, intercepts = random_problem(n_rows, width, n_clusters, dtype)
    rows[:, 1::5] = 0  # meets the floor
    intercepts[:, 1::4] = -300  # and these clusters are empty
    features = Features.of(rows, Threads(1))
    family = KullbackLeibler(8)
    start = Mixture(np.exp(intercepts), np.exp(slopes / 30))
    actual = RunningFits.at(start, features, family)
    reference = RunningFits.at(start, features, family)
    tol = 0.02 if dtype == "f8" and n_clusters > 1 and width > 2 and n_rows > 9 else 0
    iterate_em_in_kernel(features, family, actual, 5, tol)
    iterate_em(features, family, reference, 5, tol)
    for part, expected in zip(actual, reference, strict=True):
        assert_allclose(part, expected, rtol=10 * TOLERANCE[dtype], atol=10 * TOLERANCE[dtype])


@given(st.integers(1, 300), WIDTHS, st.integers(1, 9), st.sampled_from(["f4", "f8"]))
def test_a_fit_in_one_call_has_the_bits_of_its_steps(n_rows, width, n_clusters, dtype):
    rows, slopes, _ = random_problem(n_rows, width, n_clusters, dtype, n_models=1)
    rows[:, 1::5] = 0  # meets the floor
    start = np.exp(slopes[0] / 30)
    start[3::4] = start[0]  # these clusters are joined to the first
    start[5::4] *= 1e-9  # and these empty
    features = Features.of(rows, Threads(1))
    family = KullbackLeibler(8)
    max_iter, tol = (70, 0) if n_rows % 2 else (20, 1e-3)  # the first takes two stages

    actual = fit_in_kernel(features, family, start, max_iter, tol)
    starts = Mixture(np.full((1, n_clusters), 1 / n_clusters), start[None])
    expected = tidy(best_restart(features, family, starts, max_iter, tol), features, family)
    assert_array_equal(actual.mixture.weights, expected.mixture.weights)
    assert_array_equal(actual.mixture.means, expected.mixture.means)
    assert (actual.n_iter, actual.converged) == (expected.n_iter, expected.converged)
    assert actual.entropy == expected.entropy
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-14)
    form = RelativeForm.of_mixture(*expected.mixture, family, features.dtype)
    assert_array_equal(actual.labels, features.classify(form).labels)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no such timer")
def test_a_signal_interrupts_a_fit_in_one_call():
    rows, slopes, _ = random_problem(50, 32, 3, "f4")
    features = Features.of(rows, Threads(1))
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt) as interruption:
            fit_in_kernel(features, KullbackLeibler(8), np.exp(slopes[0] / 30), 10**7, 0)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert any("fit_one_start" in entry.name for entry in interruption.traceback)


@given(st.integers(9, 300), WIDTHS, st.integers(1, 9), st.sampled_from(["f4", "f8"]))
def test_the_means_of_groups_match_their_twin(n_rows, width, n_clusters, dtype):
    rows = random_problem(n_rows, width, 1, dtype)[0]
    orders = np.random.default_rng(width).permuted(np.tile(np.arange(n_rows), (2, 1)), axis=1)
    size = min(n_rows // n_clusters, 20)
    means = np.empty((2, n_clusters, width))
    features = Features.of(rows, Threads(1))
    features.kernels.group_means(features.table, orders, size, means)
    expected = [twins.group_means(rows, order, size, n_clusters) for order in orders]
    assert_allclose(means, expected, rtol=TOLERANCE[dtype])
    with pytest.raises(ValueError, match="shapes disagree"):
        features.kernels.group_means(features.table, orders + n_rows, size, means)


@given(WIDTHS, st.integers(1, 20))
def test_tidying_matches_its_twin(width, n_clusters):
    rng = np.random.default_rng(width)
    weights = rng.choice([0, 0.1, 0.2, 0.7], n_clusters)  # with ties
    means = rng.normal(size=(4, width))[rng.integers(4, size=n_clusters)]
    means *= 1 + rng.choice([0, 1e-6, 1e-4], (n_clusters, 1))
    outputs = np.empty_like(weights), np.empty_like(means)
    n_left = mixture_kernels(means.dtype).tidy_clusters(weights, means, 1e-5, *outputs)
    for part, expected in zip(outputs, twins.tidy_clusters(weights, means, 1e-5), strict=True):
        assert_array_equal(part[:n_left], expected)


@given(WIDTHS, st.integers(1, 9), st.sampled_from(["f4", "f8"]))
def test_the_form_of_a_mixture_matches_that_of_numpy(width, n_clusters, dtype):
    _, slopes, intercepts = random_problem(1, width, n_clusters, dtype)
    mixture = Mixture(np.exp(intercepts[0]), np.exp(slopes[0] / 30))
    mixture.means[1::2, ::5] = 0
    family = KullbackLeibler(1000)
    actual = RelativeForm.of_mixture(*mixture, family, np.dtype(dtype))
    expected = RelativeForm.of(*mixture.linear_form(family), np.dtype(dtype))
    for part, reference in zip(actual, expected, strict=True):
        assert_allclose(part, reference, rtol=2 * np.finfo(dtype).eps, atol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("n_rows", "n_clusters"), [(150, 41), (2200, 131)])  # the second by BLAS
@pytest.mark.parametrize("n_observations", [30, 3000])  # the second leaves each row to one cluster
def test_many_clusters_of_wide_rows_match_the_twin(dtype, n_rows, n_clusters, n_observations):
    rows = random_problem(n_rows, 200, 1, dtype)[0]
    family = KullbackLeibler(n_observations)
    mixture = Mixture(np.full(n_clusters, 1 / n_clusters), (rows[:n_clusters] + 1 / 200) / 2.0)
    mixture = mixture._replace(means=mixture.means.astype(np.float64))
    outputs = Features.of(rows, Threads(1)).expect(*mixture.take(None), family)
    for actual, reference in zip(
        outputs, twins.em_step(rows, *mixture.linear_form(family)), strict=True
    ):
        assert_allclose(
            actual[0], reference, rtol=10 * TOLERANCE[dtype], atol=TOLERANCE[dtype] / 100
        )


@given(st.integers(1, 300), st.integers(1, 40), st.integers(1, 9))
def test_the_bic_step_matches_its_twin(n_rows, width, n_clusters):
    rows, slopes, intercepts = random_problem(n_rows, width, n_clusters, "f8")
    parameters = (np.exp(-slopes[0] / 30), intercepts[0], 20)
    panels = panels_of(rows)
    responsibilities = np.empty((n_clusters, panels.size // width))
    sums = np.empty((n_clusters, width))
    likelihood = mixture_kernels(rows.dtype).bic_step(
        panels, n_rows, *parameters, responsibilities, sums
    )
    outputs = responsibilities[:, :n_rows], sums, likelihood
    for part, expected in zip(outputs, twins.bic_step(rows, *parameters), strict=True):
        assert_allclose(part, expected, rtol=1e-10, atol=1e-12)
    assert not responsibilities[:, n_rows:].any()


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-5), ("f8", 1e-12)])
def test_exp_and_log_hold_over_their_whole_range(dtype, rtol):
    gaps = np.concatenate([np.linspace(0, 79, 5000), np.geomspace(800, 1e30, 50)]).astype(dtype)
    slopes = np.array([[0.0], [-1.0]])
    intercepts = np.zeros(2)
    outputs = Features.of(gaps[:, None], Threads(1)).assign(slopes, intercepts, soft=True)
    responsibilities, log_density = twins.e_step(gaps[:, None], slopes, intercepts)
    assert_allclose(outputs.probabilities, responsibilities, rtol=rtol)
    assert_allclose(outputs.log_density, log_density, atol=rtol / 10)


@pytest.mark.parametrize("n_models", [1, 9])
@pytest.mark.parametrize("shape", [(120_000, 32, 8), (5000, 200, 5), (2500, 200, 130)])
def test_the_number_of_threads_does_not_change_the_result(n_models, shape):
    rows, slopes, intercepts = random_problem(*shape, "f4", n_models)
    with Threads(3) as threads:
        threaded = Features.of(rows, threads).statistics(slopes, intercepts)
    serial = Features.of(rows, Threads(1)).statistics(slopes, intercepts)
    for a, b in zip(serial, threaded, strict=True):
        assert_array_equal(a, b)
    assert_allclose(serial.sums[0], twins.em_step(rows, slopes[0], intercepts[0])[0], rtol=1e-4)


def test_subnormal_numbers_survive_a_kernel():
    rows, slopes, intercepts = random_problem(50, 4, 2, "f4")
    Features.of(rows, Threads(1)).statistics(slopes, intercepts)
    assert np.float32(1e-30) * np.float32(1e-10) > 0


def test_a_kernel_refuses_shapes_that_disagree():
    with pytest.raises(ValueError, match="shapes disagree"):
        mixture_kernels(np.dtype("f4")).pack(np.ones((500, 4), "f4"), np.ones((1, 4, 8), "f4"))
