"""The mean waveform of each group of training spikes, at each knot that it has spikes at."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..._threads import spans
from ..core.indexing import distinct
from ..core.job import Job
from ..core.latest import Latest
from ..core.trajectory import Trajectory, nearest_knots
from ..matching.training_spikes import ChunkResult
from ..parameters import Templates
from ..preprocessing.whitened import Reader, WhitenedTraces
from ..preprocessing.windows import Placements, add_rows
from ..templates.bank import TemplateBank
from ..templates.template import Means
from .splitting import Group

_BATCH = 6  # chunks in a task


def mean_waveforms(
    job: Job,
    whitened: WhitenedTraces,
    read: Reader,
    trajectory: Trajectory,
    bank: TemplateBank | None,
    results: list[ChunkResult],
    groups: list[Group],
) -> Callable[[int], Means]:
    """Gives each group's, once. Overlapping spikes would blur a plain mean, so it is the mean
    residual plus the template.
    """
    knots, sizes = trajectory.knots, [len(result.training.ticks) for result in results]
    columns = [
        (r.training.drifts, r.training.matched_drifts, r.training.amplitudes) for r in results
    ]
    spikes = np.concatenate([group.indices for group in groups])
    drifts, matched, amplitudes = (
        np.concatenate(own)[spikes] for own in zip(*columns, strict=True)
    )

    # A row of the sums is for one group at one knot.
    owners = np.repeat(np.arange(len(groups)), [len(group.indices) for group in groups])
    keys, own_rows = distinct(owners * len(knots) + nearest_knots(knots, drifts))
    owners, rows = keys // len(knots), np.full(sum(sizes), -1)
    rows[spikes], firsts = own_rows, np.searchsorted(owners, np.arange(len(groups) + 1))
    drifts, matched, amplitudes = (
        np.bincount(own_rows, a) / np.bincount(own_rows) for a in (drifts, matched, amplitudes)
    )
    channels = whitened.channels[[group.peak_channel for group in groups]]
    left = np.array([group.residual_energy for group in groups])
    left = np.pad(left, ((0, 0), (0, channels.shape[1] - left.shape[1])), "minimum")
    usual = Templates.usual_noise * whitened.row_energy + Templates.usual_residual * left
    labels = np.split(rows, np.cumsum(sizes)[:-1])
    sums, totals = _sum_residuals(
        job, whitened, read, bank, results, labels, channels[owners], usual[owners]
    )

    def means_of(k: int) -> Means:
        own, group = slice(firsts[k], firsts[k + 1]), groups[k]
        waveforms, weights = sums[own], np.maximum(totals[own], 1e-12)
        scales = amplitudes[own, None] * whitened.in_group[group.peak_channel]
        waveforms *= (scales / weights).astype(np.float32)[:, :, None]
        if bank and group.label < len(bank):
            waveforms += bank.templates[group.label].waveforms_at(knots, matched[own], scales)
        return Means(drifts[own], waveforms, weights)

    return means_of


def _sum_residuals(
    job: Job,
    whitened: WhitenedTraces,
    read: Reader,
    bank: TemplateBank | None,
    results: list[ChunkResult],
    rows_by_chunk: list[NDArray],
    channels: NDArray,
    usual: NDArray,
) -> tuple[NDArray, NDArray]:
    """Read the sample again, and sum what the fitting spikes leave around each row's members."""
    snapshots = Latest(bank.at) if bank else None

    def sum_batch(batch: list[tuple[ChunkResult, NDArray]]) -> tuple[NDArray, ...]:
        rows, _ = distinct(np.concatenate([labels[labels >= 0] for _, labels in batch]))
        summed, own = None, (channels[rows], whitened.length, usual[rows])
        for result, labels in batch:
            x = read(result.chunk)
            assert x is not None
            if snapshots:
                snapshots.at(result.matched).subtract(x, result.spikes)
            order = np.argsort(labels, kind="stable")[np.sum(labels < 0) :]  # a row stays in cache
            ticks, amplitudes = result.training.ticks[order], result.training.amplitudes[order]
            at = Placements(ticks, np.searchsorted(rows, labels[order]), amplitudes)
            summed = whitened.windows.sum(x, at, *own, summed)
        return rows, *(summed or ())

    # Chunks of like drift share their templates, and their rows.
    tasks = [task for task in zip(results, rows_by_chunk, strict=True) if (task[1] >= 0).any()]
    tasks.sort(key=lambda task: (task[0].matched.sum(), task[0].chunk))
    batches = [tasks[some] for some in spans(len(tasks), _BATCH)]
    totals = np.zeros((*channels.shape, whitened.length), np.float32), np.zeros(usual.shape)
    for summed in job.stream(sum_batch, batches):
        add_rows(totals, *summed)
    return totals
