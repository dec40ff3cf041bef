"""What a round of learning sees in its sample: spikes of known templates, and new events."""

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.peaks import Peaks
from ..core.trajectory import Trajectory
from ..detection.detector import find_events
from ..matching.background import Background
from ..matching.matcher import Matcher, Matchers
from ..matching.refinement import correction_from
from ..matching.residual import unexplained
from ..matching.training_spikes import ChunkResult, TrainingSpikes, as_new, peak_channels_of_labels
from ..parameters import Detection
from ..preprocessing.levels import Levels
from ..preprocessing.windows import Placements
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from .sample import Sample


def collect_everywhere(
    job: Job, sample: Sample, trajectory: Trajectory, bank: TemplateBank | None, chunks: list[Chunk]
) -> list[ChunkResult]:
    whitened, matchers = sample.whitened, Matchers(bank) if bank else None
    extractor, peak_channels = FeatureExtractor(whitened), peak_channels_of_labels(whitened, bank)
    n_known, weights = len(bank) if bank else 0, trajectory.node_weights(peak_channels)
    background = Background(bank) if bank else None
    if bank:
        weights[:n_known] = bank.node_weights

    def collect(task: tuple[Chunk, NDArray]) -> ChunkResult | None:
        chunk, nodes = task
        if (x := sample.read(chunk)) is None:
            return None
        levels = whitened.levels(x)
        if matchers and background:
            spikes, events, corrected = _take_out_known(
                matchers.at(nodes), background, nodes, x, levels
            )
        else:
            spikes, corrected = Placements(), nodes
            events = find_events(whitened, x, Detection.for_learning, levels.wary())
        new = as_new(whitened, x, events, n_known)
        at = whitened.within(chunk, Placements(*map(np.append, spikes, new)))
        times = whitened.traces.first(chunk) + whitened.offsets(at)
        drifts = weights[at.labels] @ nodes, weights[at.labels] @ corrected
        features = extractor.of_traces(x, at.ticks, peak_channels[at.labels])
        return ChunkResult(
            chunk, nodes, corrected, spikes, TrainingSpikes(*at, times, *drifts, features)
        )

    results = {r.chunk: r for r in job.stream(collect, trajectory.held(chunks).items()) if r}
    return [results[chunk] for chunk in chunks if chunk in results]


def _take_out_known(
    matcher: Matcher, background: Background, nodes: NDArray, x: NDArray, levels: Levels
) -> tuple[Placements, Peaks, NDArray]:
    """Turn x into the residual. Returns the spikes that fit, the other events, and the drift."""
    whitened, snapshot, matches = matcher.whitened, matcher.snapshot, matcher.match(x, levels)
    snapshot.subtract(x, matches.spikes)
    if matcher.bank.probe:
        nodes = nodes + correction_from(snapshot, x, matches.spikes)
    is_lost = background.claims(matcher, x, matches, levels)[0]
    snapshot.subtract(x, matches.spikes.take(is_lost), sign=-1)
    levels.forget_lacking(x)
    events = find_events(whitened, x, Detection.for_learning, levels.wary())
    return (
        matches.spikes.take(~is_lost),
        unexplained(matcher, matches.spikes, is_lost, events),
        nodes,
    )
