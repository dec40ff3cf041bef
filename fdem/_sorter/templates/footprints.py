"""A footprint as a smooth function of drift, from noisy means at some drifts.

On a probe, a cell's potential is a field f(x, y) that moves with it, so a site at (x, y) sees
f(x, y - d). One Gaussian process for f pools what all sites saw at all displacements, and says
what they will see at a new one. Whitening then mixes the sites by a matrix M:

    footprint(d) = M f(x, y - d) + deviation(d).

The deviation is a Gaussian process in drift for each channel alone. It takes up whatever is not
translation, such as unequal gains, as far as the spikes show it. Over time it is all there is.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..._kernels.arrays import FLOAT32
from ..motion.probe import Probe
from ..parameters import Footprints
from ..preprocessing.whitened import WhitenedTraces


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
    # Channels stray in proportion to their size, and those near a large one may grow.
    sizes = (
        np.average(seen.means**2, axis=0, weights=seen.weights)
        - len(seen.weights) / seen.weights.sum()
    )
    sizes = np.maximum(sizes, 0)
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
    basis = whitened.whitener.mixing(around[near]) @ _field_basis(x[near], y[:, near])
    means = seen.means[:, :, near]
    at_seen, at_knots = basis[: len(seen.drifts)], basis[len(seen.drifts) :]

    # Each component's prior gives it the energy that it was seen to have.
    by_rank = seen.weights @ (means**2).sum(axis=2) + 1e-30
    variances = by_rank / (seen.weights @ (at_seen**2).sum(axis=(1, 2)) + 1e-30)
    roots = (1 / seen.weights + Footprints.inexact * energies.max()) ** -0.5
    design = (at_seen * roots[:, None, None].astype(FLOAT32)).reshape(-1, basis.shape[2])
    targets = (means * roots[:, None, None]).swapaxes(0, 1).reshape(len(by_rank), -1) @ design
    gram, identity = (design.T @ design).astype(np.float64), np.eye(basis.shape[2])
    factors = [
        scipy.linalg.cho_factor(gram + identity / (v + 1e-9), check_finite=False) for v in variances
    ]
    weights = [
        scipy.linalg.cho_solve(f, t, check_finite=False)
        for f, t in zip(factors, targets, strict=True)
    ]
    fitted = np.zeros((len(basis), *seen.means.shape[1:]), FLOAT32)
    fitted[:, :, near] = (basis @ np.array(weights, FLOAT32).T).swapaxes(1, 2)

    # The posterior variance is |basis R^-1|^2, where R is the Cholesky factor.
    inverse = np.triu(scipy.linalg.lapack.dtrtri(factors[by_rank.argmax()][0])[0]).astype(FLOAT32)
    errors = (
        ((at_knots.reshape(-1, len(inverse)) @ inverse) ** 2).reshape(len(knots), -1).sum(axis=1)
    )
    errors *= np.sqrt(by_rank / by_rank.max()).sum()
    return fitted[: len(seen.drifts)], Smoothed(fitted[len(seen.drifts) :], errors, float(depth))


def _field_basis(x: NDArray, y: NDArray) -> NDArray:
    """(drifts, channels, functions), whose standard normal sums are Matern fields that fade out.

    Along the probe they are sines on a window (Solin and Sarkka 2020); across it, eigenvectors.
    """
    columns, which = np.unique(x.round(), return_inverse=True)
    strengths, modes = np.linalg.eigh(_matern(columns, columns, Footprints.scale_um))
    across = (modes * np.sqrt(strengths.clip(0)))[which, -Footprints.n_modes :].astype(FLOAT32)
    half = Footprints.window_um
    waves = (np.pi / (2 * half) * np.arange(1, Footprints.n_waves + 1)).astype(FLOAT32)
    along = np.sin((y.clip(-half, half) + half).astype(FLOAT32)[:, :, None] * waves)
    along *= (1 + (waves * Footprints.scale_um) ** 2 / 5) ** -1.5
    along *= (1 / (1 + (x**2 + y**2) / Footprints.envelope_um**2))[:, :, None].astype(FLOAT32)
    return (along[:, :, None, :] * across[:, :, None]).reshape(*y.shape, -1)


def _deviations(
    seen: Observed, sizes: NDArray, knots: NDArray, scales: NDArray | list[float]
) -> tuple[NDArray, NDArray]:
    """The posterior mean and error at the knots, for the likeliest scale and share of `sizes`.

    With K the prior correlation and N the weights, N^1/2 K N^1/2 = Q L Q^T makes the observations
    z = Q^T N^1/2 y independent, of variance noise + share size L.
    """
    roots, best = np.sqrt(seen.weights), np.inf
    noise = (1 + Footprints.scatter**2 * sizes.ravel()).astype(FLOAT32)
    shares = np.geomspace(1e-4, 3, 10, dtype=FLOAT32)
    for scale in scales:
        strengths, modes = np.linalg.eigh(
            _matern(seen.drifts, seen.drifts, scale) * np.outer(roots, roots)
        )
        z = ((modes.T * roots) @ seen.means.reshape(len(roots), -1)).astype(FLOAT32)
        variances = noise + shares[:, None, None] * np.outer(strengths.clip(0), sizes).astype(
            FLOAT32
        )
        costs = (z**2 / variances + np.log(variances)).sum(axis=(1, 2))
        if costs.min() < best:
            best, i = costs.min(), costs.argmin()
            prior, cross = (
                shares[i] * sizes.ravel(),
                _matern(knots, seen.drifts, scale) * roots @ modes,
            )
            means = cross @ (z * prior / variances[i])
            errors = prior.sum() - cross**2 @ (prior**2 / variances[i]).sum(axis=1)
    return means.reshape(len(knots), *sizes.shape), errors.clip(0)


def _matern(a: NDArray, b: NDArray, scale: float) -> NDArray:
    """The correlation of order 5/2."""
    r = np.sqrt(5) * np.abs(np.subtract.outer(a, b)) / scale
    return (1 + r + r**2 / 3) * np.exp(-r)
