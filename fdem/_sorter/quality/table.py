"""The table of units: each one's quality metrics, and fdem's or a curator's verdict on it."""

from collections.abc import Mapping, Sequence
from enum import Enum
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from ..._notes import Note
from ..._threads import Threads
from ..config import ARTEFACTS, FEATURES, NEURON, VERDICTS
from ..core.indexing import indices_by_label
from ..core.spikes import SpikeTable, Waveforms
from . import metrics
from .artefacts import is_everywhere, is_periodic_artefact, is_remainder, leader_of
from .metrics import expected_accuracy
from .unit_notes import notes_on_units

UNIT_FIELDS = np.dtype(
    [
        ("channel", np.int64),
        ("n_spikes", np.int64),
        ("rate_hz", np.float64),
        ("snr", np.float64),
        ("refractory_violations", np.float64),
        ("verdict", "U10"),
        *((name, np.float64) for name in ("contamination", "missed", "presence")),
        *((name, np.float64) for name in ("x_um", "y_um", "amplitude_uv", "expected_accuracy")),
        ("reason", "U56"),
        ("shank", np.int64),
        *((name, np.float64) for name in ("trough_to_peak_ms", "half_width_ms")),
    ]
)

LABEL_PREFIX = "label_"  # of the table's columns that hold a curator's labels
_CURATOR_REASON = "labelled so in curation"


class Reason(Enum):
    """Why a unit is not good. The values are the words for the table's `reason` column."""

    NONE = ""
    NO_SPIKES = "no spikes"
    PERIODIC = "strictly periodic"
    EVERYWHERE = "the same on distant sites"
    REMAINDER = "residue of other units' spikes"
    BLANK_CHANNEL = "peak channel is mostly blanked"
    TIME_LOCKED = "time-locked to unit {leader}"
    REFRACTORY_VIOLATIONS = "refractory violations"
    FAINT = "low SNR"
    FEW_SPIKES = "too few spikes"
    FADES = "drifts below the detection threshold"
    POORLY_ISOLATED = "poorly isolated"
    CUT_OFF = "amplitudes cut off by the threshold"
    UNCERTAIN = "too few spikes to rule out contamination"


_ARTEFACTS = (Reason.PERIODIC, Reason.EVERYWHERE, Reason.REMAINDER)
# The reasons that also get a note, with its code.
REASON_NOTES = {
    Reason.PERIODIC: "unit_periodic",
    Reason.EVERYWHERE: "unit_everywhere",
    Reason.REMAINDER: "unit_remainder",
    Reason.TIME_LOCKED: "unit_time_locked",
}


class Sites(NamedTuple):
    """What is known of each channel of the recording. Shapes are (channels,) unless stated."""

    noise: NDArray  # the sd of the filtered noise
    live: NDArray  # the samples that were not blanked
    shanks: NDArray  # counted from 0
    positions: NDArray | None = None  # (channels, 2), in micrometres
    microvolts: NDArray | None = None  # per unit of the recording's samples


def unit_table(
    spikes: SpikeTable,
    waveforms: Waveforms,
    sites: Sites,
    n_samples: int,
    rate: float,
    errors: NDArray | float = np.nan,
    fades: NDArray | bool = False,
    threads: Threads | None = None,
) -> tuple[NDArray, list[Reason]]:
    """Measure and judge each unit. Return the table, and the reason for each unit's verdict.

    The recording has `n_samples` at `rate` Hz. `errors` is the fraction of wrong spikes that each
    unit's isolation predicts, or NaN, and `fades` says whether drift takes it below the threshold.
    """
    per_ms = rate / 1000
    units, cores = _measure_waveforms(waveforms, sites, per_ms)
    bins = metrics.presence_bins(n_samples, rate, spikes.conditions.blanked)
    errors_by_unit = np.broadcast_to(errors, len(units))
    fades_by_unit = np.broadcast_to(fades, len(units))
    indices_by_unit = indices_by_label(spikes.labels, len(units), threads)
    units["n_spikes"] = [len(indices) for indices in indices_by_unit]

    def judge(k: int) -> Reason:
        """Fill in the rest of unit k's row, and return the reason for its verdict."""
        unit = units[k]
        indices = indices_by_unit[k]
        train = spikes.times[indices]
        channels = waveforms.channels[k]
        n_live_samples, is_blanked = _live_samples(sites, unit["channel"], channels)
        unit["rate_hz"] = len(train) * rate / n_live_samples
        is_short = np.diff(train) < NEURON.refractory_ms * per_ms
        unit["refractory_violations"] = is_short.sum() / max(len(is_short), 1)
        violations = metrics.violations(train, n_live_samples, per_ms)
        unit["contamination"] = metrics.contamination(*violations)
        unit["missed"] = metrics.amplitude_cutoff(np.abs(spikes.amplitudes[indices]))
        unit["presence"] = metrics.presence(train, *bins)

        positions = None if sites.positions is None else sites.positions[channels]
        is_nearby = np.isin(units["channel"], channels)
        is_larger = units["snr"] > unit["snr"]
        is_busier = ARTEFACTS.remainder_spike_fraction * units["n_spikes"] > unit["n_spikes"]
        leader = None
        if len(train) == 0:
            verdict, reason = "absent", Reason.NO_SPIKES
        elif is_periodic_artefact(train, cores[k], unit["snr"], per_ms):
            verdict, reason = "noise", Reason.PERIODIC
        elif is_everywhere(cores[k], positions):
            verdict, reason = "noise", Reason.EVERYWHERE
        elif is_blanked:
            verdict, reason = "multi-unit", Reason.BLANK_CHANNEL
        elif (leader := leader_of(train, spikes, is_larger & is_nearby, per_ms)) is not None:
            verdict, reason = "multi-unit", Reason.TIME_LOCKED
        elif is_remainder(train, spikes, is_busier & is_nearby, per_ms):
            verdict, reason = "noise", Reason.REMAINDER
        else:
            verdict, reason = _verdict(unit, *violations, errors_by_unit[k], fades_by_unit[k])
        unit["verdict"] = verdict
        unit["reason"] = reason.value.format(leader=leader)

        if len(train) == 0:
            unit["expected_accuracy"] = np.nan
        elif reason not in _ARTEFACTS:  # an artefact keeps an accuracy of 0
            unit["expected_accuracy"] = expected_accuracy(
                errors_by_unit[k], unit["missed"], *violations
            )
        return reason

    return units, (threads or Threads(1)).map(judge, range(len(units)))


def _measure_waveforms(
    waveforms: Waveforms, sites: Sites, per_ms: float
) -> tuple[NDArray, NDArray]:
    """Return a table with the columns that depend only on the waveforms, and the waveforms' cores.

    A core (units, times, width) is the part near the peak. Further away, a mean waveform may hold
    an artefact, or a larger cell that fires in step with it.
    """
    n_units, n_times, _ = waveforms.values.shape
    is_core = np.abs(np.arange(n_times) - n_times // 3) <= FEATURES.core_ms / 2 * per_ms
    cores = waveforms.values[:, is_core]
    heights = np.abs(cores).max(axis=1, initial=0)
    peak_columns = heights.argmax(axis=1)
    peak_channels = waveforms.channels[np.arange(n_units), peak_columns]
    units = np.zeros(n_units, UNIT_FIELDS)
    units["channel"] = peak_channels
    units["snr"] = heights.max(axis=1) / sites.noise[peak_channels]
    units["shank"] = sites.shanks[peak_channels]
    for unit, waveform, column in zip(units, waveforms.values, peak_columns, strict=True):
        widths = metrics.widths(waveform[:, column], is_core)
        unit["trough_to_peak_ms"], unit["half_width_ms"] = np.divide(widths, per_ms)
    units["amplitude_uv"] = units["x_um"] = units["y_um"] = np.nan
    if sites.microvolts is not None:
        units["amplitude_uv"] = heights.max(axis=1) * np.abs(sites.microvolts[peak_channels])
    if sites.positions is not None:
        positions = sites.positions[waveforms.channels]
        units["x_um"], units["y_um"] = metrics.places(heights, positions).T
    return units, cores


def _live_samples(sites: Sites, peak_channel: int, channels: NDArray) -> tuple[int, bool]:
    """Return the samples in which a unit could be detected, and if its peak channel was blanked.

    A unit whose peak channel was blanked most of the time was detected on its other `channels`.
    """
    on_peak_channel = sites.live[peak_channel]
    on_best_channel = sites.live[channels].max()
    is_blanked = 2 * on_peak_channel < on_best_channel
    return max(on_best_channel if is_blanked else on_peak_channel, 1), is_blanked


def notes_on_reasons(reasons: Sequence[Reason], is_overruled: NDArray) -> list[Note]:
    """Return notes on the artefacts and time-locked units, but for those that a curator judged."""
    notes = []
    for noted, code in REASON_NOTES.items():
        has_reason = np.array([reason is noted for reason in reasons], bool)
        notes += notes_on_units(code, np.flatnonzero(has_reason & ~is_overruled))
    return notes


def _verdict(
    unit: np.void, n_violations: int, n_by_chance: float, errors: float, fades: bool
) -> tuple[str, Reason]:
    """Return the verdict on a unit that is no artefact, and the reason for it.

    `unit` is its row of the table. It has `n_violations` of the refractory period, where a Poisson
    train has `n_by_chance`. `errors` is the fraction of wrong spikes that its isolation predicts,
    or NaN if not known, and `fades` is whether drift takes it below the threshold.
    """
    n_of_two_cells = n_by_chance * VERDICTS.mixture_violation_fraction
    is_no_mixture = pdtr(n_violations, n_of_two_cells) < VERDICTS.p_value
    is_clean = unit["contamination"] <= VERDICTS.max_contamination and is_no_mixture
    if unit["contamination"] > VERDICTS.max_contamination:
        verdict = "noise" if unit["snr"] < VERDICTS.min_unit_snr else "multi-unit"
        return verdict, Reason.REFRACTORY_VIOLATIONS
    # The amplitude cutoff comes from a count of spikes in a tail, so it gets one standard error.
    missed = unit["missed"] - np.sqrt(unit["missed"] / unit["n_spikes"])
    faults = {
        Reason.FAINT: unit["snr"] < VERDICTS.min_good_snr,
        Reason.FEW_SPIKES: unit["n_spikes"] < VERDICTS.min_spikes,
        Reason.FADES: fades,
        Reason.POORLY_ISOLATED: errors > VERDICTS.max_errors,
        Reason.CUT_OFF: missed > VERDICTS.max_missed and not errors < VERDICTS.negligible_errors,
        Reason.UNCERTAIN: not is_clean and not errors < VERDICTS.max_unverified_errors,
    }
    reasons = [reason for reason, holds in faults.items() if holds]
    return ("multi-unit", reasons[0]) if reasons else ("good", Reason.NONE)


class Annotation(NamedTuple):
    """A curator's verdict on one unit, if there is one, and its other labels by column name."""

    verdict: str | None = None
    labels: Mapping[str, str] = MappingProxyType({})


def label_columns(units: NDArray) -> list[str]:
    """Return the names of the columns that curations have added to a table of units."""
    return [name for name in units.dtype.names or () if name not in (UNIT_FIELDS.names or ())]


def annotations_in(units: NDArray, verdicts: NDArray) -> list[Annotation]:
    """Return each unit's annotation, from a sorting's table and its curator's verdicts."""
    columns = label_columns(units)
    annotations = []
    for unit, verdict in zip(units, verdicts.tolist(), strict=True):
        labels = {column: str(unit[column]) for column in columns if unit[column]}
        annotations.append(Annotation(verdict or None, labels))
    return annotations


def curator_verdicts(annotations: Sequence[Annotation]) -> NDArray:
    """Return each unit's verdict from its curator, or "" for none, as a sorting keeps them."""
    return np.array(
        [annotation.verdict or "" for annotation in annotations], UNIT_FIELDS["verdict"]
    )


def annotate(units: NDArray, annotations: Sequence[Annotation]) -> NDArray:
    """Return a copy of the table with the curator's verdicts, and a column for each kind of label.

    A unit without spikes stays "absent", unless the curator called it noise.
    """
    widths: dict[str, int] = {}
    for annotation in annotations:
        for column, text in annotation.labels.items():
            widths[column] = max(widths.get(column, 1), len(text))
    label_fields = [(column, f"U{width}") for column, width in widths.items()]
    table = np.zeros(len(units), [*UNIT_FIELDS.descr, *label_fields])
    table[list(UNIT_FIELDS.names or ())] = units
    for unit, (verdict, labels) in zip(table, annotations, strict=True):
        if verdict == "noise" or (verdict is not None and unit["n_spikes"] > 0):
            unit["verdict"] = verdict
            unit["reason"] = _CURATOR_REASON
        for column, text in labels.items():
            unit[column] = text
    return table
