"""Motion that was not followed, as the units themselves show it."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._checks import listing
from ..core.indexing import members
from ..core.spike_table import SpikeTable
from ..core.trajectory import Trajectory, nearest_knots
from ..parameters import Detection, Limits, Metrics, Mixture, Registration
from ..templates.bank import TemplateBank


def fading(
    bank: TemplateBank, trajectory: Trajectory, numbers: NDArray, n_units: int
) -> tuple[NDArray, list[str]]:
    """Which units drift takes out of hearing, and a note of those that are clear at their best."""
    if trajectory.is_still:
        return np.zeros(n_units, bool), []
    # A unit fades if even the best of its templates does.
    missed, at_best = shares = np.ones((2, n_units))
    for of_units, of_templates in zip(shares, _shares_missed(bank, trajectory), strict=True):
        np.minimum.at(of_units, numbers[numbers >= 0], of_templates[numbers >= 0])
    fades = missed > Metrics.most_wrong
    leaving = np.flatnonzero(fades & (at_best < Metrics.sure))
    note = (
        f"Unit {listing(leaving)}: drifts off the probe or away from its sites for part of the "
        "recording, and spikes are missed there."
    )
    return fades, [note] * (len(leaving) > 0)


def _shares_missed(bank: TemplateBank, trajectory: Trajectory) -> tuple[NDArray, NDArray]:
    """For each template, the share of its spikes that are too faint: overall, and at its best.

    A spike scores N(sqrt(E), 1 + E sd^2) in sd of the noise. A footprint that is only a guess is
    too small by its error, which is added back: a cell that falls silent has not faded.
    """
    energies = bank.energies + bank.errors
    variances = 1 + energies * np.maximum(bank.stats.amplitude_sd, Mixture.unit_size)[:, None] ** 2
    missed = ndtr((Detection.for_learning - np.sqrt(energies)) / np.sqrt(variances))
    nodes = trajectory.values[:: 1 + len(trajectory.values) // 1000]
    missed = np.take_along_axis(
        missed, nearest_knots(bank.knots, bank.node_weights @ nodes.T), axis=1
    )
    return missed.mean(axis=1), missed.min(axis=1)


def lost_at_a_jump(spikes: SpikeTable, n_units: int, sampling_rate: float) -> list[str]:
    """A note, if at some moment many units end and many others begin."""
    trains = [spikes.times[own] for own in members(spikes.labels, n_units)]
    trains = [train for train in trains if len(train) >= Metrics.fewest_spikes]
    if len(trains) < 2 * Limits.fewest_units:
        return []
    # A few wrong spikes do not keep a unit going, and the next of its own may take a while.
    starts, ends = np.array([np.quantile(train, [0.02, 0.98]) for train in trains]).T
    slack, (first, last) = 0.1 * (ends - starts), spikes.times[[0, -1]]
    moments = ends[:, None]
    ending = (np.abs(ends - moments) < slack) & (last - moments > 2 * slack)
    starting = (np.abs(starts - moments) < slack) & (moments - first > 2 * slack)
    best = np.minimum(ending.sum(axis=1), starting.sum(axis=1)).argmax()
    ends, starts = ends[ending[best]], starts[starting[best]]
    if min(len(ends), len(starts)) < max(Limits.fewest_units, Limits.share * len(trains)):
        return []
    seconds = (np.median(ends) + np.median(starts)) / 2 / sampling_rate
    return [
        f"Near {seconds:.0f} s, {len(ends)} units end and {len(starts)} others begin. The probe "
        f"may have jumped too far to follow (over {Registration.reach_um:g} um), so that one cell "
        "is two units."
    ]
