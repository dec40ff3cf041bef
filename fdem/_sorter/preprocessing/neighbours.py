"""Which channels see the same spikes: from their positions, or learned from the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.peaks import peaks_above
from ..parameters import Detection, Evidence, Learning, Neighbourhood

Reader = Callable[[Chunk], NDArray | None]


class Neighbours(NamedTuple):
    adjacent: NDArray  # (channels, channels), symmetric and true on the diagonal
    nearest: NDArray  # (channels, channels): each channel, then the others from near to far
    in_group: NDArray  # which of those share its group


def find_neighbours(
    job: Job, channels: NDArray, read: Reader, noise: NDArray, radius: int
) -> Neighbours:
    """`read` gives the values (channels, n) to learn from, whose noise sd is `noise`, and in
    which a spike's lobes lie within `radius` samples."""
    if (distance := job.distances(channels)) is not None:
        adjacent = distance <= Neighbourhood.radius_um
    elif len(noise) == 1:
        distance, adjacent = np.zeros((1, 1)), np.ones((1, 1), bool)
    else:
        from scipy.sparse.csgraph import shortest_path  # slow to import

        mean = _means_at_peaks(job, read, noise, radius) * ~job.apart(channels)
        adjacent = (mean > 0) | (mean > 0).T | np.eye(len(noise), dtype=bool)
        share = mean / np.maximum(mean.diagonal(), 1)[:, None]
        # Shares multiply along a path, so their logs add. A step of 0 would mean no edge.
        steps = 0.1 - np.log(np.clip(np.maximum(share, share.T), 1e-9, 1))
        distance = shortest_path(np.where(adjacent, steps, 0), directed=False)
    np.fill_diagonal(distance, -1)
    nearest = np.argsort(distance, axis=1, kind="stable").astype(np.int32)
    return Neighbours(adjacent, nearest, ~np.take_along_axis(job.apart(channels), nearest, axis=1))


def _means_at_peaks(job: Job, read: Reader, noise: NDArray, radius: int) -> NDArray:
    """mean[a, b] is the mean of channel b at the peaks of channel a in noise sd, or 0 if faint."""
    n_channels = len(noise)

    def sum_at_peaks(chunk: Chunk) -> tuple[NDArray, NDArray] | None:
        if (values := read(chunk)) is None:
            return None
        samples, channels, _ = peaks_above(values, noise, Detection.for_learning, radius)
        signs = np.zeros((n_channels, len(samples)), np.float32)
        signs[channels, np.arange(len(samples))] = np.sign(values[channels, samples])
        sums = signs @ values[:, samples].T
        return np.bincount(channels, minlength=n_channels), sums

    counts, sums = np.zeros(n_channels), np.zeros((n_channels, n_channels))
    for found in filter(
        None, job.workers.stream(sum_at_peaks, job.live_chunks.first(Learning.first_round_s))
    ):
        counts, sums = counts + found[0], sums + found[1]
    counts = np.maximum(counts, 1)[:, None]
    mean = np.abs(sums) / counts / noise
    return mean * ((mean > Neighbourhood.faintest) & (mean * np.sqrt(counts) > Evidence.sd))
