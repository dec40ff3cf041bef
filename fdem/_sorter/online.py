"""Sorting samples as they are acquired, with units that were learned beforehand."""

import os
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._archive import Saved, load
from .._checks import real_array
from .._io.recording import Recording
from .chunks import Chunk, chunk_length
from .matching.sweep import labelled
from .parameters import Online
from .preprocessing.bandpass import Bandpass
from .preprocessing.traces import Traces
from .results.serialisation import from_arrays
from .results.spike_table import joined
from .sorting import Sorting


class LiveSpikes(NamedTuple):
    """What an `OnlineSorter` returns.

    Attributes
    ----------
    times, labels, channels, amplitudes : ndarray of shape (n_spikes,)
        As in a `Sorting`.
    """

    times: NDArray
    labels: NDArray
    channels: NDArray
    amplitudes: NDArray


class _Recent:
    """A segment that grows, and forgets its start."""

    def __init__(self, n_channels: int) -> None:
        self.samples, self.first = np.empty((0, n_channels), np.int16), 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.first + len(self.samples), self.samples.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.samples.dtype

    def read(self, start: int, stop: int) -> NDArray:
        return self.samples[start - self.first : stop - self.first]


class OnlineSorter:
    """Label the spikes of a live signal with the units of an earlier sorting.

    A spike is returned by the first `push` that reaches `delay` past its peak, or sooner.

    Parameters
    ----------
    sorting : Sorting or path
        Made by the default method, from the same channels at the same rate and gain.

    Attributes
    ----------
    delay : float
        In seconds of signal; about 0.01.
    """

    def __init__(self, sorting: Sorting | str | os.PathLike) -> None:
        source = load(sorting, _sorting_in) if isinstance(sorting, str | os.PathLike) else sorting
        if not isinstance(source, Sorting) or "homes" not in source._learned:
            raise ValueError("an online sorter needs a Sorting with units, made by method='auto'")
        rate, band, learned = source.sampling_rate, source.parameters["band_hz"], source._learned
        self._recent = _Recent(source._n_channels)
        self._traces = Traces.from_arrays(
            Recording([self._recent], rate), Bandpass.design(band[0], band[1], rate), learned
        )
        self._matcher, self._units = from_arrays(self._traces, band[1], learned)
        self._ahead, self._step = map(
            self._traces.samples, (Online.look_ahead_ms, Online.shortest_step_ms)
        )
        self._done, self._is_flushed = 0, False
        self.delay = (self._ahead + self._step + max(0, -int(self._units.shifts.min()))) / rate

    def push(self, chunk: ArrayLike) -> LiveSpikes:
        """Add samples, and return the spikes that are now settled.

        Parameters
        ----------
        chunk : array_like of shape (n_samples, n_channels)
            Of any length.

        Returns
        -------
        LiveSpikes
            Times count from the first sample pushed. Events that no unit fits are not returned.
        """
        samples, recent = real_array("chunk", chunk), self._recent
        samples = samples[:, None] if samples.ndim == 1 else samples
        if self._is_flushed:
            raise ValueError("this sorter has been flushed; make a new one for a new signal")
        if samples.shape[1:] != recent.shape[1:]:
            raise ValueError(
                f"chunk must have shape (n_samples, {recent.shape[1]}), not {samples.shape}"
            )
        if len(samples):
            recent.samples = (
                np.concatenate([recent.samples, samples]) if len(recent.samples) else samples.copy()
            )
        settled = recent.shape[0] - self._ahead
        return self._sort_until(settled if settled >= self._done + self._step else self._done)

    def flush(self) -> LiveSpikes:
        """End the signal, and return its last spikes, as `push` does."""
        self._is_flushed = True
        return self._sort_until(self._recent.shape[0])

    def _sort_until(self, stop: int) -> LiveSpikes:
        whitened, recent, parts = self._matcher.whitened, self._recent, []
        for chunk in Chunk(0, self._done, stop).split(chunk_length(recent.shape[1])):
            if piece := whitened.read(chunk):
                spikes = whitened.within(chunk, self._matcher.match(whitened.whitener.apply(piece)))
                parts.append(labelled(self._matcher, piece, spikes))
        self._done = stop
        first = max(stop - whitened.reach, 0)
        recent.samples, recent.first = recent.samples[first - recent.first :], first

        found = self._units.apply(
            parts[0] if len(parts) == 1 else joined(parts), whitened, recent.shape[0]
        )
        found = found.take(found.labels >= 0)
        return LiveSpikes(
            found.times, found.labels, self._traces.channels[found.channels], found.amplitudes
        )


def _sorting_in(saved: Saved) -> Sorting | None:
    return Sorting._from_saved(saved) if saved.kind == "Sorting" else None
