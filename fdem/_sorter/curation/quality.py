"""The table of units: figures that say how far to trust each, and a verdict."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from ..core.indexing import members
from ..core.spike_table import Outcome
from ..parameters import Curation, Features, Metrics
from . import estimators
from .accuracy import expected_accuracy
from .artefacts import is_everywhere, is_periodic
from .locking import is_remainder, leader_of
from .unit_table import UNIT_FIELDS, UnitTable

PERIODIC, EVERYWHERE = "as regular as a clock", "the same on distant sites"
REMAINDER = "what is left of other units' spikes"
ARTEFACTS = PERIODIC, EVERYWHERE, REMAINDER
LOCKED = "keeps one lag from unit"


class Sites(NamedTuple):
    """For each channel of the recording."""

    noise: NDArray  # the sd of the filtered noise
    live: NDArray  # the samples that were not blanked
    shanks: NDArray
    positions: NDArray | None = None  # (channels, 2)
    microvolts: NDArray | None = None


def unit_table(outcome: Outcome, sites: Sites, n_samples: int, rate: float) -> NDArray:
    found, (values, around), per_ms = outcome.spikes, outcome.waveforms, rate / 1000
    # Further from its peak, a mean may hold an artefact, or a larger cell that fires in step.
    is_core = np.abs(np.arange(n := values.shape[1]) - n // 3) <= Features.ms / 2 * per_ms
    whole, values = values, values[:, is_core]
    units, heights = np.zeros(len(values), UNIT_FIELDS), np.abs(values).max(axis=1, initial=0)
    channels = units["channel"] = around[np.arange(len(units)), heights.argmax(axis=1)]
    units["snr"] = heights.max(axis=1) / sites.noise[channels]
    units["shank"] = sites.shanks[channels]
    for unit, mean, own in zip(units, whole, heights, strict=True):
        widths = estimators.widths(mean[:, own.argmax()], is_core)
        unit["trough_to_peak_ms"], unit["half_width_ms"] = np.divide(widths, per_ms)
    units["amplitude_uv"] = units["x_um"] = units["y_um"] = np.nan
    if sites.microvolts is not None:
        units["amplitude_uv"] = heights.max(axis=1) * np.abs(sites.microvolts[channels])
    if sites.positions is not None:
        units["x_um"], units["y_um"] = estimators.places(heights, sites.positions[around]).T

    bins = estimators.presence_bins(n_samples, rate, found.conditions.blanked)
    errors, fades = (np.broadcast_to(a, len(units)) for a in (outcome.errors, outcome.fades))
    of_units = members(found.labels, len(units))
    units["n_spikes"] = [len(spikes) for spikes in of_units]
    for k, (unit, spikes) in enumerate(zip(units, of_units, strict=True)):
        train, live = found.times[spikes], sites.live[channels[k]]
        # Without its peak channel for most of the time, it was found on the others.
        if is_deaf := 2 * live < (elsewhere := sites.live[around[k]].max()):
            live = elsewhere
        live = max(live, 1)
        unit["rate_hz"] = len(train) * rate / live
        is_short = np.diff(train) < Metrics.refractory_ms * per_ms
        unit["refractory_violations"] = is_short.sum() / max(len(is_short), 1)
        seen, by_chance = estimators.violations(train, live, per_ms)
        unit["contamination"] = estimators.contamination(seen, by_chance)
        unit["missed"] = estimators.missed(np.abs(found.amplitudes[spikes]))
        unit["presence"] = estimators.presence(train, *bins)
        if len(train) == 0:
            verdict = "absent", "no spikes"
        elif is_periodic(train, per_ms):
            verdict = "noise", PERIODIC
        elif is_everywhere(
            values[k], None if sites.positions is None else sites.positions[around[k]]
        ):
            verdict = "noise", EVERYWHERE
        elif is_deaf:
            verdict = "multi-unit", "its peak channel is blank"
        elif (
            leader := leader_of(train, found, _larger_nearby(units, around, k), per_ms)
        ) is not None:
            verdict = "multi-unit", f"{LOCKED} {leader}"
        elif is_remainder(train, found, _busier_nearby(units, around, k), per_ms):
            verdict = "noise", REMAINDER
        else:
            verdict = _verdict(unit, seen, by_chance, errors[k], fades[k])
        unit["verdict"], unit["reason"] = verdict
        accuracy = expected_accuracy(errors[k], unit["missed"], seen, by_chance)
        is_artefact = unit["reason"] in ARTEFACTS
        unit["expected_accuracy"] = 0 if is_artefact else accuracy if len(train) else np.nan
    return units.view(UnitTable)


def _larger_nearby(units: NDArray, around: NDArray, k: int) -> NDArray:
    return (units["snr"] > units["snr"][k]) & np.isin(units["channel"], around[k])


def _busier_nearby(units: NDArray, around: NDArray, k: int) -> NDArray:
    is_busier = Curation.seldom * units["n_spikes"] > units["n_spikes"][k]
    return is_busier & np.isin(units["channel"], around[k])


def _verdict(
    unit: np.void, seen: int, by_chance: float, errors: float, fades: bool
) -> tuple[str, str]:
    """`errors` is the share that its isolation leads one to expect; NaN if that is not known."""
    # An even mixture of two cells violates at half of chance.
    is_no_mixture = pdtr(seen, by_chance * Metrics.mixture) < Metrics.unlikely
    is_clean = unit["contamination"] <= Metrics.most_wrong and is_no_mixture
    if unit["contamination"] > Metrics.most_wrong:
        return "noise" if unit["snr"] < Metrics.faintest_unit else "multi-unit", "fires too soon"
    faults = {
        "faint": unit["snr"] < Metrics.faintest_good,
        "too few spikes": unit["n_spikes"] < Metrics.fewest_spikes,
        "drifts out of hearing": fades,
        "poorly isolated": errors > Metrics.most_errors,
        "cut off by the threshold": unit["missed"] > Metrics.most_wrong
        and not errors < Metrics.sure,
        "too few spikes to tell": not is_clean and not errors < Metrics.most_wrong,
    }
    reasons = [reason for reason, holds in faults.items() if holds]
    return ("multi-unit", reasons[0]) if reasons else ("good", "")
