import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdem._kernels import kernels
from fdem._kernels.arrays import FLOAT32
from fdem._sorter.core.axes import principal_axes

pytestmark = pytest.mark.usefixtures("target")
SEEDS = st.integers(0, 2**16)


def single(*arrays):
    return [np.ascontiguousarray(array, FLOAT32) for array in arrays]


@given(st.integers(12, 300), st.integers(4, 130), SEEDS)
def test_principal_axes_match_their_twin(size, d, seed):
    rng = np.random.default_rng(seed)
    strong = rng.normal(size=(size, 3)) * [90, 25, 7] @ np.linalg.qr(rng.normal(size=(d, 3)))[0].T
    (points,) = single(strong + 0.1 * rng.normal(size=strong.shape) + 0.05)
    axes, scores = principal_axes(points, 3)
    expected, variances = twins.principal_axes(points, 3)
    assert_allclose(abs(axes @ expected.T), np.eye(3), atol=2e-3)
    assert_allclose((scores**2).sum(axis=1), variances, rtol=1e-3)
    assert_allclose(scores, axes @ points.T, atol=1e-2)


def test_axes_past_the_rank_have_no_scores():
    _, scores = principal_axes(np.outer([1, 2, 3], np.arange(20.0)), 4)
    assert_allclose(np.linalg.norm(scores, axis=1), [np.sqrt(14 * 2470), 0, 0, 0], atol=1e-3)


@given(st.integers(1, 200), st.integers(1, 8), st.integers(2, 4), st.integers(1, 6), SEEDS)
def test_the_student_mixture_matches_its_twin_from_each_start(n, d, n_components, n_steps, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(12, 4, (3, d))[rng.integers(3, size=n)] + rng.standard_t(4, (n, d))
    spreads = np.array([[0.5, 0.25], *rng.uniform(0.02, 0.2, (n_components - 1, 2))])
    starts = rng.dirichlet(np.ones(n_components), (2, n)).swapaxes(1, 2)
    starts[1, -1] = 0
    shares, fits = single(starts)[0], np.empty(2)
    kernels(FLOAT32).fit_student_mixtures(*single(points.T, spreads), 9, n_steps, shares, fits)
    for start, own, fit in zip(starts, shares, fits, strict=True):
        expected = twins.student_mixture(points, spreads, 9, n_steps, start)
        assert_allclose(own, expected[0], atol=2e-3)
        assert fit == pytest.approx(expected[1], rel=1e-3)


@given(st.integers(1, 9), st.integers(1, 6), st.integers(1, 30), st.integers(1, 28), SEEDS)
def test_the_field_matches_its_twin(n_seen, rank, width, n_waves, seed):
    rng, shape = np.random.default_rng(seed), (n_seen + 5, width)
    inputs = single(
        *(rng.uniform(0, np.pi, shape), rng.uniform(0.1, 1, shape), 0.9 ** np.arange(n_waves)),
        *(rng.normal(size=(width, 4)), np.eye(width) + 0.1 * rng.normal(size=(width, width))),
        *(rng.normal(size=(n_seen, rank, width)), *rng.uniform(1, 30, (2, n_seen))),
    )
    found = np.empty((n_seen + 5, rank, width), FLOAT32), np.empty(5, FLOAT32)
    kernels(FLOAT32).fit_field(*inputs, *found)
    for own, expected in zip(
        found, twins.fit_field(*(a.astype(float) for a in inputs)), strict=True
    ):
        assert_allclose(own, expected, rtol=5e-3, atol=5e-3)


@given(st.integers(1, 12), st.integers(1, 200), st.integers(1, 20), SEEDS)
def test_the_deviations_match_their_twin(n, p, n_knots, seed):
    rng = np.random.default_rng(seed)
    inputs = single(
        *(rng.normal(size=(n, p)), rng.normal(size=(n, n)), rng.uniform(0, 9, n)),
        *(rng.uniform(0, 5, p), rng.uniform(1, 2, p), [0.001, 0.1, 3]),
        rng.normal(size=(n_knots, n)) / n,
    )
    found = np.empty((n_knots, p), FLOAT32), np.empty(n_knots, FLOAT32)
    cost = kernels(FLOAT32).fit_deviations(*inputs, *found)
    for own, expected in zip((cost, *found), twins.fit_deviations(*inputs), strict=True):
        assert_allclose(own, expected, rtol=1e-3, atol=1e-2)
