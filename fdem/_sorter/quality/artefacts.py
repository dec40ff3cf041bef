"""Recognising units that are no cell: artefacts, parts of another spike, and leftovers.

A unit that is time-locked to another is either a part of the same spike, as along an axon, or a
cell that the same stimulus drives. The spikes cannot tell which, so such units are flagged and
kept. A unit may also be only what other units' templates leave over, as when a probe pulses.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from ..config import ARTEFACTS, FEATURES, NEURON
from ..core.indexing import n_within_next, pairs_within, thinned
from ..core.spikes import SpikeTable


def is_periodic(train: NDArray, per_ms: float) -> bool:
    """Return whether most of a train's intervals are as exactly equal as only a clock makes them.

    `train` is in samples, of which there are `per_ms` in a millisecond.
    """
    intervals = np.sort(np.diff(train))
    if len(intervals) < ARTEFACTS.min_intervals:
        return False
    width = max(ARTEFACTS.periodic_jitter_ms * per_ms, 2)
    # More than k sorted values lie within the width if one is that close to the k-th after it.
    k = int(ARTEFACTS.periodic_fraction * len(intervals))
    return bool(np.any(intervals[k:] - intervals[: len(intervals) - k] <= width))


def is_periodic_artefact(train: NDArray, core: NDArray, snr: float, per_ms: float) -> bool:
    """Return whether a unit is a train of stimulus pulses, and not a cell that follows one.

    Both are periodic. It is a cell if its mean waveform `core` (times, sites) looks like a spike,
    and its timing is a cell's too: it has jitter, or it also fires between the pulses. `train` is
    in samples, of which there are `per_ms` in a millisecond, and `snr` is the peak over the noise.
    """
    if not is_periodic(train, per_ms):
        return False
    if not _looks_like_spike(core, per_ms):
        return True
    # Noise moves a peak by about as long as its steepest flank takes to rise by the noise's sd.
    steepest = np.abs(np.diff(core, axis=0)).max() / np.abs(core).max()
    timing_sd = 1 / (snr * steepest)
    return not (_has_jitter(train, timing_sd, per_ms) or _fires_between_pulses(train, per_ms))


def _looks_like_spike(core: NDArray, per_ms: float) -> bool:
    """Return whether a waveform (times, sites) has one brief main phase, and falls off in space.

    A biphasic pulse or a filtered step has two equal phases, and a distant source is about as
    large on every site.
    """
    moment, site = np.unravel_index(np.abs(core).argmax(), core.shape)
    relative = core / core[moment, site]
    half_width_ms = np.count_nonzero(relative[:, site] > 0.5) / per_ms
    other_sites = np.delete(np.abs(relative[moment]), site)
    other_sites = other_sites[other_sites > 0]  # the sites of other groups are not known
    is_local = len(other_sites) < 2 or np.median(other_sites) < ARTEFACTS.max_other_site_fraction
    has_one_phase = -relative[:, site].min() < ARTEFACTS.max_second_phase
    return bool(is_local and has_one_phase and half_width_ms < ARTEFACTS.max_half_width_ms)


def _has_jitter(train: NDArray, timing_sd: float, per_ms: float) -> bool:
    """Return whether a periodic train's intervals vary by more than rounding and noise explain.

    Successive intervals of a clock differ by at most a sample, plus the error of three times, each
    of sd `timing_sd` samples.
    """
    changes = np.abs(np.diff(train[: ARTEFACTS.max_timed_spikes], 2))
    on_beat = changes[changes <= ARTEFACTS.max_beat_change_ms * per_ms]
    tolerance = 1 + ARTEFACTS.timing_errors * np.sqrt(6) * timing_sd
    return bool(np.sum(on_beat > tolerance) > ARTEFACTS.min_jittered_fraction * len(on_beat))


def _fires_between_pulses(train: NDArray, per_ms: float) -> bool:
    """Return whether a periodic train also has spikes of the same cell between its pulses.

    Those have an irregular interval on both sides: one that few others nearly equal. If they
    violate the refractory period, they are another cell's, which an artefact's template has picked
    up.
    """
    intervals = np.diff(train[: ARTEFACTS.max_timed_spikes])
    ordered = np.sort(intervals)
    width = max(ARTEFACTS.periodic_jitter_ms * per_ms, 2)
    n_equal = np.searchsorted(ordered, intervals + width, "right")
    n_equal -= np.searchsorted(ordered, intervals - width)
    is_irregular = n_equal <= max(1, ARTEFACTS.regular_interval_fraction * len(intervals))
    n_between = np.sum(is_irregular[1:] & is_irregular[:-1])
    n_violations = np.sum(intervals < NEURON.refractory_ms * per_ms)
    is_refractory = n_violations <= ARTEFACTS.max_spontaneous_violations * n_between
    return bool(is_refractory and n_between > ARTEFACTS.min_spontaneous_fraction * len(intervals))


def is_everywhere(waveform: NDArray, positions: NDArray | None) -> bool:
    """Return whether distant sites see a waveform's peak at the same moment, and about as large.

    `waveform` is (times, sites), and `positions` (sites, 2) is in micrometres. Without positions,
    all sites count as distant if there are many of them, and otherwise none does.
    """
    moment, site = np.unravel_index(np.abs(waveform).argmax(), waveform.shape)
    if positions is None:
        is_far = np.full(waveform.shape[1], waveform.shape[1] >= ARTEFACTS.many_channels)
    else:
        is_far = np.linalg.norm(positions - positions[site], axis=1) >= ARTEFACTS.far_um
    sizes = np.abs(waveform[moment])
    is_far &= sizes > 0  # the sites of other groups are not known
    return bool(
        is_far.sum() > 1 and np.median(sizes[is_far]) > ARTEFACTS.max_far_fraction * sizes[site]
    )


def _lags_to(
    train: NDArray, spikes: SpikeTable, is_wanted: NDArray, reach: int
) -> tuple[int, NDArray, NDArray, NDArray]:
    """Pair some spikes of a train with the spikes of wanted units within `reach` samples of them.

    Returns the number of spikes tested, and three arrays with an item for each pair: the index of
    the tested spike, the other spike's unit, and its lag in samples.
    """
    tested = thinned(train, ARTEFACTS.max_tested_spikes)
    i, j = pairs_within(tested, spikes.times, -reach, reach)
    labels = spikes.labels[j]
    lags = spikes.times[j] - tested[i]
    is_kept = (labels >= 0) & is_wanted[labels]
    return len(tested), i[is_kept], labels[is_kept], lags[is_kept]


def leader_of(train: NDArray, spikes: SpikeTable, may_lead: NDArray, per_ms: float) -> int | None:
    """Return the unit to which a train is time-locked, or None. `may_lead` masks the candidates.

    A train is time-locked to a unit if nearly all its spikes are at one lag from that unit's.
    """
    reach = round(ARTEFACTS.max_lag_ms * per_ms)
    tolerance = round(ARTEFACTS.lag_tolerance_ms * per_ms)
    n_tested, _, labels, lags = _lags_to(train, spikes, may_lead, reach)
    # Each unit's lags get a separate range of keys, so that one search serves all units.
    keys_per_unit = 4 * reach
    keys = np.sort(keys_per_unit * labels + keys_per_unit // 2 + lags)
    n_at_lag = n_within_next(keys, tolerance)
    if n_at_lag.max(initial=0) <= ARTEFACTS.locked_fraction * n_tested:
        return None
    return int(keys[n_at_lag.argmax()] // keys_per_unit)


def is_remainder(train: NDArray, spikes: SpikeTable, may_leave: NDArray, per_ms: float) -> bool:
    """Return whether a train is only what other units' templates leave of their spikes.

    It is if nearly all its spikes overlap those of the units that `may_leave` masks, and
    significantly more of them do than at other lags.
    """
    reach = round(ARTEFACTS.max_lag_ms * per_ms)
    half_core = round(FEATURES.core_ms / 2 * per_ms)
    n_tested, tested, _, lags = _lags_to(train, spikes, may_leave, reach)

    def n_overlapping(lag: int) -> int:
        """Return how many tested spikes have another unit's within half a core of this lag."""
        return len(np.unique(tested[np.abs(lags - lag) <= half_core]))

    n_at_zero = n_overlapping(0)
    if n_at_zero <= ARTEFACTS.locked_fraction * n_tested:
        return False
    # Other lags show what chance gives, also in a burst of the whole population.
    control_lags = [side * lag for side in (-1, 1) for lag in (reach // 2, reach - half_core)]
    chance = np.mean([n_overlapping(lag) for lag in control_lags]) / n_tested
    return bool(bdtrc(n_at_zero - 1, n_tested, chance) < ARTEFACTS.remainder_p_value)
