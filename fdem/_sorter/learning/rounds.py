"""Learning templates from a bounded sample, in rounds.

A round matches the templates so far, and takes their spikes out. That cleans each spike of the
ones that overlap it, so that a template which stands for two units can be split; and it uncovers
the events that no template fits, which are clustered into new ones.

Under drift, the first round clusters each band of drifts alone, where the recording is nearly
still. Every round then links the pieces of each cell, and corrects the trajectory.
"""

import numpy as np

from ..core.chunks import Chunk
from ..core.indexing import pairs_within
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..matching.training_spikes import (
    ChunkResult,
    TrainingSpikes,
    joined_spikes,
    peak_channels_of_labels,
)
from ..parameters import Learning, Residual
from ..preprocessing.whitened import WhitenedTraces
from ..templates.bank import TemplateBank
from ..templates.template import Means, Template
from .averaging import mean_waveforms
from .change import changes_over_time
from .collecting import collect_everywhere
from .linking import Candidate, linked
from .pruning import is_distinct, pruned
from .sample import Sample
from .splitting import Group, by_label, split


class Learner:
    """Holds the templates so far, if any, and the trajectory as they have corrected it."""

    def __init__(self, job: Job, whitened: WhitenedTraces, trajectory: Trajectory) -> None:
        self._job, self._whitened, self.trajectory = job, whitened, trajectory
        self.sample = Sample(job, whitened, trajectory)
        self.bank: TemplateBank | None = None

    def learn(self, *, unless_changing: bool = False) -> bool:
        """False if it gave up, as the waveforms change over time."""
        chunks = self.sample.chunks
        if self.trajectory.is_still:
            self._improve(self._collect(self._job.live_chunks.first(Learning.first_round_s)))
        else:
            self._improve(self._collect(chunks[: 1 + int(Learning.first_share * len(chunks))]))
        for _ in range(Learning.later_rounds):
            results: list[ChunkResult] = []
            # Half of the sample is often enough to see a change.
            half = len(chunks) // 2
            for part in (chunks[:half], chunks[half:]) if unless_changing else [chunks]:
                results += self._collect(part)
                if unless_changing and self.bank and changes_over_time(self.bank, results):
                    return False
            unless_changing = False
            if self._improve(results):
                break
        return True

    def _collect(self, chunks: list[Chunk]) -> list[ChunkResult]:
        self._job.begin("learning: collecting spikes")
        return collect_everywhere(self._job, self.sample, self.trajectory, self.bank, chunks)

    def _improve(self, results: list[ChunkResult]) -> bool:
        """Make new templates, and say whether another round would leave them much as they are."""
        old, self.bank = self.bank, None
        if not results:
            return True
        self.trajectory = self.trajectory.with_values({r.chunk: r.corrected for r in results})
        n_samples = sum(result.chunk.length for result in results)
        training, in_bands = joined_spikes(results), old is None and not self.trajectory.is_still
        self._job.begin("learning: clustering")
        tasks = by_label(training, self.trajectory, in_bands=in_bands)
        groups = split(self._job, self._whitened, old, training, n_samples, tasks)
        if in_bands:  # One band's noise would pass for a faint unit; those wait for all bands.
            groups = [group for group in groups if group.energy > Learning.faint_energy]
        if not groups:
            return old is None
        self._job.begin("learning: making templates")
        labels = self._templates(old, results, groups)
        if not (kept := pruned(self._whitened, self.trajectory, list(labels))):
            return True
        kept.sort(key=lambda template: template.peak_channel)  # neighbours share the cache
        self.bank = TemplateBank(self._whitened, kept, self.trajectory.knots, self.trajectory.probe)
        parents = [labels[template] for template in kept]
        if old is None or len(set(parents)) < len(parents) or max(parents) >= len(old):
            return False
        return not any(_is_emerging(t, old.templates[labels[t]]) for t in kept)

    def _templates(
        self, old: TemplateBank | None, results: list[ChunkResult], groups: list[Group]
    ) -> dict[Template, int]:
        """Each with the label of its training spikes."""
        whitened, trajectory = self._whitened, self.trajectory
        candidates = candidates_of(self._job, self.sample, trajectory, old, results, groups)
        if trajectory.is_still:
            return {template: label for template, _, label in candidates}
        if old is None:
            candidates = [c for c in candidates if c.template.energy > Learning.faint_energy]
        candidates = linked(whitened, trajectory, candidates, self._job.threads)
        return {template.recentred(whitened): label for template, _, label in candidates}


def candidates_of(
    job: Job,
    sample: Sample,
    trajectory: Trajectory,
    old: TemplateBank | None,
    results: list[ChunkResult],
    groups: list[Group],
) -> list[Candidate]:
    """A template for each group that is more than noise."""
    whitened, candidates = sample.whitened, []
    means = mean_waveforms(job, sample, trajectory, old, results, groups)
    if old is None:
        _cut_off_partners(whitened, joined_spikes(results), groups, means)
    templates = job.threads.map(
        lambda i: Template.denoised(
            whitened, trajectory, groups[i].peak_channel, means[i], groups[i].stats
        ),
        range(len(groups)),
    )
    for group, mean, template in zip(groups, means, templates, strict=True):
        if is_distinct(template):
            candidates.append(Candidate(template, mean, group.label))
    return candidates


def _cut_off_partners(
    whitened: WhitenedTraces, events: TrainingSpikes, groups: list[Group], means: list[Means]
) -> None:
    """Until spikes are matched, a mean also holds any cell that fires in step with it, as after a
    stimulus. So if most of a group's events have another near them, it keeps just its core.
    """
    order = np.argsort(events.times, kind="stable")
    channels = peak_channels_of_labels(whitened, None)[events.labels[order]]
    from_middle = np.arange(whitened.length) - whitened.core_start - whitened.core_length / 2
    taper = np.clip(3 - 4 * np.abs(from_middle) / whitened.core_length, 0, 1)
    times, reach = events.times[order], (whitened.length - whitened.before) * whitened.step
    for group, mean in zip(groups, means, strict=True):
        i, j = pairs_within(own := events.times[group.indices], times, -reach, reach)
        is_near = whitened.adjacent[group.peak_channel, channels[j]] & (times[j] != own[i])
        in_step = np.bincount(channels[j][is_near]).max(initial=0)
        # Beside a far larger partner it is that one's ringing, and is dropped as a copy of it.
        core, whole = np.abs(mean.waveforms * taper).max(), np.abs(mean.waveforms).max()
        if 2 * in_step > len(own) and Residual.ringing * core > whole:
            mean.waveforms[...] *= taper


def _is_emerging(template: Template, parent: Template) -> bool:
    """A faint unit starts from the spikes that noise raised, and takes rounds to find the rest."""
    return (
        template.energy < Learning.faint_energy
        and template.stats.rate > Learning.growth * parent.stats.rate
    )
