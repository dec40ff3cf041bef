"""What a round of learning sees in its sample: spikes of known templates, and new events."""

from itertools import starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.peaks import Peaks
from ..core.trajectory import Trajectory
from ..detection.detector import find_events
from ..matching.background import Background
from ..matching.matcher import Matcher, matchers_of
from ..matching.refinement import correction_from
from ..matching.residual import unexplained
from ..matching.training_spikes import ChunkResult, TrainingSpikes, as_new, peak_channels_of_labels
from ..parameters import Detection
from ..preprocessing.levels import Levels
from ..preprocessing.whitened import Reader, WhitenedTraces
from ..preprocessing.windows import Placements
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from .sample import Sample
from .settling import Remainder


class _Task(NamedTuple):
    chunk: Chunk
    nodes: NDArray  # the drift to match at
    corrected: NDArray | None = None  # the true one, if that is known


def collect_everywhere(
    job: Job, sample: Sample, trajectory: Trajectory, bank: TemplateBank | None, chunks: list[Chunk]
) -> list[ChunkResult]:
    tasks = list(starmap(_Task, trajectory.held(chunks).items()))
    return _collect(job, sample.whitened, sample.read, trajectory, bank, chunks, tasks)


def collect_again(
    job: Job,
    read: Remainder,
    trajectory: Trajectory,
    bank: TemplateBank,
    earlier: list[ChunkResult],
) -> list[ChunkResult]:
    """In what the settled templates leave, at the drifts that the earlier results found."""
    tasks = [_Task(result.chunk, result.matched, result.corrected) for result in earlier]
    chunks = [task.chunk for task in tasks]
    tasks.sort(key=lambda task: task.nodes.tolist())
    return _collect(job, bank.whitened, read, trajectory, bank, chunks, tasks)


def _collect(
    job: Job,
    whitened: WhitenedTraces,
    read: Reader,
    trajectory: Trajectory,
    bank: TemplateBank | None,
    chunks: list[Chunk],
    tasks: list[_Task],
) -> list[ChunkResult]:
    """In the order of the chunks. Tasks at one drift come together."""
    extractor, peak_channels = FeatureExtractor(whitened), peak_channels_of_labels(whitened, bank)
    n_known, weights = len(bank or ()), trajectory.node_weights(peak_channels)
    known = (matchers_of(bank), Background(bank)) if bank else None
    if bank:
        weights[:n_known] = bank.node_weights

    def collect(task: _Task) -> ChunkResult | None:
        chunk, nodes, _ = task
        if (x := read(chunk)) is None:
            return None
        levels = whitened.levels(x)
        if known:
            spikes, events, corrected = _take_out_known(
                known[0].at(nodes), known[1], task, x, levels
            )
        else:
            spikes, corrected = Placements(), nodes
            events = find_events(whitened, x, Detection.for_learning, levels.wary())
        if isinstance(read, Remainder):
            events = read.unexplained(chunk, events)
        new = as_new(whitened, x, events, n_known)
        at = whitened.within(chunk, Placements(*map(np.append, spikes, new)))
        times = whitened.traces.first(chunk) + whitened.offsets(at)
        drifts = (weights @ nodes)[at.labels], (weights @ corrected)[at.labels]
        features = extractor.of_traces(x, at.ticks, peak_channels[at.labels])
        return ChunkResult(
            chunk, nodes, corrected, spikes, TrainingSpikes(*at, times, *drifts, features)
        )

    results = {result.chunk: result for result in job.stream(collect, tasks) if result}
    return [results[chunk] for chunk in chunks if chunk in results]


def _take_out_known(
    matcher: Matcher, background: Background, task: _Task, x: NDArray, levels: Levels
) -> tuple[Placements, Peaks, NDArray]:
    """Turn x into the residual. Returns the spikes that fit, the other events, and the drift."""
    whitened, snapshot, matches = matcher.whitened, matcher.snapshot, matcher.match(x, levels)
    snapshot.subtract(x, matches.spikes)
    nodes = task.nodes if task.corrected is None else task.corrected
    if matcher.bank.probe and task.corrected is None:
        nodes = nodes + correction_from(snapshot, x, matches.spikes)
    is_lost = background.claims(matcher, x, matches, levels)[0]
    snapshot.subtract(x, matches.spikes.take(is_lost), sign=-1)
    levels.forget_lacking(x)
    events = find_events(whitened, x, Detection.for_learning, levels.wary())
    events = unexplained(snapshot, matches.spikes, is_lost, events)
    return matches.spikes.take(~is_lost), events, nodes
