"""Cutting a recording into epochs where its probe jumps, and linking their units afterwards.

A template that was extrapolated across a jump would match whichever cell now lies there. So each
epoch is sorted by itself, and the epochs are linked as separate sessions are.
"""

from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._io.recording import Recording
from ..._io.segments import select_samples
from ..._notes import Note
from ..._threads import Threads
from ..config import EPOCHS
from ..core.chunks import Chunks
from ..core.geometry import Probe
from ..core.indexing import indices_by_label, total_by_label
from ..core.spikes import Conditions, SpikeTable, Waveforms, joined
from ..core.trajectory import Motion
from ..model import Outcome, renumber
from ..preprocess.whitened import WhitenedTraces
from ..quality.unit_notes import renumber_notes
from .cells import Cells, find_cells
from .signatures import Signatures, add_firing, waveform_signatures


class SortedEpoch(NamedTuple):
    """One epoch of a recording, once it has been sorted by itself."""

    start: int  # its first sample in the whole recording
    chunks: Chunks  # how it was cut
    outcome: Outcome


def cut_into_epochs(whitened: WhitenedTraces, cuts: list[int]) -> list[tuple[int, WhitenedTraces]]:
    """Cut a recording at these samples. Return each epoch's first sample and whitened traces."""
    traces = whitened.traces
    recording = traces.recording
    epochs = []
    for start, stop in pairwise([0, *cuts, recording.n_samples]):
        parts = {}
        for k, segment in enumerate(recording._segments):
            offset = int(recording.segment_starts[k])
            first = max(start - offset, 0)
            last = min(stop - offset, segment.shape[0])
            if first < last:
                parts[k] = select_samples(segment, first, last)
        part = Recording(list(parts.values()), recording.sampling_rate)
        scales = None if traces.scales is None else traces.scales[list(parts)]
        part_traces = replace(traces, recording=part, scales=scales)
        epochs.append((start, replace(whitened, traces=part_traces)))
    return epochs


def outcome_signatures(outcome: Outcome, rate: float, probe: Probe | None) -> Signatures:
    """Return the signatures of an outcome's units, with their sizes in the recording's units."""
    is_usable = np.ones(outcome.n_units, bool)
    of_waveforms = waveform_signatures(outcome.waveforms, 1, rate / 1000, probe, is_usable)
    return add_firing(of_waveforms, outcome.spikes, outcome.motion, rate)


def join_epochs(epochs: list[SortedEpoch], probe: Probe | None) -> Outcome:
    """Link the epochs' units into cells, and return one outcome with a unit for each cell.

    Its templates are those of the last epoch that has any, and its motion counts from the last
    epoch.
    """
    rate = epochs[0].chunks.recording.sampling_rate
    outcomes = [epoch.outcome for epoch in epochs]
    cells = find_cells([outcome_signatures(outcome, rate, probe) for outcome in outcomes])
    counts, errors, fades = _pool_figures(outcomes, cells)
    waveforms, order = _pick_waveforms(outcomes, cells, counts)
    numbers = [np.argsort(order)[of_epoch] for of_epoch in cells.numbers]
    parts = [renumbered(*pair) for pair in zip(outcomes, numbers, strict=True)]
    tables = (
        _offset_spikes(part.spikes, epoch.start) for part, epoch in zip(parts, epochs, strict=True)
    )
    shifts = np.nan_to_num(cells.shifts_um)
    return Outcome(
        spikes=joined(tables),
        waveforms=waveforms,
        classifier=next((part.classifier for part in reversed(parts) if part.classifier), None),
        motion=_join_motions(epochs, probe, shifts - shifts[-1]) if probe else None,
        fades=fades[order],
        errors=errors[order],
        notes=tuple(_join_notes(epochs, numbers)),
    )


def _pool_figures(outcomes: list[Outcome], cells: Cells) -> tuple[NDArray, NDArray, NDArray]:
    """Return each cell's spikes in each epoch (cells, epochs), its errors, and whether it fades.

    The errors are the mean over its spikes, or the doubt that its units are one cell if that is
    larger.
    """
    n_cells = 1 + max(numbers.max(initial=-1) for numbers in cells.numbers)
    counts = np.zeros((n_cells, len(outcomes)))
    errors = np.zeros(n_cells)
    fades = np.zeros(n_cells, bool)
    for k, (numbers, outcome) in enumerate(zip(cells.numbers, outcomes, strict=True)):
        counts[numbers, k] = total_by_label(outcome.spikes.labels, len(numbers))
        errors[numbers] += counts[numbers, k] * outcome.errors
        fades[numbers] |= outcome.fades
    errors /= counts.sum(axis=1)
    is_linked = (counts > 0).sum(axis=1) > 1
    for numbers, probabilities in zip(cells.numbers, cells.probabilities, strict=True):
        errors[numbers] = np.maximum(errors[numbers], (1 - probabilities) * is_linked[numbers])
    return counts, errors, fades


def _join_notes(epochs: list[SortedEpoch], numbers: list[NDArray]) -> list[Note]:
    """Return notes on the jumps that no unit crosses, followed by each epoch's own notes.

    `numbers` has, for each epoch, the numbers of its units in the whole recording.
    """
    notes = []
    rate = epochs[0].chunks.recording.sampling_rate
    for epoch, (before, after) in zip(epochs[1:], pairwise(numbers), strict=True):
        if not np.isin(after, before).any():
            text = (
                f"Near {epoch.start / rate:.0f} s, {len(before)} units end and {len(after)} others "
                "begin, and no shift of the probe makes their waveforms agree. So the two sides' "
                "units are kept apart, and one cell may be two units."
            )
            notes.append(Note("units_not_linked", text, "warning"))
    for epoch, epoch_numbers in zip(epochs, numbers, strict=True):
        for note in renumber_notes(epoch.outcome.notes, epoch_numbers.tolist()):
            text = f"In the part from {epoch.start / rate:.0f} s: {note}"
            notes.append(Note(note.code, text, note.level, note.units))
    return notes


def renumbered(outcome: Outcome, numbers: NDArray) -> Outcome:
    """Return the outcome with the spikes and templates of unit k given to unit numbers[k]."""
    spikes = outcome.spikes._replace(labels=renumber(outcome.spikes.labels, numbers))
    classifier = outcome.classifier and outcome.classifier.renumbered(numbers)
    return outcome._replace(spikes=spikes, classifier=classifier)


def shifted_motion(motion: Motion | None, chunks: Chunks, probe: Probe, shifts: NDArray) -> Motion:
    """Return a recording's motion plus a shift for each shank. None means that it was still."""
    if motion is None:
        still = np.zeros((len(chunks), len(probe.node_depths)))
        motion = Motion(chunks.middles_s(), probe.node_depths, still, probe.node_shanks)
    return replace(motion, displacement_um=motion.displacement_um + shifts[motion.shanks])


def _pick_waveforms(
    outcomes: list[Outcome], cells: Cells, counts: NDArray
) -> tuple[Waveforms, NDArray]:
    """Take each cell's waveform from the epoch of its median spike. `counts` is (cells, epochs).

    Returns the waveforms in the order of their peak channels, and the cells in that order.
    """
    median_epochs = (2 * counts.cumsum(axis=1) >= counts.sum(axis=1, keepdims=True)).argmax(axis=1)
    picked = []
    for epoch, (numbers, outcome) in enumerate(zip(cells.numbers, outcomes, strict=True)):
        for cell, mean, channels in zip(numbers.tolist(), *outcome.waveforms, strict=True):
            if median_epochs[cell] == epoch:
                peak_channel = channels[np.abs(mean).max(axis=0).argmax()]
                picked.append((peak_channel, cell, mean, channels))
    if not picked:
        return outcomes[0].waveforms, np.empty(0, np.intp)
    picked.sort(key=lambda row: row[:2])
    _, order, means, channels = map(np.array, zip(*picked, strict=True))
    return Waveforms(means, channels), order


def _offset_spikes(spikes: SpikeTable, start: int) -> SpikeTable:
    """Return an epoch's spikes and their conditions, with `start` added to their times."""
    rows = spikes.conditions.rows.copy()
    rows["start"] += start
    conditions = Conditions(spikes.conditions.blanked + start, rows)
    return spikes._replace(times=spikes.times + start, conditions=conditions)


def _join_motions(epochs: list[SortedEpoch], probe: Probe, shifts: NDArray) -> Motion:
    """Return the epochs' motions end to end, each moved by its row of `shifts` (epochs, shanks)."""
    times = []
    displacement = []
    for epoch, epoch_shifts in zip(epochs, shifts, strict=True):
        motion = shifted_motion(epoch.outcome.motion, epoch.chunks, probe, epoch_shifts)
        times.append(motion.times_s + epoch.start / epoch.chunks.recording.sampling_rate)
        displacement.append(motion.displacement_um)
    return replace(motion, times_s=np.concatenate(times), displacement_um=np.vstack(displacement))


class Turnover(NamedTuple):
    """A moment at which many units end, and many others begin."""

    sample: int
    n_ending: int
    n_starting: int

    def note(self, rate: float) -> Note:
        """Return the warning that the units on the two sides could not be linked."""
        text = (
            f"Near {self.sample / rate:.0f} s, {self.n_ending} units end and {self.n_starting} "
            "others begin. No shift of the probe makes their waveforms agree, so they are kept "
            "apart; if the sites or the cells changed then, one cell may be two units."
        )
        return Note("units_not_linked", text, "warning")


def turnover_of(spikes: SpikeTable, n_units: int, threads: Threads) -> Turnover | None:
    """Return the moment at which the most units are replaced by others, or None if few are."""
    trains = threads.map(spikes.times.take, indices_by_label(spikes.labels, n_units, threads))
    trains = [train for train in trains if len(train) >= EPOCHS.turnover_spikes]
    if len(trains) < 2 * EPOCHS.turnover_units:
        return None

    # Quantiles ignore a few wrong spikes, and the slack allows for the wait for a next spike.
    quantiles = threads.map(lambda train: np.quantile(train, EPOCHS.turnover_quantiles), trains)
    starts, ends = np.array(quantiles).T
    slack = EPOCHS.turnover_slack * (ends - starts)
    first, last = spikes.times[[0, -1]]
    moments = ends[:, None]  # each unit's end is tried, and is a row of the two masks
    is_ending = (np.abs(ends - moments) < slack) & (
        last - moments > EPOCHS.turnover_end_slacks * slack
    )
    is_starting = (np.abs(starts - moments) < slack) & (
        moments - first > EPOCHS.turnover_end_slacks * slack
    )
    best = np.minimum(is_ending.sum(axis=1), is_starting.sum(axis=1)).argmax()
    ending = list(compress(trains, is_ending[best]))
    starting = list(compress(trains, is_starting[best]))
    min_units = max(EPOCHS.turnover_units, EPOCHS.turnover_fraction * len(trains))
    if min(len(ending), len(starting)) < min_units:
        return None

    # Cut where the fewest of those units' spikes fall on the wrong side.
    before = np.sort(np.concatenate(ending))
    after = np.sort(np.concatenate(starting))
    last_before = before[(np.arange(len(before)) - np.searchsorted(after, before)).argmax()]
    first_after = after[min(np.searchsorted(after, last_before), len(after) - 1)]
    return Turnover(int(last_before + first_after) // 2, len(ending), len(starting))
