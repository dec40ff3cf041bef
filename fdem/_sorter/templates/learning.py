"""Learning templates from a bounded sample, in rounds.

A round matches the templates so far, and takes their spikes out. That cleans each spike of the
ones that overlap it, so that a template which stands for two units can be split; and it uncovers
the events that no template fits, which are clustered into new ones.
"""

import numpy as np
from numpy.typing import NDArray

from ..chunks import Chunk
from ..clustering.features import FeatureExtractor
from ..clustering.grouping import Group, regroup
from ..clustering.training_spikes import ChunkResult, TrainingSpikes, collect_training_spikes
from ..job import Job
from ..matching.matcher import Matcher
from ..parameters import Learning, Templates
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import Placements
from .pruning import pruned
from .sample import Sample
from .template import Template


def learn_templates(job: Job, whitened: WhitenedTraces) -> list[Template]:
    sample = Sample(job, whitened)
    templates, _ = _round(job, whitened, sample, job.live_chunks.first(Learning.first_round_s), [])
    for _ in range(Learning.later_rounds):
        templates, settled = _round(job, whitened, sample, sample.chunks, templates)
        if settled:
            break
    return templates


def _round(
    job: Job,
    whitened: WhitenedTraces,
    sample: Sample,
    chunks: list[Chunk],
    templates: list[Template],
) -> tuple[list[Template], bool]:
    """Better templates, and whether another round would leave them much as they are."""
    matcher = Matcher(whitened, templates) if templates else None
    extractor = FeatureExtractor(whitened)

    def collect(chunk: Chunk) -> ChunkResult | None:
        x = sample.read(chunk)
        return (
            None if x is None else collect_training_spikes(whitened, extractor, matcher, chunk, x)
        )

    results = [found for found in job.workers.stream(collect, chunks) if found]
    if not results:
        return [], True
    training = TrainingSpikes(
        *map(np.concatenate, zip(*(result.training for result in results), strict=True))
    )
    groups = regroup(
        job, whitened, matcher, training, sum(result.chunk.length for result in results)
    )
    if not groups:
        return [], not templates
    sums, weights = _sum_residuals(job, whitened, sample, matcher, results, groups)
    parent_of = {
        _template(whitened, templates, *parts): parts[0].label
        for parts in zip(groups, sums, weights, strict=True)
    }
    kept = pruned(whitened, list(parent_of))
    parents = [parent_of[template] for template in kept]
    is_new = len(set(parents)) < len(parents) or max(parents, default=-1) >= len(templates)
    return kept, not (is_new or any(_is_emerging(t, templates[parent_of[t]]) for t in kept))


def _is_emerging(template: Template, parent: Template) -> bool:
    """A faint unit starts from the spikes that noise raised, and takes rounds to find the rest."""
    return (
        template.energy < Learning.faint_energy
        and template.stats.rate > Learning.growth * parent.stats.rate
    )


def _template(
    whitened: WhitenedTraces, old: list[Template], group: Group, sums: NDArray, weights: NDArray
) -> Template:
    weights = np.maximum(weights, 1e-12)
    mean = sums / weights[:, None]
    if group.label < len(old):
        mean += old[group.label].waveform
    mean *= whitened.in_group[group.peak_channel, :, None]
    return Template.denoised(whitened, group.peak_channel, group.scale * mean, weights, group.stats)


def _sum_residuals(
    job: Job,
    whitened: WhitenedTraces,
    sample: Sample,
    matcher: Matcher | None,
    results: list[ChunkResult],
    groups: list[Group],
) -> tuple[NDArray, NDArray]:
    """Read the sample again, and sum what the fitting spikes leave around each group's members."""
    bounds = np.cumsum([len(result.training.ticks) for result in results])
    channels = whitened.channels[[group.peak_channel for group in groups]]
    labels, usual = (
        np.full(bounds[-1], -1),
        np.full(channels.shape, Templates.usual_noise * whitened.row_energy),
    )
    for k, group in enumerate(groups):
        labels[group.indices] = k
        beyond_core = (0, channels.shape[1] - len(group.residual_energy))
        usual[k] += Templates.usual_residual * np.pad(group.residual_energy, beyond_core, "minimum")

    def sum_chunk(task: tuple[ChunkResult, NDArray]) -> tuple[NDArray, NDArray]:
        (chunk, spikes, training), labels = task
        x = sample.read(chunk)
        assert x is not None
        if matcher:
            matcher.subtract(x, spikes)
        at = Placements(training.ticks, labels, training.amplitudes).take(labels >= 0)
        return whitened.windows.sum(x, at, channels, whitened.length, usual)

    sums, weights = (
        np.zeros((*channels.shape, whitened.length), np.float32),
        np.zeros(channels.shape),
    )
    tasks = zip(results, np.split(labels, bounds[:-1]), strict=True)
    for chunk_sums, chunk_weights in job.workers.stream(sum_chunk, tasks):
        sums += chunk_sums
        weights += chunk_weights
    return sums, weights
