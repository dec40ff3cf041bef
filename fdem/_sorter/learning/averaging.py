"""The mean waveform of each group of training spikes, at each knot that it has spikes at."""

import numpy as np
from numpy.typing import NDArray

from ..._threads import spans
from ..core.job import Job
from ..core.trajectory import Trajectory, nearest_knots
from ..matching.training_spikes import ChunkResult
from ..parameters import Templates
from ..preprocessing.windows import Placements, add_rows
from ..templates.bank import TemplateBank
from ..templates.template import Means
from .sample import Sample
from .splitting import Group

_BATCH = 4  # chunks in a task


def mean_waveforms(
    job: Job,
    sample: Sample,
    trajectory: Trajectory,
    bank: TemplateBank | None,
    results: list[ChunkResult],
    groups: list[Group],
) -> list[Means]:
    """Overlapping spikes would blur a plain mean, so it is the mean residual plus the template."""
    whitened, knots = sample.whitened, trajectory.knots
    sizes = [len(result.training.ticks) for result in results]
    columns = [
        (r.training.drifts, r.training.matched_drifts, r.training.amplitudes) for r in results
    ]
    drifts, matched_drifts, amplitudes = map(np.concatenate, zip(*columns, strict=True))

    # A row of the sums is for one group at one knot.
    rows, summaries = np.full(len(drifts), -1), []
    channels: list[NDArray] = []
    usual: list[NDArray] = []
    for group in groups:
        spikes = group.indices
        _, which, counts = np.unique(
            nearest_knots(knots, drifts[spikes]), return_inverse=True, return_counts=True
        )
        rows[spikes] = len(channels) + which
        summaries.append(
            [np.bincount(which, a[spikes]) / counts for a in (drifts, matched_drifts, amplitudes)]
        )
        around = whitened.channels[group.peak_channel]
        beyond_core = (0, len(around) - len(group.residual_energy))
        energy = Templates.usual_residual * np.pad(group.residual_energy, beyond_core, "minimum")
        channels += [around] * len(counts)
        usual += [Templates.usual_noise * whitened.row_energy + energy] * len(counts)
    labels = np.split(rows, np.cumsum(sizes)[:-1])
    sums, totals = _sum_residuals(
        job, sample, bank, results, labels, np.array(channels), np.array(usual)
    )

    found, first = [], 0
    for group, (drifts, matched_at, scales) in zip(groups, summaries, strict=True):
        own = slice(first, first := first + len(drifts))
        waveforms, weights = sums[own], np.maximum(totals[own], 1e-12)
        scales = scales[:, None] * whitened.in_group[group.peak_channel]
        waveforms *= (scales / weights).astype(np.float32)[:, :, None]
        if bank and group.label < len(bank):
            waveforms += bank.templates[group.label].waveforms_at(knots, matched_at, scales)
        found.append(Means(drifts, waveforms, weights))
    return found


def _sum_residuals(
    job: Job,
    sample: Sample,
    bank: TemplateBank | None,
    results: list[ChunkResult],
    rows_by_chunk: list[NDArray],
    channels: NDArray,
    usual: NDArray,
) -> tuple[NDArray, NDArray]:
    """Read the sample again, and sum what the fitting spikes leave around each row's members."""
    whitened = sample.whitened
    still = bank.at_knots(0) if bank and len(bank.knots) == 1 else None

    def sum_batch(batch: list[tuple[ChunkResult, NDArray]]) -> tuple[NDArray, ...]:
        snapshot = bank and (still or bank.at(batch[0][0].matched))
        rows = np.unique(np.concatenate([labels[labels >= 0] for _, labels in batch]))
        summed = None
        for result, labels in batch:
            x = sample.read(result.chunk)
            assert x is not None
            if snapshot:
                snapshot.subtract(x, result.spikes)
            places, training = np.searchsorted(rows, labels), result.training
            at = Placements(training.ticks, places, training.amplitudes).take(labels >= 0)
            summed = whitened.windows.sum(
                x, at, channels[rows], whitened.length, usual[rows], summed
            )
        return rows, *(summed or ())

    # Chunks at one drift share their templates, and their rows.
    alike: dict[bytes, list] = {}
    for result, labels in zip(results, rows_by_chunk, strict=True):
        if (labels >= 0).any():
            alike.setdefault(result.matched.tobytes(), []).append((result, labels))
    batches = [tasks[some] for tasks in alike.values() for some in spans(len(tasks), _BATCH)]
    totals = np.zeros((*channels.shape, whitened.length), np.float32), np.zeros(usual.shape)
    for summed in job.stream(sum_batch, batches):
        add_rows(totals, *summed)
    return totals
