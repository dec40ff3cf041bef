"""What is clustered: the middle of a spike, on the nearest channels, in a few smooth shapes."""

import numpy as np
from numpy.typing import NDArray

from ..parameters import Features
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, Placements


class FeatureExtractor:
    """Features are (n, channels, shapes). The shapes are orthonormal, so noise stays white."""

    def __init__(self, whitened: WhitenedTraces) -> None:
        self._windows, self._length = whitened.windows, whitened.core_length
        self._start = whitened.core_start
        self._channels = whitened.channels[:, : Features.n_channels].copy()
        self._is_adjacent = np.take_along_axis(whitened.adjacent, self._channels, axis=1)
        # The main modes of a Gaussian process: smooth curves that decay away from a peak.
        ms = (np.arange(self._length) - self._length // 3) / whitened.per_ms
        envelope = np.exp(-np.abs(ms - Features.centre_ms) / Features.decay_ms)
        smooth = np.exp(-0.5 * (np.subtract.outer(ms, ms) / Features.smooth_ms) ** 2)
        modes = np.linalg.eigh(np.outer(envelope, envelope) * smooth)[1]
        self.shapes = modes[:, : -Features.n_shapes - 1 : -1].T.astype(np.float32)
        self.freedom = len(self.shapes) * self._is_adjacent.sum(axis=1)  # by peak channel

    def of_traces(self, x: NDArray, ticks: NDArray, peak_channels: NDArray) -> NDArray:
        """For the template windows of x that start at `ticks`."""
        at = Placements(ticks + self._start * TICKS, peak_channels)
        return self._project(self._windows.cut(x, at, self._channels, self._length), peak_channels)

    def of_waveforms(self, waveforms: NDArray, peak_channels: NDArray) -> NDArray:
        """For waveforms (n, channels, length)."""
        middle = slice(self._start, self._start + self._length)
        return self._project(waveforms[:, : Features.n_channels, middle], peak_channels)

    def _project(self, windows: NDArray, peak_channels: NDArray) -> NDArray:
        features = windows.reshape(-1, self._length) @ self.shapes.T
        features = features.reshape(*windows.shape[:2], len(self.shapes))
        return features * self._is_adjacent[peak_channels, :, None]
