"""One call's recording and options, checked, and the workers that go through its chunks."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import listing, positive_number, real_array
from .._dask import DaskWorkers
from .._io.recording import Recording
from .._limits import MOST_FILTER_VALUES
from .._threads import Result, Task, Threads
from .chunks import Chunks, LiveChunks
from .preprocessing.bandpass import Bandpass

Progress = Callable[[str, float], None]  # is told the stage, and the share of it that is done

BY_REQUEST = "listed in exclude_channels"
_RATES_HZ = (2_000, 1_000_000)  # from two samples on a spike, to past any amplifier
_LOWEST_HZ = 10  # lower, and the filter needs margins of seconds
_FAR_UM = 1e6  # stands for the distance between groups


@dataclass(eq=False, kw_only=True)
class Job:
    recording: Recording
    positions: NDArray | None = None
    groups: NDArray | None = None
    band_hz: tuple[float, float]
    tolerance: NDArray | None = None
    excluded: dict[int, str]
    follows_motion: bool = True
    rng: np.random.Generator
    threads: Threads
    executor: Any
    progress: Progress | None
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # notes that call for no warning
    seconds: dict[str, float] = field(default_factory=dict)  # that each stage took

    def __post_init__(self) -> None:
        # What they run must pickle.
        self.workers = self.threads if self.executor is None else DaskWorkers(self.executor)
        self.cut_into(Chunks(self.recording))
        self._stage, self._begun = "", time.perf_counter()

    def begin(self, stage: str) -> None:
        """End the stage before, if any. After the last comes the empty name."""
        now = time.perf_counter()
        if self._stage:
            self.seconds[self._stage] = self.seconds.get(self._stage, 0) + now - self._begun
        self._stage, self._begun = stage, now
        if self.progress:
            self.progress(stage, 0)

    def cut_into(self, chunks: Chunks) -> None:
        self.chunks, self.live_chunks = chunks, LiveChunks(self.recording, chunks)

    def distances(self, channels: NDArray) -> NDArray | None:
        """Between these channels, in micrometres, if positions were given."""
        if self.positions is None:
            return None
        squares = sum((axis[:, None] - axis) ** 2 for axis in self.positions[channels].T)
        return np.sqrt(squares) + _FAR_UM * self.apart(channels)

    def apart(self, channels: NDArray) -> NDArray:
        """Which pairs of these channels are in different groups."""
        groups = self.groups_of(channels)
        return groups[:, None] != groups

    def groups_of(self, channels: NDArray) -> NDArray:
        return np.zeros(len(channels)) if self.groups is None else self.groups[channels]

    def stream(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """The workers' results, in order."""
        tasks = list(tasks)
        for done, result in enumerate(self.workers.stream(work, tasks), 1):
            if self.progress:
                self.progress(self._stage, done / len(tasks))
            yield result


def checked_band(
    band_hz: Any, default: tuple[float, float], rate: float, n_channels: int
) -> tuple[float, float]:
    if not _RATES_HZ[0] <= rate <= _RATES_HZ[1]:
        raise ValueError(
            f"sampling_rate is {rate:g} Hz, but spikes need {_RATES_HZ[0]} to {_RATES_HZ[1]} Hz; "
            "give it in Hz, not kHz"
        )
    if band_hz is None:
        return default
    if np.shape(band_hz) != (2,):
        raise ValueError(f"band_hz must be two frequencies, low and high, not {band_hz!r}")
    low, high = (positive_number("each edge of band_hz", edge) for edge in band_hz)
    if not (low >= _LOWEST_HZ and 1.5 * low <= high <= 0.49 * rate):
        raise ValueError(
            f"band_hz is {low:g} to {high:g} Hz; start at {_LOWEST_HZ} Hz or more, and end between "
            f"1.5 times that and {0.49 * rate:g} Hz, just below the Nyquist frequency"
        )
    if (margin := Bandpass.design(low, high, rate).margin) * n_channels > MOST_FILTER_VALUES:
        raise ValueError(
            f"a filter of {low:g} to {high:g} Hz remembers {margin} samples of each of "
            f"{n_channels} channels, and the limit is {MOST_FILTER_VALUES} in all; raise or widen "
            "band_hz, or lower the recording's rate"
        )
    return low, high


def checked_positions(positions: ArrayLike, n_channels: int) -> NDArray:
    array = real_array("channel_positions", positions).astype(np.float64)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape not in [(n_channels, d) for d in (1, 2, 3)]:
        raise ValueError(
            f"channel_positions must be finite micrometres of shape ({n_channels}, 2), a row for "
            f"each channel; its shape is {array.shape}"
        )
    if len(unplaced := np.flatnonzero(~np.isfinite(array).all(axis=1))):
        raise ValueError(
            f"channel_positions must be finite, and is not in row {listing(unplaced)}; give each "
            "channel a position, and list those that are off the probe in exclude_channels"
        )
    return array


def checked_tolerance(tolerance: ArrayLike | None, n_channels: int) -> NDArray | None:
    if tolerance is None:
        return None
    if np.shape(tolerance) not in [(), (n_channels,)]:
        raise ValueError(f"tolerance must be one number, or one for each of {n_channels} channels")
    values = np.broadcast_to(tolerance, n_channels).tolist()
    return np.array([positive_number("tolerance", value) for value in values])


def checked_exclusions(channels: ArrayLike, n_channels: int) -> dict[int, str]:
    listed = np.ravel(channels).tolist()
    if not all(type(channel) is int and 0 <= channel < n_channels for channel in listed):
        raise ValueError(
            f"exclude_channels must list channel numbers from 0 to {n_channels - 1}, not {listed}"
        )
    if len(set(listed)) == n_channels:
        raise ValueError("exclude_channels lists every channel; keep at least one")
    return dict.fromkeys(listed, BY_REQUEST)
