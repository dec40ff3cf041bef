"""Templates for cells that the learning sample missed, from the strays of the whole recording."""

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..matching.fit import Strays
from ..matching.matcher import Matcher
from ..matching.training_spikes import TrainingSpikes, joined_spikes, peak_channels_of_labels
from ..parameters import Clustering, Fit, Latecomers, Learning
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from ..templates.template import Template
from .grouping import Task, by_label, regroup
from .linking import linked
from .pruning import allowance, explain, pruned
from .rounds import candidates_of
from .sample import Sample


def latecomers(
    job: Job, sample: Sample, trajectory: Trajectory, bank: TemplateBank, strays: list[Strays]
) -> tuple[TemplateBank, list[Chunk]] | None:
    """The bank with any new templates at its end, and the chunks that may hold their spikes."""
    if not strays:
        return None
    whitened, results = bank.whitened, [own.result for own in strays]
    training = joined_spikes(results)
    tasks = _tasks(training, np.concatenate([own.unexplained for own in strays]), trajectory, bank)
    groups = [
        group._replace(indices=group.indices[:: 1 + len(group.indices) // Latecomers.most_spikes])
        for group in regroup(
            job, whitened, trajectory, bank, training, job.recording.n_samples, tasks
        )
        if len(group.indices) >= Latecomers.fewest_spikes
    ]
    if not groups:
        return None
    candidates = candidates_of(job, sample, trajectory, bank, results, groups)
    candidates = [c for c in candidates if c.template.energy > Learning.faint_energy]
    if not trajectory.is_still:
        candidates = linked(whitened, trajectory, candidates, job.threads)
    templates = pruned(whitened, trajectory, [candidate.template for candidate in candidates])
    if not (templates := _unlike_the_known(bank, templates)):
        return None
    is_like = _like_any(bank, training, templates)
    if not is_like.any():
        return None
    owners = np.repeat(np.arange(len(results)), [len(r.training.ticks) for r in results])
    return bank.extended(templates), [results[i].chunk for i in np.unique(owners[is_like])]


def _tasks(
    training: TrainingSpikes, unexplained: NDArray, trajectory: Trajectory, bank: TemplateBank
) -> list[Task]:
    """Where there are more than can be clustered, the strangest are also clustered alone."""
    tasks = by_label(training, trajectory, in_bands=False)[len(bank) :]
    return tasks + [
        (
            label,
            np.sort(own[np.argsort(-unexplained[own], kind="stable")[: Clustering.most_events]]),
        )
        for label, own in tasks
        if len(own) > Clustering.most_events
    ]


def _unlike_the_known(bank: TemplateBank, templates: list[Template]) -> list[Template]:
    """Spikes that noise or a collision made doubtful average to their own template again."""
    if not templates:
        return []
    both, is_new = bank.extended(templates), np.zeros(len(templates), bool)
    for knot in np.unique(knots := both.usual_knots[len(bank) :]):
        matcher = Matcher(both.at_knots(knot))
        terms = matcher.terms.copy()
        terms["penalty"][len(bank) :] = np.inf
        for i in np.flatnonzero(knots == knot).tolist():
            parts, left, strain = explain(matcher, terms, len(bank) + i)
            is_new[i] = (
                not len(parts.ticks)
                or strain > Fit.amplitude_sd**2
                or left - allowance(matcher, len(bank) + i, parts)
                > terms["misfit"][parts.labels].sum() + Fit.doubtful_share * templates[i].energy
            )
    return [templates[i] for i in np.flatnonzero(is_new)]


def _like_any(bank: TemplateBank, training: TrainingSpikes, templates: list[Template]) -> NDArray:
    """Which strays may be spikes of these templates, whatever channel they peaked on."""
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
            is_like[there[np.abs(scores) > Latecomers.least_score * template.energy]] = True
    return is_like
