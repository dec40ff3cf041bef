"""A good path of states for each number of them: start with too many, and merge."""

import numpy as np
from numpy.typing import NDArray

from .chain import means_by_label, scores, viterbi
from .parameters import Searching


def paths_by_count(
    points: NDArray, is_break: NDArray, most: int, change: float
) -> dict[int, NDArray]:
    """Labels for the windows. `change` is what one costs, in nats. Some counts may be missing."""
    costs, paths = np.where(is_break, 0, change), {}
    seeds = _seeds(points, most + Searching.spare_states)
    path = _without_empty(viterbi(scores(points, seeds), costs / 2)[0])
    while (count := int(path.max()) + 1) > 1:
        # While there are spare states, changes are cheap, so that brief states get a start.
        path = _improved(points, path, costs if count <= most else costs / 2)
        if path.max() == 0:
            break
        if count <= most:
            paths[int(path.max()) + 1] = path
        elif path.max() < most:
            continue
        path = _with_two_merged(points, path, change)
    return {1: np.zeros(len(points), np.int64)} | dict(reversed(paths.items()))


def _seeds(points: NDArray, count: int) -> NDArray:
    """Local means, each of which is the one that brings most of the others nearest to a seed."""
    size, totals = min(Searching.smoothed, len(points) - 1), points.cumsum(axis=0)
    some = slice(None, None, 1 + len(points) // Searching.n_places)
    means = (totals[size:][some] - totals[:-size][some]) / size
    energies = (means * means).sum(axis=1)
    distances = (energies[:, None] + energies - 2 * means @ means.T).astype(np.float32)
    nearest, chosen = 4 * energies.astype(np.float32), []
    for _ in range(count):
        chosen.append(best := np.minimum(distances, nearest).sum(axis=1).argmin())
        nearest = np.minimum(nearest, distances[best])
    return means[chosen]


def _improved(points: NDArray, path: NDArray, costs: NDArray) -> NDArray:
    """EM with hard labels."""
    for _ in range(Searching.path_rounds):
        earlier, path = path, viterbi(scores(points, means_by_label(points, path)[0]), costs)[0]
        if (path == earlier).all():
            break
        path = _without_empty(path)
    return path


def _without_empty(path: NDArray) -> NDArray:
    is_used = np.bincount(path) > 0
    return path if is_used.all() else (is_used.cumsum() - 1)[path]


def _with_two_merged(points: NDArray, path: NDArray, change: float) -> NDArray:
    """Those that lose least likelihood, less the changes between them that are saved."""
    losses = merging_losses(*means_by_label(points, path)) - change * changes_between(path)
    count = len(losses)
    losses.flat[:: count + 1] = np.inf
    kept, gone = sorted(divmod(int(losses.argmin()), count))
    numbers = np.arange(count)
    numbers[gone:] -= 1
    numbers[gone] = kept
    return numbers[path]


def merging_losses(means: NDArray, sizes: NDArray) -> NDArray:
    """(K, K): half of what the sum of squares would grow by (Ward's)."""
    energies = (means * means).sum(axis=1)
    return (energies[:, None] + energies - 2 * means @ means.T) / (2 / sizes[:, None] + 2 / sizes)


def changes_between(path: NDArray) -> NDArray:
    """(K, K), either way round; the diagonal means nothing."""
    count = path.max() + 1
    changes = np.bincount(path[:-1] * count + path[1:], minlength=count**2).reshape(count, count)
    return changes + changes.T
