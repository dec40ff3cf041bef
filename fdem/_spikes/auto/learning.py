"""Learning templates from a bounded sample, in rounds.

A round matches the templates so far, and takes their spikes out. That cleans each spike of the
ones that overlap it, so that a template which stands for two units can be split; and it uncovers
the events that no template fits, which are clustered into new ones.
"""

import numpy as np
from numpy.typing import NDArray

from ..chunks import Chunk
from ..job import Job
from .grouping import Group, regroup
from .matching import Matcher
from .pruning import pruned
from .sample import Sample
from .sightings import Look, Sightings, look_at
from .space import Space
from .templates import Template
from .windows import Placed

_FIRST_ROUND_S = 20.0
_LATER_ROUNDS = 2
_FAINT_ENERGY, _GROWTH = 60.0, 2.0


def learn_templates(job: Job, space: Space) -> list[Template]:
    sample = Sample(job, space)
    templates, _ = _round(job, space, sample, job.live_chunks.first(_FIRST_ROUND_S), [])
    for _ in range(_LATER_ROUNDS):
        templates, settled = _round(job, space, sample, sample.chunks, templates)
        if settled:
            break
    return templates


def _round(
    job: Job, space: Space, sample: Sample, chunks: list[Chunk], templates: list[Template]
) -> tuple[list[Template], bool]:
    """Better templates, and whether another round would leave them much as they are."""
    matcher = Matcher(space, templates) if templates else None

    def look(chunk: Chunk) -> Look | None:
        x = sample.whitened(chunk)
        return None if x is None else look_at(space, matcher, chunk, x)

    looks = [found for found in job.workers.stream(look, chunks) if found]
    if not looks:
        return [], True
    seen = Sightings(*map(np.concatenate, zip(*(look.sightings for look in looks), strict=True)))
    groups = regroup(job, space, matcher, seen, sum(look.chunk.length for look in looks))
    if not groups:
        return [], not templates
    sums, weights = _sum_residuals(job, space, sample, matcher, looks, groups)
    owners = {
        _template(space, templates, *parts): parts[0].owner
        for parts in zip(groups, sums, weights, strict=True)
    }
    kept = pruned(space, list(owners))
    parents = [owners[template] for template in kept]
    is_new = len(set(parents)) < len(parents) or max(parents, default=-1) >= len(templates)
    return kept, not (is_new or any(_is_emerging(t, templates[owners[t]]) for t in kept))


def _is_emerging(template: Template, parent: Template) -> bool:
    """A faint unit starts from the spikes that noise raised, and takes rounds to find the rest."""
    return template.energy < _FAINT_ENERGY and template.firing.rate > _GROWTH * parent.firing.rate


def _template(
    space: Space, old: list[Template], group: Group, sums: NDArray, weights: NDArray
) -> Template:
    mean = sums / np.maximum(weights, 1e-12)[:, None]
    if group.owner < len(old):
        mean += old[group.owner].waveform
    mean *= space.in_group[group.home, :, None]
    # Where most rows were muted they were muted alike, and the mean is better than its weight.
    weights = np.maximum(weights, 0.3 * len(group.indices))
    return Template.denoised(space, group.home, group.scale * mean, weights, group.firing)


def _sum_residuals(
    job: Job,
    space: Space,
    sample: Sample,
    matcher: Matcher | None,
    looks: list[Look],
    groups: list[Group],
) -> tuple[NDArray, NDArray]:
    """Read the sample again, and sum what the fitting spikes leave around each group's members."""
    bounds = np.cumsum([len(look.sightings.ticks) for look in looks])
    channels = space.channels[[group.home for group in groups]]
    labels, usual = np.full(bounds[-1], -1), np.full(channels.shape, 1.5 * space.row_energy)
    for k, group in enumerate(groups):
        labels[group.indices] = k
        beyond_core = (0, channels.shape[1] - len(group.residual_energy))
        usual[k] += 2 * np.pad(group.residual_energy, beyond_core, "minimum")

    def sum_chunk(task: tuple[Look, NDArray]) -> tuple[NDArray, NDArray]:
        (chunk, spikes, seen), owners = task
        x = sample.whitened(chunk)
        assert x is not None
        if matcher:
            matcher.subtract(x, spikes)
        at = Placed(seen.ticks, owners, seen.amplitudes).take(owners >= 0)
        return space.windows.sum(x, at, channels, space.length, usual)

    sums, weights = np.zeros((*channels.shape, space.length), np.float32), np.zeros(channels.shape)
    tasks = zip(looks, np.split(labels, bounds[:-1]), strict=True)
    for chunk_sums, chunk_weights in job.workers.stream(sum_chunk, tasks):
        sums += chunk_sums
        weights += chunk_weights
    return sums, weights
