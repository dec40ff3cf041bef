"""A footprint as a smooth function of drift, from noisy means at some drifts.

On a probe, a cell's potential is a field f(x, y) that moves with it, so a site at (x, y) sees
f(x, y - d). One Gaussian process for f pools what all sites saw at all displacements, and says
what they will see at a new one. Whitening then mixes the sites by a matrix M:

    footprint(d) = M f(x, y - d) + deviation(d).

The deviation is a Gaussian process in drift for each channel alone. It takes up whatever is not
translation, such as unequal gains, as far as the spikes show it. Over time it is all there is.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32
from ..core.probe import Probe
from ..parameters import Footprints, Mixture
from ..preprocessing.whitened import WhitenedTraces

_WAVES = np.pi / (2 * Footprints.window_um) * np.arange(1, Footprints.n_waves + 1)
_GAINS = (1 + (_WAVES * Footprints.scale_um) ** 2 / 5) ** -1.5  # the root of the Matern spectrum
_SHARES = np.geomspace(1e-4, 3, 10)  # of a channel's size, by which it may deviate


class Observed(NamedTuple):
    drifts: NDArray  # (n,)
    means: NDArray  # (n, rank, channels), with noise of variance 1 / weight
    weights: NDArray  # (n,)


class Smoothed(NamedTuple):
    footprints: NDArray  # (knots, rank, channels)
    errors: NDArray  # (knots,): the expected energy of their errors
    depth: float  # of the cell, at displacement 0


def smoothed(
    whitened: WhitenedTraces, probe: Probe | None, knots: NDArray, peak_channel: int, seen: Observed
) -> Smoothed:
    if probe:
        fitted, trend = _moving_field(whitened, probe, knots, peak_channel, seen)
        scales = [Footprints.deviation_um]
    else:
        fitted = np.average(seen.means, axis=0, weights=seen.weights)
        # A cell that was steady while it was seen may still wander off, as a random walk does.
        gaps = np.abs(knots[:, None] - seen.drifts) / (knots[1] - knots[0])
        wander = Footprints.wander * (gaps + 1 / seen.weights).min(axis=1)
        errors = (
            fitted.size / seen.weights.sum()
            + np.minimum(wander, Footprints.most_wander) * (fitted**2).sum()
        )
        trend = Smoothed(np.broadcast_to(fitted, (len(knots), *fitted.shape)), errors, 0)
        scales = (knots[1] - knots[0]) * np.array(Footprints.time_scales)
    # Channels deviate in proportion to their size, and those near a large one may grow.
    squares = (seen.weights @ np.square(seen.means).reshape(len(seen.weights), -1)).reshape(
        seen.means.shape[1:]
    )
    sizes = np.maximum(squares - len(seen.weights), 0) / seen.weights.sum()
    near = whitened.adjacent[peak_channel, whitened.channels[peak_channel]]
    sizes += Footprints.spill * sizes.max(axis=1, keepdims=True) * near
    deviations, errors = _deviations(seen._replace(means=seen.means - fitted), sizes, knots, scales)
    return Smoothed(trend.footprints + deviations, trend.errors + errors, trend.depth)


def _moving_field(
    whitened: WhitenedTraces, probe: Probe, knots: NDArray, peak_channel: int, seen: Observed
) -> tuple[NDArray, Smoothed]:
    """The posterior mean at the observed drifts, and at the knots."""
    around = whitened.channels[peak_channel]
    on_shank = probe.shanks[around] == probe.shanks[peak_channel]
    energies = (seen.means**2).sum(axis=1)
    shares = seen.weights[:, None] * energies**2 * on_shank + 1e-30
    shares /= shares.sum()
    x = probe.x[around] - probe.x[around] @ shares.sum(axis=0)
    depth = ((probe.y[around] - seen.drifts[:, None]) * shares).sum()
    y = probe.y[around] - depth - np.append(seen.drifts, knots)[:, None]
    near = np.flatnonzero(on_shank & (np.abs(y).min(axis=0) < Footprints.window_um))
    n_seen, x, y = len(seen.drifts), x[near], y[:, near]

    # The basis sums, with standard normal weights, to Matern fields that fade out. Along the probe
    # it is sines on a window (Solin and Sarkka 2020); across it, eigenvectors.
    half = Footprints.window_um
    inputs = (
        np.pi / (2 * half) * (y.clip(-half, half) + half),
        1 / (1 + (x**2 + y**2) / Footprints.envelope_um**2),
        _GAINS,
        _modes_across(tuple(x.round() - x.round().min())),
        whitened.whitener.mixing(around[near]),
        seen.means[:, :, near],
        seen.weights,
        1 / (1 / seen.weights + Footprints.inexact * energies.max()),
    )
    field = np.empty((len(y), seen.means.shape[1], len(near)), FLOAT32)
    errors = np.empty(len(knots), FLOAT32)
    arrays = [*map(_single, inputs), field, errors]
    kernels(FLOAT32).fit_field(*arrays)
    fitted = np.zeros((len(y), *seen.means.shape[1:]), FLOAT32)
    fitted[:, :, near] = field
    return fitted[:n_seen], Smoothed(fitted[n_seen:], errors, float(depth))


@lru_cache(maxsize=256)  # a probe repeats itself
def _modes_across(x: tuple[float, ...]) -> NDArray:
    columns, which = np.unique(x, return_inverse=True)
    strengths, modes = np.linalg.eigh(_matern(columns, columns, Footprints.scale_um))
    return (modes * np.sqrt(strengths.clip(0)))[which, -Footprints.n_modes :]


def _deviations(
    seen: Observed, sizes: NDArray, knots: NDArray, scales: NDArray | list[float]
) -> tuple[NDArray, NDArray]:
    """The posterior mean and error at the knots, for the likeliest scale and share of `sizes`.

    With K the prior correlation and N the weights, N^1/2 K N^1/2 = Q L Q^T makes the observations
    z = Q^T N^1/2 y independent, of variance noise + share size L.
    """
    n, roots, fits = len(seen.drifts), np.sqrt(seen.weights), []
    noise = 1 + Mixture.unit_size**2 * sizes.ravel()
    for scale in scales:
        prior = _matern(np.concatenate([seen.drifts, knots]), seen.drifts, scale) * roots
        strengths, modes = np.linalg.eigh(prior[:n] * roots[:, None])
        inputs = (
            *(seen.means.reshape(n, -1), modes.T * roots, np.maximum(strengths, 0)),
            *(sizes.ravel(), noise, _SHARES, prior[n:] @ modes),
        )
        means, errors = np.empty((len(knots), sizes.size), FLOAT32), np.empty(len(knots), FLOAT32)
        arrays = [*map(_single, inputs), means, errors]
        cost = kernels(FLOAT32).fit_deviations(*arrays)
        fits.append((cost, means.reshape(len(knots), *sizes.shape), errors))
    return min(fits, key=lambda fit: fit[0])[1:]


def _single(values: NDArray) -> NDArray:
    return np.ascontiguousarray(values, FLOAT32)


def _matern(a: NDArray, b: NDArray, scale: float) -> NDArray:
    """The correlation of order 5/2."""
    r = np.sqrt(5) * np.abs(np.subtract.outer(a, b)) / scale
    return (1 + r + r**2 / 3) * np.exp(-r)
