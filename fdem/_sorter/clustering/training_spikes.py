"""What a round of learning sees in its sample: spikes of known templates, and new events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..chunks import Chunk
from ..detection.detector import aligned, find_events
from ..matching.matcher import Matcher
from ..matching.residual import misfits, unexplained
from ..parameters import Detection
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import Placements
from .features import FeatureExtractor


class TrainingSpikes(NamedTuple):
    """A known spike's label is its template. Past those, an event's is its channel and sign."""

    ticks: NDArray
    labels: NDArray
    amplitudes: NDArray
    times: NDArray  # in the recording's samples
    features: NDArray  # of the residual, in which a known spike is no longer


class ChunkResult(NamedTuple):
    chunk: Chunk
    spikes: Placements  # all that fit, in the margins too
    training: TrainingSpikes


def collect_training_spikes(
    whitened: WhitenedTraces,
    extractor: FeatureExtractor,
    matcher: Matcher | None,
    chunk: Chunk,
    x: NDArray,
) -> ChunkResult:
    """Turns x into the residual."""
    spikes, peak_channels = Placements(), np.empty(0, np.int64)
    if matcher:
        spikes, peak_channels = matcher.match(x), matcher.peak_channels
        matcher.subtract(x, spikes)
    events = find_events(whitened, x, Detection.for_learning)
    if matcher:
        if (poor := misfits(matcher, spikes, events)).any():
            matcher.subtract(x, spikes.take(poor), sign=-1)
            spikes, events = spikes.take(~poor), find_events(whitened, x, Detection.for_learning)
        events = unexplained(matcher, spikes, events)
    new = aligned(whitened, x, events)
    new = new._replace(
        labels=len(peak_channels) + 2 * new.labels + (x[events.channels, events.samples] > 0)
    )
    training = whitened.within(chunk, Placements(*map(np.append, spikes, new)))
    features = extractor.of_traces(
        x, training.ticks, peak_channels_of_labels(whitened, peak_channels)[training.labels]
    )
    times = whitened.traces.first(chunk) + whitened.offsets(training)
    return ChunkResult(chunk, spikes, TrainingSpikes(*training, times, features))


def peak_channels_of_labels(whitened: WhitenedTraces, of_templates: NDArray) -> NDArray:
    return np.append(of_templates, np.repeat(np.arange(len(whitened.channels)), 2))
