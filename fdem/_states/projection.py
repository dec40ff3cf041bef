"""The axes along which features change slowly, in units of their noise.

Windows that just fail to overlap are nearly always of one state, so their difference is noise.
Each feature is weighted by that, and no loud channel or band decides for the rest. The principal
axes are then those that vary beyond their noise, as in slow feature analysis (Wiskott and
Sejnowski 2002).
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .frames import Frames
from .parameters import Projecting


class Projection(NamedTuple):
    centre: NDArray  # (features,)
    axes: NDArray  # (features, n)
    loadings: NDArray  # (n, features): the way back

    def apply(self, features: NDArray) -> NDArray:
        """Lacking features are taken to be what the point that results would have."""
        x = features - self.centre
        if not np.isnan(x.sum()):
            return x @ self.axes
        is_lacking = np.isnan(x)
        points, bits = np.where(is_lacking, 0, x) @ self.axes, np.packbits(is_lacking, axis=1)
        _, firsts, kinds = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), True, True)
        for kind, own in enumerate(is_lacking[firsts]):
            # z = x A + z L A, with L and A on the lacking features. Some axes may have no others.
            echo = Projecting.imputed * self.loadings[:, own] @ self.axes[own]
            points[kinds == kind] @= np.linalg.inv(np.eye(len(echo), dtype=x.dtype) - echo)
        return points

    @classmethod
    def principal(cls, frames: Frames, n_axes: int) -> Self:
        frames = _whole(frames)
        x, is_known = frames.features, ~np.isnan(frames.features)
        centre = np.where(is_known, x, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        x = centred(x, centre := centre.astype(x.dtype))
        variances = _noise(frames, x).var(axis=0) + Projecting.least_noise * x.var(axis=0)
        # What never changes has only the noise of rounding.
        weights = np.where(variances > 1e-9, 1 / np.sqrt(variances + 1e-30), 0).astype(x.dtype)
        x *= weights
        axes = _principal_axes(x, n_axes)
        return cls(centre, weights[:, None] * axes, axes.T * np.sqrt(variances))

    @classmethod
    def whitening(cls, windows: Frames) -> Self:
        """After it, half a squared distance is in nats for each window, overlap allowed for."""
        n_axes = min(Projecting.n_axes, len(windows.starts) // Projecting.windows_per_axis)
        centre, axes, loadings = first = cls.principal(windows, max(n_axes, 1))
        noise = _noise(windows, first.apply(windows.features)).astype(np.float64)
        variances, turn = np.linalg.eigh(noise.T @ noise / len(noise))
        variances += Projecting.shrinkage * variances.mean() + 1e-9
        sd = np.sqrt(Projecting.overlap * variances)
        return cls(
            centre,
            axes @ (turn / sd).astype(axes.dtype),
            (turn * sd).T.astype(axes.dtype) @ loadings,
        )

    def turned(self, turn: NDArray) -> "Projection":
        axes, loadings = self.axes @ turn, np.linalg.solve(turn, self.loadings)
        return Projection(self.centre, *(a.astype(self.axes.dtype) for a in (axes, loadings)))

    def then(self, other: "Projection") -> "tuple[Projection, NDArray]":
        """Both at once, but for an offset that is still to be subtracted."""
        both = Projection(self.centre, self.axes @ other.axes, other.loadings @ self.loadings)
        return both, other.centre @ other.axes


def _whole(frames: Frames) -> Frames:
    """Those that lack no channel, unless they are few: else lacking one would be an axis."""
    is_whole = ~np.isnan(frames.features.sum(axis=1))
    if is_whole.all() or is_whole.mean() < Projecting.least_whole:
        return frames
    return frames._replace(starts=frames.starts[is_whole], features=frames.features[is_whole])


def centred(features: NDArray, centre: NDArray) -> NDArray:
    """What is lacking is taken to be usual."""
    x = features - centre
    return np.nan_to_num(x, copy=False) if np.isnan(x.sum()) else x


def _noise(frames: Frames, x: NDArray) -> NDArray:
    earlier, later = frames.apart(frames.length // frames.step)
    return (x[later] - x[earlier]) * 0.5**0.5 if len(earlier) > 1 else x


def _principal_axes(x: NDArray, count: int) -> NDArray:
    """By subspace iteration on half as many more as are wanted (Halko et al. 2011)."""
    axes = x[np.linspace(0, len(x) - 1, min(count * 3 // 2, *x.shape), dtype=int)].T
    for _ in range(2):
        axes = np.linalg.qr(x.T @ (x @ axes))[0]
    scores = x @ axes
    return axes @ np.linalg.eigh(scores.T @ scores)[1][:, : -count - 1 : -1]
