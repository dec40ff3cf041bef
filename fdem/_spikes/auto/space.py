"""The whitened recording as the sorter sees it: its windows, neighbourhoods and features."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._slowness import slowness_of_rows
from ..chunks import Chunk
from ..cleaning.survey import Survey
from ..cleaning.traces import Piece, Traces
from ..job import Job
from ..neighbours import Neighbours, find_neighbours
from .filter_bank import BLOCK
from .whitening import Whitener
from .windows import TICKS, Placed, Windows

TEMPLATE_MS = 6.4
_OVERSAMPLING = 2.5  # samples in a cycle at the top of the band
_CORE_MS = 2.0
_CORE_CHANNELS, _TEMPLATE_CHANNELS = 10, 64
_CORE_SHAPES = 10


class Space:
    """A template covers `length` samples, with its peak at `before`, on the channels nearest to
    its home channel. Clustering sees only the core: fewer of each, and smoothed into features.
    """

    def __init__(self, traces: Traces, top_hz: float, whitener: Whitener) -> None:
        self.traces, self.whitener = traces, whitener
        self.step, self.noise = whitener.step, whitener.noise
        self.per_ms = traces.per_ms / self.step
        self.windows = Windows(top_hz / 1000 / self.per_ms)
        self.length = 32 * max(2, round(TEMPLATE_MS * self.per_ms / 32))
        self.before = self.length * 3 // 8
        self.core_length = 16 * max(1, round(_CORE_MS * self.per_ms / 16))
        self._core_start = self.before - self.core_length // 3
        self._margin = 3 * self.length + whitener.lead
        self.reach = self._margin * self.step + traces.bandpass.margin  # read around a chunk

    @classmethod
    def learn(cls, job: Job, survey: Survey) -> Self:
        top_hz, channels = job.band_hz[1], survey.traces.channels
        step = max(1, int(job.recording.sampling_rate / (_OVERSAMPLING * top_hz)))
        space = cls(survey.traces, top_hz, Whitener.learn(survey, step, job.distances(channels)))

        def read(chunk: Chunk) -> NDArray | None:
            piece = space.read(chunk)
            return space.whitener.apply(piece) if piece else None

        noise = np.full(len(channels), space.noise, np.float32)
        space.place(find_neighbours(job, channels, read, noise, space.samples(2.0)))
        return space

    def place(self, neighbours: Neighbours) -> None:
        """Say which channels are near, which can be learned only once traces can be read."""
        self.adjacent, nearest, in_group = neighbours
        self.in_group = in_group[:, :_TEMPLATE_CHANNELS].copy()
        self.channels = nearest[:, :_TEMPLATE_CHANNELS].copy()
        self._core_channels = nearest[:, :_CORE_CHANNELS].copy()
        self._core_is_adjacent = np.take_along_axis(self.adjacent, self._core_channels, axis=1)

    @property
    def row_energy(self) -> float:
        """Of the noise on one channel of a template's window; also its degrees of freedom."""
        return self.length * self.noise**2

    def samples(self, ms: float) -> int:
        return max(1, round(ms * self.per_ms))

    def read(self, chunk: Chunk) -> Piece | None:
        spare = BLOCK + self.whitener.filters.reach
        return self.traces.read(chunk, self._margin * self.step, self.step, spare)

    def unwhitened(self, at: Placed) -> Placed:
        """The same windows in the piece that was whitened."""
        return at._replace(ticks=at.ticks + self.whitener.lead * TICKS)

    def peak_rows(self, at: Placed) -> NDArray:
        return (at.ticks + TICKS // 2) // TICKS + self.before

    def offsets(self, at: Placed) -> NDArray:
        """Where the peaks are, in the recording's samples from the start of their chunk."""
        ticks = at.ticks + (self.before + self.whitener.lead - self._margin) * TICKS
        return (ticks * self.step + TICKS // 2) // TICKS

    def within(self, chunk: Chunk, at: Placed) -> Placed:
        offsets = self.offsets(at)
        return at.take((offsets >= 0) & (offsets < chunk.length))

    def features(self, x: NDArray, ticks: NDArray, homes: NDArray) -> NDArray:
        """(n, core channels, shapes) of the windows that start at `ticks`."""
        at = Placed(ticks + self._core_start * TICKS, homes)
        return self._project(self.windows.cut(x, at, self._core_channels, self.core_length), homes)

    def features_of(self, waveforms: NDArray, homes: NDArray) -> NDArray:
        """The same for waveforms (n, channels, length)."""
        core = slice(self._core_start, self._core_start + self.core_length)
        return self._project(waveforms[:, :_CORE_CHANNELS, core], homes)

    def _project(self, cores: NDArray, homes: NDArray) -> NDArray:
        features = cores.reshape(-1, self.core_length) @ self.shapes.T
        features = features.reshape(*cores.shape[:2], len(self.shapes))
        return features * self._core_is_adjacent[homes, :, None]

    @cached_property
    def shapes(self) -> NDArray:
        """(shapes, core length), orthonormal: the main modes of smooth curves around a peak."""
        ms = (np.arange(self.core_length) - self.core_length // 3) / self.per_ms
        envelope = np.exp(-np.abs(ms - 0.1) / 0.7)
        prior = np.outer(envelope, envelope) * np.exp(
            -0.5 * (np.subtract.outer(ms, ms) / 0.12) ** 2
        )
        return np.linalg.eigh(prior)[1][:, : -_CORE_SHAPES - 1 : -1].T.astype(np.float32)

    @cached_property
    def noise_slowness(self) -> tuple[float, float]:
        """The mean and sd of log slowness in a core's length of white noise, once band-passed."""
        bandpass, size = self.traces.bandpass, 1024 * self.core_length * self.step
        noise = np.random.default_rng(0).standard_normal((2 * bandpass.margin + size, 1))
        values = np.log(slowness_of_rows(bandpass.apply(noise, self.step).reshape(1024, -1)))
        return float(values.mean()), float(values.std())
