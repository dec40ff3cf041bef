"""Which templates make which units."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.special import pdtrc

from ..core.indexing import members
from ..core.job import Job
from ..core.spike_table import Waveforms
from ..matching.matcher import Matcher, least_scores
from ..matching.sweep import Matched
from ..parameters import Curation, Detection, Learning, Metrics, Mixture
from ..templates.bank import TemplateBank
from .estimators import violations
from .isolation import shares_traded
from .merging import doubles, merge_templates
from .succession import notes_on_sites, successions
from .unit_map import HIDDEN, UnitMap


def find_units(
    job: Job, noise: NDArray, matcher: Matcher, matched: Matched
) -> tuple[UnitMap, Waveforms]:
    """The units, in channel order, and the waveform of each."""
    bank, (times, _, sizes, labels), waveforms = matcher.bank, matched.spikes, matched.waveforms
    whitened, (n_templates, _, length) = matcher.whitened, waveforms.shape
    trains, is_distant = [], np.zeros(n_templates, bool)
    for u, own in enumerate(members(labels, n_templates)):
        trains.append(np.sort(times[own]))
        is_distant[u] = _is_distant(matcher.terms[u], sizes[own], drifts=len(bank.knots) > 1)
    links = successions(bank, matched, trains, noise) if job.follows_motion else []
    job.notes += notes_on_sites(links, whitened.traces.channels, job.recording.sampling_rate)
    rows, columns = _peaks(bank, waveforms)
    peaks = waveforms[np.arange(n_templates), rows, columns]
    channels = whitened.channels[bank.peak_channels, rows]
    same = [*(link[:3] for link in links), *doubles(bank, trains, channels, columns, peaks)]
    leaders, lags = merge_templates(matcher, trains, same)

    counts = np.array([len(train) for train in trains])
    is_apart = shares_traded(matcher, leaders, counts) < Curation.most_traded
    counts = np.bincount(leaders, counts, n_templates)
    for u in np.flatnonzero(np.abs(peaks) < Metrics.faintest_unit * noise[channels]).tolist():
        is_distant[u] |= _is_mixed(trains[u], job.recording.n_samples, whitened.traces.per_ms)
    kept = np.flatnonzero((counts >= Mixture.fewest_spikes) & is_apart & ~is_distant)
    kept = kept[np.lexsort((-np.abs(peaks[kept]), channels[kept]))]
    numbers = np.where(is_distant, HIDDEN, -1)
    numbers[kept] = np.arange(len(kept))
    shifts = lags + columns[leaders] - whitened.before * whitened.step

    means = np.empty((len(kept), length, waveforms.shape[1]), np.float32)
    for out, leader in zip(means, kept, strict=True):
        padded = np.pad(waveforms[leader], ((0, 0), (length, length)))
        start = length + columns[leader] - length // 3
        out[:] = padded[:, start : start + length].T
    around = whitened.channels[bank.peak_channels[kept]]
    return UnitMap(numbers[leaders], shifts, channels, peaks), Waveforms(means, around)


def _peaks(bank: TemplateBank, waveforms: NDArray) -> tuple[NDArray, NDArray]:
    """The row and the column of each mean's largest value, at the times when its template is large.

    The rest of a mean may hold an artefact, or a larger cell that fires in step with it.
    """
    own = np.abs(bank.waveforms()).max(axis=1)
    is_own = own >= Metrics.top_share * own.max(axis=1, keepdims=True)
    is_own = maximum_filter1d(is_own, 3).repeat(bank.whitened.step, axis=1)
    heights = np.abs(waveforms) * is_own[:, None]
    return np.divmod(heights.reshape(len(bank), -1).argmax(axis=1), waveforms.shape[2])


def _is_distant(terms: NDArray, sizes: NDArray, *, drifts: bool) -> bool:
    """A cell's scores have a mode of their own. Those of distant cells pile up at the threshold."""
    if terms["energy"] >= Learning.faint_energy or len(sizes) < Metrics.fewest_spikes:
        return bool(terms["energy"] < Learning.faint_energy)
    scores = sizes * np.sqrt(terms["energy"])
    # It is given two standard errors; but must spare them, if drift takes it in and out of hearing.
    slack = 2 / np.sqrt(2 * len(scores))
    fades = drifts and terms["energy"] < Detection.for_unsorted**2
    spread = scores.std() * (1 + slack if fades else 1 - slack)
    return bool(scores.mean() - least_scores(terms) < Curation.clearance * spread)


def _is_mixed(train: NDArray, n_samples: int, per_ms: float) -> bool:
    """Whether it surely has more short intervals than a good unit's intruders could make."""
    seen, by_chance = violations(train, n_samples, per_ms)
    allowed = (1 - (1 - Metrics.most_wrong) ** 2) * by_chance
    return bool(seen and pdtrc(seen - 1, allowed) < Metrics.unlikely)
