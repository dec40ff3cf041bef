"""What matching a chunk gives to learn from: spikes of known templates, and new events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.peaks import Peaks
from ..detection.detector import aligned
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import Placements
from ..templates.bank import TemplateBank


class TrainingSpikes(NamedTuple):
    """A known spike's label is its template. Past those, an event's is its channel and sign."""

    ticks: NDArray
    labels: NDArray
    amplitudes: NDArray
    times: NDArray  # in the recording's samples
    matched_drifts: NDArray  # at which their templates were taken
    drifts: NDArray  # as the chunk's spikes have corrected them
    features: NDArray  # of the residual, in which a known spike is no longer


class ChunkResult(NamedTuple):
    chunk: Chunk
    matched: NDArray  # the drift at each node
    corrected: NDArray
    spikes: Placements  # all that fit, in the margins too
    training: TrainingSpikes


def as_new(whitened: WhitenedTraces, x: NDArray, events: Peaks, n_known: int) -> Placements:
    """Aligned, and labelled past the known templates by channel and sign."""
    is_positive = x[events.channels, events.samples] > 0
    return aligned(whitened, x, events)._replace(labels=n_known + 2 * events.channels + is_positive)


def joined_spikes(results: list[ChunkResult]) -> TrainingSpikes:
    return TrainingSpikes(*map(np.concatenate, zip(*(r.training for r in results), strict=True)))


def peak_channels_of_labels(whitened: WhitenedTraces, bank: TemplateBank | None) -> NDArray:
    of_events = np.repeat(np.arange(len(whitened.channels)), 2)
    return np.append(bank.peak_channels, of_events) if bank else of_events
