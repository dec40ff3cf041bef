"""From a round's sightings to the groups that are to make its templates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..events import members, pairs_within
from ..job import Job
from .clustering import SMALLEST, cluster, split
from .matching import Matcher
from .sightings import Sightings, homes_of_owners
from .space import Space
from .templates import Firing

_MOST_CLUSTERED = 400  # events of one channel and sign
_MOST_AVERAGED = 800  # spikes of one template
_LOCKED = 0.6  # share of a group
_LOCKED_MS = 0.6


class Group(NamedTuple):
    indices: NDArray  # of sightings
    home: int
    owner: int  # the template that has been subtracted from them, if it is one
    scale: float  # their mean amplitude on the parent's scale
    residual_energy: NDArray  # on each core channel, beyond noise
    firing: Firing


def regroup(
    job: Job, space: Space, matcher: Matcher | None, seen: Sightings, n_samples: int
) -> list[Group]:
    """Split each template's spikes where they have a valley, and cluster the new events."""
    templates = matcher.templates if matcher else []
    homes = homes_of_owners(space, np.array([t.home for t in templates], np.int64))
    known = np.flatnonzero(seen.owners < len(templates))
    known = known[np.argsort(seen.times[known], kind="stable")]
    spikes = known, seen.times[known]
    seed = int(job.rng.integers(2**31))

    def groups_of(task: tuple[int, NDArray]) -> list[Group]:
        owner, everyone = task
        parent = templates[owner] if owner < len(templates) else None
        size = min(len(everyone), _MOST_AVERAGED if parent else _MOST_CLUSTERED)
        chosen = everyone[np.arange(size) * len(everyone) // size]
        chosen = chosen[_is_first_of_its_kind(seen.features[chosen])]
        size = len(chosen)
        features = residuals = seen.features[chosen]
        if parent:
            own = space.features_of(parent.waveform[None], homes[[owner]])
            features = residuals + seen.amplitudes[chosen, None, None] * own
            parts = split(features.reshape(size, -1))
        else:
            parts = cluster(features, space.shapes, seed + homes[owner])

        groups = []
        for part in parts:
            indices, n_spikes = chosen[part], len(part) * len(everyone) // size
            height = np.abs(features[part, 0].mean(axis=0) @ space.shapes).max() / space.noise
            if matcher and _is_locked(matcher, seen, spikes, indices, homes[owner], height):
                continue
            energy = _middle(_energies(residuals[part])) - len(space.shapes)
            firing = Firing(
                n_spikes, n_spikes * space.step / n_samples, *_variation(features[part])
            )
            scale = seen.amplitudes[indices].mean()
            groups.append(Group(indices, homes[owner], owner, scale, energy.clip(0), firing))
        return groups

    tasks = [
        task for task in enumerate(members(seen.owners, len(homes))) if len(task[1]) >= SMALLEST
    ]
    return [group for groups in job.processes.map(groups_of, tasks) for group in groups]


def _is_first_of_its_kind(features: NDArray) -> NDArray:
    """False for spikes that repeat an earlier one, noise and all, as in a looped recording.

    They are no new evidence, and a few copies of anything would pass for a cluster.
    """
    points = features[:, :3].reshape(len(features), -1)
    points = points - points.mean(axis=0)
    halves = (points**2).sum(axis=1) / 2 - 0.03 * np.count_nonzero(points[0])

    def likes(rows: slice) -> NDArray:
        return points[rows] @ points.T - halves > halves[rows, None]

    probes = likes(slice(None, None, 1 + len(points) // 48))
    if probes.sum() <= len(probes):  # each is like only itself, and a loop would repeat them all
        return np.ones(len(points), bool)
    same = likes(slice(None))
    np.fill_diagonal(same, True)
    return same.argmax(axis=1) == np.arange(len(points))


def _is_locked(
    matcher: Matcher,
    seen: Sightings,
    spikes: tuple[NDArray, NDArray],
    indices: NDArray,
    home: int,
    height: float,
) -> bool:
    """Whether a group keeps one lag from a spike that is about as high: it is a piece of that."""
    space, (known, known_times) = matcher.space, spikes
    indices = indices[:: 1 + len(indices) // 64]
    reach, width = space.length * space.step, space.traces.samples(_LOCKED_MS)
    i, j = pairs_within(seen.times[indices], known_times, -reach, reach)
    i, j = indices[i], known[j]
    rivals = (i != j) & (matcher.peaks[seen.owners[j], home] > 0.4 * height)
    i, j = i[rivals], j[rivals]
    keys = np.sort(4 * reach * seen.owners[j] + seen.times[j] - seen.times[i])
    together = np.searchsorted(keys, keys + width, side="right") - np.arange(len(keys))
    return together.max(initial=0) > _LOCKED * len(indices)


def _variation(features: NDArray) -> tuple[float, float]:
    """The sd of the amplitudes and the energy of changes in shape, each beyond the noise's."""
    points = features.reshape(len(features), -1)
    mean = points.mean(axis=0)
    amplitudes = points @ mean / (mean @ mean)
    ordered, tail = np.sort(amplitudes), 0.067 * (len(points) - 1)  # 1.5 sd either way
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
