"""What a round of learning sees in its sample: spikes of known templates, and new events."""

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..detection.detector import find_events
from ..matching.background import Background
from ..matching.matcher import Matcher, Matches, matchers_of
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


def collect_everywhere(
    job: Job, sample: Sample, trajectory: Trajectory, bank: TemplateBank | None, chunks: list[Chunk]
) -> list[ChunkResult]:
    collector = _Collector(sample.whitened, sample.read, trajectory, bank)
    results = {r.chunk: r for r in job.stream(collector, trajectory.held(chunks).items()) if r}
    return [results[chunk] for chunk in chunks if chunk in results]


def collect_again(
    job: Job, read: Reader, trajectory: Trajectory, bank: TemplateBank, earlier: list[ChunkResult]
) -> list[ChunkResult]:
    """Just these templates' spikes, at the drifts that the earlier results found."""
    collector = _Collector(bank.whitened, read, trajectory, bank)
    tasks = sorted((r.matched.tolist(), r.chunk, r.corrected) for r in earlier)
    results = {r.chunk: r for r in job.stream(collector.again, tasks)}
    return [results[result.chunk] for result in earlier]


class _Collector:
    def __init__(
        self,
        whitened: WhitenedTraces,
        read: Reader,
        trajectory: Trajectory,
        bank: TemplateBank | None,
    ) -> None:
        self._whitened, self._read, self._n_known = whitened, read, len(bank or ())
        self._extractor = FeatureExtractor(whitened)
        self._peak_channels = peak_channels_of_labels(whitened, bank)
        self._weights = trajectory.node_weights(self._peak_channels)
        if bank:
            self._matchers, self._background = matchers_of(bank), Background(bank)
            self._weights[: len(bank)] = bank.node_weights

    def __call__(self, task: tuple[Chunk, NDArray]) -> ChunkResult | None:
        (chunk, nodes), whitened = task, self._whitened
        if (x := self._read(chunk)) is None:
            return None
        levels, spikes, corrected = whitened.levels(x), Placements(), nodes
        if self._n_known:
            matcher = self._matchers.at(nodes)
            matcher.snapshot.subtract(x, (matches := matcher.match(x, levels)).spikes)
            if matcher.bank.probe:
                corrected = nodes + correction_from(matcher.snapshot, x, matches.spikes)
            is_lost = self._put_back_lost(matcher, x, matches, levels)
            spikes = matches.spikes.take(~is_lost)
        events = find_events(whitened, x, Detection.for_learning, levels.wary())
        if self._n_known:
            events = unexplained(matcher, matches.spikes, is_lost, events)
        at = Placements(*map(np.append, spikes, as_new(whitened, x, events, self._n_known)))
        return self._result(chunk, nodes, corrected, x, spikes, at)

    def again(self, task: tuple[list[float], Chunk, NDArray]) -> ChunkResult:
        nodes, chunk, corrected = np.array(task[0]), *task[1:]
        x, matcher = self._read(chunk), self._matchers.at(nodes)
        assert x is not None
        matches = matcher.match(x, levels := self._whitened.levels(x))
        matcher.snapshot.subtract(x, matches.spikes)
        spikes = matches.spikes.take(~self._put_back_lost(matcher, x, matches, levels))
        return self._result(chunk, nodes, corrected, x, spikes, spikes)

    def _put_back_lost(
        self, matcher: Matcher, x: NDArray, matches: Matches, levels: Levels
    ) -> NDArray:
        """Which spikes the background claims."""
        is_lost = self._background.claims(matcher, x, matches, levels)[0]
        matcher.snapshot.subtract(x, matches.spikes.take(is_lost), sign=-1)
        levels.forget_lacking(x)
        return is_lost

    def _result(
        self,
        chunk: Chunk,
        nodes: NDArray,
        corrected: NDArray,
        x: NDArray,
        spikes: Placements,
        at: Placements,
    ) -> ChunkResult:
        whitened, at = self._whitened, self._whitened.within(chunk, at)
        times = whitened.traces.first(chunk) + whitened.offsets(at)
        drifts = (self._weights @ nodes)[at.labels], (self._weights @ corrected)[at.labels]
        features = self._extractor.of_traces(x, at.ticks, self._peak_channels[at.labels])
        return ChunkResult(
            chunk, nodes, corrected, spikes, TrainingSpikes(*at, times, *drifts, features)
        )
