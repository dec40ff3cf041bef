"""Grouping templates into units, and turning the templates' matches into the units' spikes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.special import pdtr

from ..._notes import Note
from ..._threads import Threads, spans
from ..config import MATCHING, MERGING, NEURON, UNITS, Options
from ..core.geometry import Geometry
from ..core.indexing import indices_by_label
from ..core.spikes import MatchColumns, SpikeTable, Waveforms
from ..core.trajectory import Trajectory, nearest_knots
from ..match.full_pass import Matched
from ..match.matcher import Matcher, min_scores
from ..pairs import is_high
from ..templates.bank import RawPeaks, TemplateBank
from .isolation import Isolation
from .merging import merge_templates
from .metrics import violations
from .spike_parts import RawMeans, are_untemplated_parts, find_spike_parts
from .succession import notes_on_sites, successions

_SPIKES_PER_BATCH = 1 << 16  # so that no step needs much memory beside the table of spikes


class UnitMap(NamedTuple):
    """Each template's unit, and where its spikes peak before whitening. Shapes are (templates,)."""

    numbers: NDArray  # its unit, or -1 if its spikes are background
    shifts: NDArray  # samples from its window's reference to its unit's peak
    channels: NDArray  # its peak channel, counted within the good ones
    peaks: NDArray  # its signed height there; 0 if it only matches a further part of a spike

    def apply(
        self,
        matches: MatchColumns,
        bank: TemplateBank,
        n_samples: int,
        trajectory: Trajectory | None = None,
        threads: Threads | None = None,
    ) -> SpikeTable:
        """Turn the matches of templates into the spikes of units, in time order.

        The matches are used up: each column is changed in place or replaced in turn, so that the
        spikes of a long recording are never held twice.
        """
        threads = threads or Threads(1)
        drifting = None
        if trajectory and not trajectory.is_still:
            drifting = _DriftingPeaks(bank, trajectory, self.channels)
        threads.map(
            lambda batch: self._to_raw_peaks(matches.rows(batch), n_samples, drifting),
            spans(len(matches.times), _SPIKES_PER_BATCH),
        )
        matches.keep(np.argsort(matches.times, kind="stable"))
        is_kept = ~self._is_duplicate(matches, bank.whitened.traces.per_ms, threads)
        matches.labels = np.append(self.numbers, [-1]).astype(np.int32)[matches.labels]
        is_kept[self._untemplated_parts(matches, is_kept, bank, threads)] = False
        matches.keep(is_kept)
        matches.channels = matches.channels.astype(np.int64, copy=False)
        matches.labels = matches.labels.astype(np.int64, copy=False)
        return SpikeTable(matches.times, matches.channels, matches.amplitudes, matches.labels)

    def _to_raw_peaks(
        self, matches: SpikeTable, n_samples: int, drifting: "_DriftingPeaks | None"
    ) -> None:
        """Give some matches, in place, the time, channel and amplitude of their raw peaks."""
        times, channels, amplitudes, labels, _ = matches
        rows = np.flatnonzero(labels >= 0)
        templates = labels[rows]
        gains: NDArray | int = 1
        if drifting:
            channels[rows], gains = drifting.at(templates, times[rows])
        else:
            channels[rows] = self.channels[templates]
        times[rows] = np.clip(times[rows] + self.shifts[templates], 0, n_samples - 1)
        amplitudes[rows] *= gains * self.peaks[templates]

    def _is_duplicate(self, matches: MatchColumns, per_ms: float, threads: Threads) -> NDArray:
        """Return which matches (n,) are a second, smaller match to one spike of their unit.

        The matches are in time order, with `per_ms` samples in a millisecond. Two templates of one
        unit may share a spike, within the dead time. And a template for the small spikes that end
        a burst also fits the side lobes of a large one, within the refractory period. The further
        parts of a spike, as along an axon, are always duplicates.
        """
        times, _, amplitudes, templates, _ = matches.rows(slice(None))
        dead_time = round(MATCHING.dead_time_ms * per_ms)
        period = round(NEURON.refractory_ms * per_ms)
        # These have one more entry, which events without a template reach by their label of -1.
        numbers = np.append(self.numbers, [-1])
        heights = np.abs(np.append(self.peaks, [0]))
        max_height_by_unit = np.zeros(len(numbers))
        np.maximum.at(max_height_by_unit, numbers.clip(-1), heights)
        is_small = MERGING.small_spike_ratio * heights < max_height_by_unit[numbers.clip(-1)]
        min_intervals = np.where(is_small, period, dead_time)

        def duplicates_in(batch: slice) -> NDArray:
            """Return the indices of the duplicates in a batch, and just after it."""
            stop = np.searchsorted(times, times[batch][-1] + period, side="right")
            units = numbers[templates[batch.start : stop]]
            units = units.astype(np.min_scalar_type(-len(numbers)))  # few bits sort faster
            by_unit = batch.start + np.argsort(units, kind="stable")
            units = numbers[templates[by_unit]]
            sizes = np.abs(amplitudes[by_unit])
            smaller = np.where(sizes[1:] <= sizes[:-1], by_unit[1:], by_unit[:-1])
            is_close = np.diff(times[by_unit]) <= min_intervals[templates[smaller]]
            is_same_unit = (np.diff(units) == 0) & (units[1:] >= 0)
            return smaller[is_close & is_same_unit]

        is_duplicate = np.append(self.peaks == 0, [False])[templates]
        for duplicates in threads.map(duplicates_in, spans(len(times), _SPIKES_PER_BATCH)):
            is_duplicate[duplicates] = True
        return is_duplicate

    def _untemplated_parts(
        self, matches: MatchColumns, is_kept: NDArray, bank: TemplateBank, threads: Threads
    ) -> NDArray:
        """Return the rows of the unlabelled events that are only further parts of a unit's spikes.

        The matches are in time order and labelled by unit, and `is_kept` marks those that are no
        duplicates. Only units that are known to have further parts are tested, on the channels that
        their templates cover.
        """
        units = np.unique(self.numbers[(self.peaks == 0) & (self.numbers >= 0)]).tolist()
        if not units:
            return np.empty(0, np.intp)
        whitened = bank.whitened
        unlabelled = np.flatnonzero(is_kept & (matches.labels < 0))
        unlabelled_channels = matches.channels[unlabelled]

        def parts_of(unit: int) -> NDArray:
            """Return the rows of the events that are parts of this unit's spikes."""
            centres = bank.peak_channels[self.numbers == unit]
            is_covered = np.zeros(len(whitened.channels), bool)
            is_covered[whitened.channels[centres][whitened.in_group[centres]]] = True
            events = unlabelled[is_covered[unlabelled_channels]]
            train = matches.times[is_kept & (matches.labels == unit)]
            is_part = are_untemplated_parts(
                train, matches.times[events], matches.channels[events], whitened.traces.per_ms
            )
            return events[is_part]

        return np.concatenate(threads.map(parts_of, units))

    def carried(self, old: TemplateBank, new: TemplateBank) -> "UnitMap":
        """Return the map for `new`, which has the templates of `old` with other footprints.

        Only the peaks change, in proportion to the templates' heights at their median drift.
        """
        if new is old:
            return self
        return self._replace(
            peaks=self.peaks * RawPeaks(new).median_heights / RawPeaks(old).median_heights
        )


class _DriftingPeaks:
    """Looks up the channel and the height that drift gives a template at a given time."""

    def __init__(self, bank: TemplateBank, trajectory: Trajectory, peak_channels: NDArray) -> None:
        """Tabulate both for each knot. `peak_channels` are the templates' at their median drift."""
        self._bank = bank
        self._trajectory = trajectory
        peaks = RawPeaks(bank)
        n_knots = len(bank.knots)
        by_knot = [peaks.at(bank.footprints[:, knot], peak_channels) for knot in range(n_knots)]
        self._channels, self._gains = map(np.array, zip(*by_knot, strict=True))

    def at(self, templates: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
        """Return each spike's peak channel, and its template's height relative to the median.

        `templates` and `times`, in samples, have an entry for each spike.
        """
        node_drifts = self._trajectory.values[self._trajectory.chunks.index_at(times)]
        drifts = np.einsum("sn,sn->s", node_drifts, self._bank.node_weights[templates])
        knots = nearest_knots(self._bank.knots, drifts)
        return self._channels[knots, templates], self._gains[knots, templates]


def find_units(
    matcher: Matcher,
    matched: Matched,
    isolation: Isolation,
    noise: NDArray,
    geometry: Geometry,
    options: Options,
    threads: Threads,
) -> tuple[UnitMap, Waveforms, list[Note]]:
    """Join each neuron's templates into a unit, and decide which are background instead.

    `matcher` has each template at its median drift, and `noise` is each channel's sd before
    whitening. Returns each template's unit, the units' waveforms in channel order, and the notes.
    """
    bank = matcher.bank
    whitened = matcher.whitened
    recording = whitened.traces.recording
    n_templates = len(bank)
    trains, is_distant = _trains_of(matcher, matched.spikes, threads)
    peak_rows, peak_times = _peak_positions(bank, matched.waveforms)
    peaks = matched.waveforms[np.arange(n_templates), peak_rows, peak_times]
    channels = whitened.channels[bank.peak_channels, peak_rows]

    # Each neuron's templates get one leader, and a lag that aligns them with it.
    links = successions(bank, matched, trains, noise) if options.follows_motion else []
    notes = notes_on_sites(links, whitened.traces.channels, recording.sampling_rate)
    sure_pairs = [(link.earlier, link.later, link.lag) for link in links]
    raw_means = RawMeans(matched.waveforms, channels, peak_times, peaks)
    groups = geometry.groups_of(whitened.traces.channels)[channels]
    parts = find_spike_parts(matcher, trains, raw_means, groups)
    trains = [
        train[:0] if is_part else train
        for train, is_part in zip(trains, parts.is_part, strict=True)
    ]
    leaders, lags = merge_templates(matcher, trains, sure_pairs + parts.same_spike)
    leaders = leaders[parts.sources]
    peaks = np.where(parts.is_part, 0, peaks)
    notes += parts.notes()
    isolation = isolation.ignoring(parts.is_part)

    # A leader is a unit if it has enough spikes, is not a mixture of many cells, and is isolated.
    n_spikes = np.bincount(leaders, [len(train) for train in trains], n_templates)
    is_unit = (n_spikes >= UNITS.min_spikes) & ~is_distant
    per_ms = whitened.traces.per_ms
    for u in np.flatnonzero(is_unit & (np.abs(peaks) < UNITS.faint_snr * noise[channels])).tolist():
        is_unit[u] = not _is_contaminated(trains[u], recording.n_samples, per_ms)
    is_confused = isolation.confused_fractions(leaders) >= UNITS.max_confused_fraction
    for u in np.flatnonzero(is_unit & is_confused).tolist():
        is_unit[u] = isolation.stands_apart(u, leaders)  # what is measured overrules the model

    def drop_unless_refractory(is_piece: NDArray) -> None:
        """Make the leaders of this mask background, unless their intervals show a single cell."""
        for u in np.flatnonzero(is_unit & is_piece).tolist():
            aligned = [trains[v] + lags[v] for v in np.flatnonzero(leaders == u)]
            train = np.sort(np.concatenate(aligned))
            is_unit[u] = _is_refractory(train, recording.n_samples, per_ms)

    # A piece of a continuum is no unit. The learner's background goes first, so that a template
    # gives way only to a unit, and a cloud does not lose both of its pieces.
    drop_unless_refractory(bank.stats.is_background > 0)
    drop_unless_refractory(isolation.flanks(leaders, is_unit))
    kept = np.flatnonzero(is_unit)
    kept = kept[np.lexsort((-np.abs(peaks[kept]), channels[kept]))]
    numbers = np.full(n_templates, -1)
    numbers[kept] = np.arange(len(kept))

    shifts = lags + peak_times[leaders] - whitened.before * whitened.step
    values = _centred(matched.waveforms[kept], peak_times[kept])
    waveforms = Waveforms(values, whitened.channels[bank.peak_channels[kept]])
    return UnitMap(numbers[leaders], shifts, channels, peaks), waveforms, notes


def _trains_of(
    matcher: Matcher, matches: MatchColumns, threads: Threads
) -> tuple[list[NDArray], NDArray]:
    """Return each template's rising spike times, and the mask of those that `_is_distant` marks."""
    by_template = indices_by_label(matches.labels, len(matcher.bank), threads)
    drifts = len(matcher.bank.knots) > 1
    is_distant = np.zeros(len(by_template), bool)

    def train_of(u: int) -> NDArray:
        """Return template u's train, and fill in whether it is distant."""
        rows = by_template[u]
        is_distant[u] = _is_distant(matcher.terms[u], matches.amplitudes[rows], drifts=drifts)
        return np.sort(matches.times[rows])

    return threads.map(train_of, range(len(by_template))), is_distant


def _centred(waveforms: NDArray, peak_times: NDArray) -> NDArray:
    """Turn waveforms (n, width, times) into (n, times, width), with each peak at times // 3."""
    n_waveforms, width, length = waveforms.shape
    centred = np.empty((n_waveforms, length, width), np.float32)
    for out, waveform, peak_time in zip(centred, waveforms, peak_times, strict=True):
        padded = np.pad(waveform, ((0, 0), (length, length)))
        start = length + peak_time - length // 3
        out[:] = padded[:, start : start + length].T
    return centred


def _peak_positions(bank: TemplateBank, waveforms: NDArray) -> tuple[NDArray, NDArray]:
    """Return the channel row and the time of the peak of each waveform (templates, width, times).

    A peak is sought only at times when the whitened template is large. Elsewhere, a mean waveform
    may hold an artefact, or a larger cell that fires in step with it.
    """
    envelopes = np.abs(bank.waveforms()).max(axis=1)
    is_large = envelopes >= UNITS.peak_fraction * envelopes.max(axis=1, keepdims=True)
    is_large = maximum_filter1d(is_large, 3).repeat(bank.whitened.step, axis=1)
    heights = np.abs(waveforms) * is_large[:, None]
    return np.divmod(heights.reshape(len(bank), -1).argmax(axis=1), waveforms.shape[2])


def _is_distant(terms: NDArray, sizes: NDArray, *, drifts: bool) -> bool:
    """Return whether a template only collects the spikes of many distant cells.

    The scores of one cell have a mode above the threshold, whereas those of distant cells pile up
    against it. `terms` is the template's row of the matcher's table, `sizes` are its spikes'
    amplitudes relative to it, and `drifts` is whether the recording drifts.
    """
    if terms["energy"] >= UNITS.faint_energy:
        return False
    if len(sizes) < UNITS.clearance_spikes:
        return True
    scores = sizes * np.sqrt(terms["energy"])
    # The sd of the scores is uncertain. A template gets the benefit of the doubt, unless it is so
    # faint that drift takes it above and below the threshold.
    relative_error = UNITS.clearance_errors / np.sqrt(2 * len(scores))
    may_fade = drifts and terms["energy"] < UNITS.fading_score**2
    score_sd = scores.std() * (1 + relative_error if may_fade else 1 - relative_error)
    return bool(scores.mean() - min_scores(terms) < UNITS.min_clearance * score_sd)


def _is_contaminated(train: NDArray, n_samples: int, per_ms: float) -> bool:
    """Return whether a train has significantly more refractory violations than a good unit may.

    `train` has rising times within `n_samples`, of which there are `per_ms` in a millisecond.
    """
    n_violations, n_by_chance = violations(train, n_samples, per_ms)
    n_allowed = (1 - (1 - UNITS.faint_contamination) ** 2) * n_by_chance
    return is_high(n_violations, n_allowed, UNITS.faint_p_value)


def _is_refractory(train: NDArray, n_samples: int, per_ms: float) -> bool:
    """Return whether a train has significantly fewer refractory violations than two cells would.

    The arguments are as in `_is_contaminated`.
    """
    n_violations, n_by_chance = violations(train, n_samples, per_ms)
    n_of_two_cells = UNITS.background_violation_fraction * n_by_chance
    return bool(pdtr(n_violations, n_of_two_cells) < UNITS.faint_p_value)
