"""A last round, on what the pass left to the background: cells that the sample missed."""

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..matching.background import Leftovers
from ..matching.training_spikes import TrainingSpikes, joined_spikes, peak_channels_of_labels
from ..parameters import LastRound, Learning, Mixture
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from ..templates.template import Template
from .linking import linked
from .pruning import pruned
from .rounds import candidates_of
from .sample import Sample
from .splitting import Task, by_label, split


def last_round(
    job: Job, sample: Sample, trajectory: Trajectory, bank: TemplateBank, leftovers: list[Leftovers]
) -> tuple[TemplateBank, list[Chunk]] | None:
    """The bank with any new templates at its end, and the chunks that may hold their spikes."""
    if not leftovers:
        return None
    whitened, results = bank.whitened, [own.result for own in leftovers]
    training, energies = joined_spikes(results), np.concatenate([own.energies for own in leftovers])
    tasks = _with_the_strangest(by_label(training, trajectory, in_bands=False), energies)
    groups = [
        group._replace(indices=group.indices[:: 1 + len(group.indices) // LastRound.most_spikes])
        for group in split(job, whitened, bank, training, job.recording.n_samples, tasks)
        if len(group.indices) >= LastRound.fewest_spikes and not group.stats.is_background
    ]
    if not groups:
        return None
    candidates = candidates_of(job, whitened, sample.read, trajectory, bank, results, groups)
    candidates = [c for c in candidates if c.template.energy > Learning.faint_energy]
    if not trajectory.is_still:
        candidates = linked(whitened, trajectory, candidates, job.threads)
    templates = pruned(
        whitened, trajectory, [c.template for c in candidates], bank.templates, job.threads
    )
    if not (is_like := _like_any(bank, training, templates)).any():
        return None
    owners = np.repeat(np.arange(len(results)), [len(r.training.ticks) for r in results])
    return bank.extended(templates), [results[i].chunk for i in np.unique(owners[is_like])]


def _with_the_strangest(tasks: list[Task], energies: NDArray) -> list[Task]:
    """Where there are more events than can be clustered, those are also clustered alone."""
    return tasks + [
        (label, np.sort(own[np.argsort(-energies[own], kind="stable")[: Mixture.most_spikes]]))
        for label, own in tasks
        if len(own) > Mixture.most_spikes
    ]


def _like_any(bank: TemplateBank, training: TrainingSpikes, templates: list[Template]) -> NDArray:
    """Which events may be spikes of these templates, whatever channel they peaked on."""
    whitened, is_like = bank.whitened, np.zeros(len(training.ticks), bool)
    extractor = FeatureExtractor(whitened)
    channels = peak_channels_of_labels(whitened, bank)[training.labels]
    for template in templates:
        for channel in np.flatnonzero(whitened.adjacent[template.peak_channel]).tolist():
            sources, is_shared = whitened.shared_channels(template.peak_channel, channel)
            waveform = template.waveform[sources] * is_shared[:, None]
            own = extractor.of_waveforms(waveform[None], np.array([channel]))[0]
            there = np.flatnonzero(channels == channel)
            scores = np.tensordot(training.features[there], own)
            is_like[there[np.abs(scores) > LastRound.least_score * template.energy]] = True
    return is_like
