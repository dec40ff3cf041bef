"""Splitting a round's training spikes into the groups that are to make its templates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.indexing import members
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..matching.training_spikes import TrainingSpikes, peak_channels_of_labels
from ..parameters import Linking, Mixture
from ..preprocessing.whitened import WhitenedTraces
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor
from ..templates.template import SpikeStats
from .mixture import units_among

Task = tuple[int, NDArray]  # a label, and the indices of training spikes that have it


class Group(NamedTuple):
    indices: NDArray  # of training spikes
    peak_channel: int
    label: int  # the template that has been subtracted from them, if it is one
    residual_energy: NDArray  # on each core channel, beyond noise
    stats: SpikeStats
    energy: float  # of its mean, in the core


def split(
    job: Job,
    whitened: WhitenedTraces,
    bank: TemplateBank | None,
    training: TrainingSpikes,
    n_samples: int,
    tasks: list[Task],
) -> list[Group]:
    """The units and the background among each template's spikes, and among the new events."""
    extractor, peak_channels = FeatureExtractor(whitened), peak_channels_of_labels(whitened, bank)

    templates = bank.templates if bank else []

    def groups_of(task: Task) -> list[Group]:
        label, everyone = task
        size = min(len(everyone), Mixture.most_spikes)
        chosen = everyone[np.arange(size) * len(everyone) // size]
        chosen = chosen[_has_usual_channels(training.features[chosen])]
        chosen = chosen[_is_first_of_its_kind(training.features[chosen])]
        features = residuals = training.features[chosen]
        if is_known := label < len(templates):
            own = templates[label].waveform[None]
            own = extractor.of_waveforms(own, peak_channels[[label]])
            features = residuals + training.amplitudes[chosen, None, None] * own
        points = features.reshape(len(chosen), -1)

        def group(part: NDArray, *, is_background: bool = False) -> Group:
            n_spikes = len(part) * len(everyone) // len(chosen)
            rate = n_spikes * whitened.step / n_samples
            stats = SpikeStats(n_spikes, rate, *_variation(points[part]), is_background)
            energy = _middle(_energies(residuals[part])) - len(extractor.shapes)
            return Group(
                chosen[part],
                peak_channels[label],
                label,
                energy.clip(0),
                stats,
                _energies(points[part].mean(axis=0)).item(),
            )

        units, is_left = units_among(points), np.ones(len(points), bool)
        for unit in units:
            is_left[unit] = False
        groups = list(map(group, units))
        # New events still hold their collisions, which are background until they are matched.
        if is_left.sum() >= Mixture.fewest_spikes and (is_known or is_left.mean() > 0.5):
            groups.append(group(np.flatnonzero(is_left), is_background=True))
        return groups

    tasks = [(label, own) for label, own in tasks if len(own) >= Mixture.fewest_spikes]
    return [group for groups in job.threads.map(groups_of, tasks) for group in groups]


def by_label(training: TrainingSpikes, trajectory: Trajectory, *, in_bands: bool) -> list[Task]:
    """`in_bands` of drift too, within which the recording is nearly still."""
    tasks = list(enumerate(members(training.labels, training.labels.max(initial=-1) + 1)))
    if in_bands:
        width = Linking.band_um if trajectory.probe else trajectory.knots[-1] / Linking.time_bands
        bands = training.drifts // width
        tasks = [
            (label, own[bands[own] == band])
            for label, own in tasks
            for band in np.unique(bands[own])
        ]
    return tasks


def _has_usual_channels(features: NDArray) -> NDArray:
    """False for spikes that differ from most in which channels are blank; that splits no cell."""
    is_live = features[:, :, 0] != 0
    patterns = is_live @ (1 << np.arange(is_live.shape[1]))
    return patterns == np.bincount(patterns).argmax()


def _is_first_of_its_kind(features: NDArray) -> NDArray:
    """False for spikes that repeat an earlier one, noise and all, as in a looped recording.

    They are no new evidence, and a few copies of anything would pass for a cluster.
    """
    points = features[:, :3].reshape(len(features), -1)
    points = points - points.mean(axis=0)
    halves = (points**2).sum(axis=1) / 2 - Mixture.copy_distance * np.count_nonzero(points[0])

    def likes(rows: slice) -> NDArray:
        return points[rows] @ points.T - halves > halves[rows, None]

    probes = likes(slice(None, None, 1 + len(points) // 48))
    if probes.sum() <= len(probes):  # each is like only itself, and a loop would repeat them all
        return np.ones(len(points), bool)
    same = likes(slice(None))
    np.fill_diagonal(same, True)
    return same.argmax(axis=1) == np.arange(len(points))


def _variation(points: NDArray) -> tuple[float, float]:
    """The sd of the amplitudes and the energy of changes in shape, each beyond the noise's."""
    mean = points.mean(axis=0)
    amplitudes = points @ mean / (mean @ mean)
    ordered, tail = np.sort(amplitudes), 0.067 * (len(points) - 1)  # Phi(-1.5): 3 sd in all
    low, high = np.interp([tail, len(points) - 1 - tail], np.arange(len(points)), ordered)
    left = _middle(_energies(points - amplitudes[:, None] * mean))
    spread = np.sqrt(max(((high - low) / 3) ** 2 - 1 / (mean @ mean), 0))
    return float(spread), float(max(left - np.count_nonzero(mean), 0))


def _energies(points: NDArray) -> NDArray:
    return np.einsum("...i,...i->...", points, points)


def _middle(values: NDArray) -> NDArray:
    """The median along the first axis, at a fraction of np.median's overhead."""
    ordered = np.sort(values, axis=0)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
