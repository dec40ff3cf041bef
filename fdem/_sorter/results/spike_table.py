"""What a pipeline finds, chunk by chunk, before it becomes a result."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..chunks import Chunk
from ..preprocessing.traces import Traces
from .motion import Motion

Learned = dict[str, NDArray]  # what a method needs to sort a further recording


class SpikeTable(NamedTuple):
    """Channels count within the good ones."""

    times: NDArray = np.empty(0, np.int64)
    channels: NDArray = np.empty(0, np.int64)
    amplitudes: NDArray = np.empty(0, np.float32)
    labels: NDArray = np.empty(0, np.int64)
    blanked: NDArray = np.empty((0, 2), np.int64)

    def take(self, which: NDArray) -> "SpikeTable":
        times, channels, amplitudes, labels = (column[which] for column in self[:4])
        return SpikeTable(times, channels, amplitudes, labels, self.blanked)


class Waveforms(NamedTuple):
    """Each unit's mean, on the channels near it alone: all would take units x channels."""

    values: NDArray  # (units, times, width)
    channels: NDArray  # (units, width)

    @classmethod
    def everywhere(cls, values: NDArray) -> "Waveforms":
        return cls(values, np.tile(np.arange(values.shape[2]), (len(values), 1)))


class Outcome(NamedTuple):
    """What a method makes of a recording."""

    spikes: SpikeTable
    waveforms: Waveforms
    learned: Learned
    motion: Motion | None = None
    fades: NDArray | bool = False  # for each unit, whether drift takes it out of hearing


def all_gap(traces: Traces, chunk: Chunk) -> SpikeTable:
    return SpikeTable(blanked=traces.first(chunk) + np.array([[0, chunk.length]]))


def joined(parts: Iterable[SpikeTable]) -> SpikeTable:
    found = SpikeTable(*map(np.concatenate, zip(SpikeTable(), *parts, strict=True)))
    # A span that crosses a seam has the seam twice among the edges.
    edges, repeats = np.unique(found.blanked, return_counts=True)
    return found._replace(blanked=edges[repeats == 1].reshape(-1, 2))
