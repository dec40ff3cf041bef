"""Learning templates from a bounded sample, in rounds.

A round matches the templates so far, and takes their spikes out. That cleans each spike of the
ones that overlap it, so that a template which stands for two units can be split; and it uncovers
the events that no template fits, which are clustered into new ones.

Under drift, the first round clusters each band of drifts alone, where the recording is nearly
still. Every round then links the pieces of each cell, and corrects the trajectory.

The last round is for the templates that the one before changed, if those are few.
"""

from itertools import compress

import numpy as np

from ..core.chunks import Chunk
from ..core.indexing import pairs_within
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..matching.training_spikes import (
    ChunkResult,
    joined_spikes,
    peak_channels_of_labels,
)
from ..parameters import Learning, Residual
from ..preprocessing.whitened import Reader, WhitenedTraces
from ..templates.bank import TemplateBank
from ..templates.template import Means, Template
from .averaging import mean_waveforms
from .change import changes_over_time
from .collecting import collect_again, collect_everywhere
from .linking import Candidate, linked
from .pruning import is_distinct, pruned
from .sample import Sample
from .settling import Remainder, Unsettled, unsettled
from .splitting import Group, by_label, split


class Learner:
    """Holds the templates so far, if any, and the trajectory as they have corrected it."""

    def __init__(
        self,
        job: Job,
        whitened: WhitenedTraces,
        trajectory: Trajectory,
        earlier: Sample | None = None,
    ) -> None:
        self._job, self._whitened, self.trajectory = job, whitened, trajectory
        self.sample = Sample(job, whitened, trajectory, earlier)
        self.bank: TemplateBank | None = None

    def learn(self, *, unless_changing: bool = False) -> bool:
        """False if it gave up, as the waveforms change over time."""
        chunks = self.sample.chunks
        if self.trajectory.is_still:
            self._improve(self._collect(self._job.live_chunks.first(Learning.first_round_s)))
        else:
            self._improve(self._collect(chunks[: 1 + int(Learning.first_share * len(chunks))]))
        for rounds_left in range(Learning.later_rounds)[::-1]:
            results, old = list[ChunkResult](), self.bank
            # Half of the sample is often enough to see a change.
            half = len(chunks) // 2
            for part in (chunks[:half], chunks[half:]) if unless_changing else [chunks]:
                results += self._collect(part)
                if unless_changing and old and changes_over_time(old, results):
                    return False
            unless_changing, parents = False, self._improve(results)
            if not (self.bank and rounds_left):
                break
            if old and (changed := unsettled(old, self.bank, parents)).new.mean() < Learning.few:
                self._improve_some(old, results, changed)
                break
        return True

    def _collect(self, chunks: list[Chunk]) -> list[ChunkResult]:
        self._job.begin("learning: collecting spikes")
        return collect_everywhere(self._job, self.sample, self.trajectory, self.bank, chunks)

    def _improve(self, results: list[ChunkResult]) -> list[tuple[int, ...]]:
        """Make new templates. Returns the labels of each one's training spikes."""
        self.trajectory = self.trajectory.with_values({r.chunk: r.corrected for r in results})
        labels = self._templates(self.sample.read, self.bank, results, [])
        self.bank = self._bank_of(list(labels))
        return [labels[template] for template in self.bank.templates] if self.bank else []

    def _improve_some(
        self, old: TemplateBank, results: list[ChunkResult], changed: Unsettled
    ) -> None:
        """A round for the unsettled templates alone, after the one in which `old` was matched."""
        assert self.bank
        settled = list(compress(self.bank.templates, ~changed.new))
        if some := self._bank_of(list(compress(self.bank.templates, changed.new))):
            self._job.begin("learning: collecting spikes")
            read = Remainder(self.sample.read, old, results, changed.old)
            results = collect_again(self._job, read, self.trajectory, some, results)
            self.bank = self._bank_of([*settled, *self._templates(read, some, results, settled)])

    def _bank_of(self, templates: list[Template]) -> TemplateBank | None:
        templates.sort(key=lambda template: template.peak_channel)  # neighbours share the cache
        knots, probe = self.trajectory.knots, self.trajectory.probe
        return TemplateBank(self._whitened, templates, knots, probe) if templates else None

    def _templates(
        self,
        read: Reader,
        old: TemplateBank | None,
        results: list[ChunkResult],
        settled: list[Template],
    ) -> dict[Template, tuple[int, ...]]:
        """Split, link and prune. Each template comes with the labels of its training spikes."""
        if not results:
            return {}
        job, whitened, trajectory = self._job, self._whitened, self.trajectory
        job.begin("learning: clustering")
        n_samples = sum(result.chunk.length for result in results)
        training, in_bands = joined_spikes(results), old is None and not trajectory.is_still
        tasks = by_label(training, trajectory, in_bands=in_bands)
        groups = split(job, whitened, old, training, n_samples, tasks)
        if in_bands:  # One band's noise would pass for a faint unit; those wait for all bands.
            groups = [group for group in groups if group.energy > Learning.faint_energy]
        if not groups:
            return {}
        job.begin("learning: making templates")
        candidates = candidates_of(job, whitened, read, trajectory, old, results, groups)
        if in_bands:
            candidates = [c for c in candidates if c.template.energy > Learning.faint_energy]
        if not trajectory.is_still:
            candidates = linked(whitened, trajectory, candidates, job.threads)
            candidates = [c._replace(template=c.template.recentred(whitened)) for c in candidates]
        labels = {candidate.template: candidate.labels for candidate in candidates}
        return {
            t: labels[t] for t in pruned(whitened, trajectory, list(labels), settled, job.threads)
        }


def candidates_of(
    job: Job,
    whitened: WhitenedTraces,
    read: Reader,
    trajectory: Trajectory,
    old: TemplateBank | None,
    results: list[ChunkResult],
    groups: list[Group],
) -> list[Candidate]:
    """A template for each group that is more than noise."""
    means_of = mean_waveforms(job, whitened, read, trajectory, old, results, groups)
    partners = None if old else _Partners(whitened, results)

    def candidate(k: int) -> Candidate | None:
        means, group = means_of(k), groups[k]
        if partners:
            partners.cut_off(group, means)
        template = Template.denoised(whitened, trajectory, group.peak_channel, means, group.stats)
        return Candidate(template, means, (group.label,)) if is_distinct(template) else None

    return list(filter(None, job.threads.map(candidate, range(len(groups)))))


class _Partners:
    """Until spikes are matched, a mean also holds any cell that fires in step with it, as after a
    stimulus. So if most of a group's events have another near them, it keeps just its core.
    """

    def __init__(self, whitened: WhitenedTraces, results: list[ChunkResult]) -> None:
        times = np.concatenate([result.training.times for result in results])
        labels = np.concatenate([result.training.labels for result in results])
        order = np.argsort(times, kind="stable")
        self._whitened, self._times, self._sorted = whitened, times, times[order]
        self._channels = peak_channels_of_labels(whitened, None)[labels[order]]

    def cut_off(self, group: Group, means: Means) -> None:
        whitened, own = self._whitened, self._times[group.indices]
        reach = (whitened.length - whitened.before) * whitened.step
        i, j = pairs_within(own, self._sorted, -reach, reach)
        channels = self._channels[j]
        is_near = whitened.adjacent[group.peak_channel][channels] & (self._sorted[j] != own[i])
        if 2 * np.bincount(channels[is_near]).max(initial=0) <= len(own):
            return
        from_middle = np.arange(whitened.length) - whitened.core_start - whitened.core_length / 2
        taper = np.clip(3 - 4 * np.abs(from_middle) / whitened.core_length, 0, 1)
        # Beside a far larger partner it is that one's ringing, and is dropped as a copy of it.
        if Residual.ringing * np.abs(means.waveforms * taper).max() > np.abs(means.waveforms).max():
            means.waveforms[...] *= taper
