"""From a round's training spikes to the groups that are to make its templates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.indexing import members, pairs_within
from ..core.job import Job
from ..core.trajectory import Trajectory
from ..matching.training_spikes import TrainingSpikes, peak_channels_of_labels
from ..parameters import Clustering, Linking
from ..preprocessing.whitened import WhitenedTraces
from ..templates.bank import Snapshot, TemplateBank
from ..templates.features import FeatureExtractor
from ..templates.template import SpikeStats
from .splitting import cluster, split

Task = tuple[int, NDArray]  # a label, and the indices of training spikes that have it


class Group(NamedTuple):
    indices: NDArray  # of training spikes
    peak_channel: int
    label: int  # the template that has been subtracted from them, if it is one
    residual_energy: NDArray  # on each core channel, beyond noise
    stats: SpikeStats


def regroup(
    job: Job,
    whitened: WhitenedTraces,
    trajectory: Trajectory,
    bank: TemplateBank | None,
    training: TrainingSpikes,
    n_samples: int,
    tasks: list[Task],
) -> list[Group]:
    """Split each template's spikes where they have a valley, and cluster the new events."""
    templates = bank.templates if bank else []
    usual = bank.at_knots(bank.usual_knots) if bank else None
    peak_channels = peak_channels_of_labels(whitened, bank)
    known = np.flatnonzero(training.labels < len(templates))
    known = known[np.argsort(training.times[known], kind="stable")]
    spikes = known, training.times[known]
    extractor = FeatureExtractor(whitened)
    seed, is_drifting = int(job.rng.integers(2**31)), not trajectory.is_still

    def groups_of(task: Task) -> list[Group]:
        label, everyone = task
        parent = templates[label] if label < len(templates) else None
        size = min(len(everyone), Clustering.most_spikes if parent else Clustering.most_events)
        chosen = everyone[np.arange(size) * len(everyone) // size]
        chosen = chosen[_has_usual_channels(training.features[chosen])]
        chosen = chosen[_is_first_of_its_kind(training.features[chosen])]
        size = len(chosen)
        if is_drifting:
            chosen = chosen[np.argsort(training.drifts[chosen], kind="stable")]
        features = residuals = training.features[chosen]
        if parent:
            own = extractor.of_waveforms(parent.waveform[None], peak_channels[[label]])
            features = residuals + training.amplitudes[chosen, None, None] * own
            parts = split(features.reshape(size, -1), in_bands=is_drifting)
        else:
            parts = cluster(features, extractor.shapes, seed + peak_channels[label])

        groups = []
        for part in parts:
            indices, n_spikes = chosen[part], len(part) * len(everyone) // size
            height = (
                np.abs(features[part, 0].mean(axis=0) @ extractor.shapes).max() / whitened.noise
            )
            if usual and _is_locked(usual, training, spikes, indices, peak_channels[label], height):
                continue
            energy = _middle(_energies(residuals[part])) - len(extractor.shapes)
            stats = SpikeStats(
                n_spikes, n_spikes * whitened.step / n_samples, *_variation(features[part])
            )
            groups.append(Group(indices, peak_channels[label], label, energy.clip(0), stats))
        return groups

    tasks = [(label, own) for label, own in tasks if len(own) >= Clustering.smallest]
    # This holds the GIL, so threads would only slow it.
    found = map(groups_of, tasks) if job.executor is None else job.workers.map(groups_of, tasks)
    return [group for groups in found for group in groups]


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
    halves = (points**2).sum(axis=1) / 2 - Clustering.copy_distance * np.count_nonzero(points[0])

    def likes(rows: slice) -> NDArray:
        return points[rows] @ points.T - halves > halves[rows, None]

    probes = likes(slice(None, None, 1 + len(points) // 48))
    if probes.sum() <= len(probes):  # each is like only itself, and a loop would repeat them all
        return np.ones(len(points), bool)
    same = likes(slice(None))
    np.fill_diagonal(same, True)
    return same.argmax(axis=1) == np.arange(len(points))


def _is_locked(
    snapshot: Snapshot,
    training: TrainingSpikes,
    spikes: tuple[NDArray, NDArray],
    indices: NDArray,
    peak_channel: int,
    height: float,
) -> bool:
    """Whether a group keeps one lag from a spike that is about as high: it is a piece of that."""
    whitened, (known, known_times) = snapshot.bank.whitened, spikes
    indices = indices[:: 1 + len(indices) // 64]
    reach, width = whitened.length * whitened.step, whitened.traces.samples(Clustering.locked_ms)
    i, j = pairs_within(training.times[indices], known_times, -reach, reach)
    i, j = indices[i], known[j]
    rivals = (i != j) & (
        snapshot.heights(training.labels[j], np.array(peak_channel))
        > Clustering.locked_height * height
    )
    i, j = i[rivals], j[rivals]
    keys = np.sort(4 * reach * training.labels[j] + training.times[j] - training.times[i])
    together = np.searchsorted(keys, keys + width, side="right") - np.arange(len(keys))
    return together.max(initial=0) > Clustering.locked_share * len(indices)


def _variation(features: NDArray) -> tuple[float, float]:
    """The sd of the amplitudes and the energy of changes in shape, each beyond the noise's."""
    points = features.reshape(len(features), -1)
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
