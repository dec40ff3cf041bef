"""From the matches of templates to the default method's outcome."""

import numpy as np

from ..._checks import listing
from ..core.job import Job
from ..core.motion import Motion
from ..core.spike_table import Outcome, Waveforms
from ..curation.isolation import expected_errors
from ..curation.limits import lost_at_a_jump, shares_missed
from ..curation.stowaways import stowaways
from ..curation.units import BACKGROUND, ECHO, UnitMap
from ..matching.matcher import Matcher
from ..matching.sweep import Matched
from ..parameters import Limits
from .serialisation import to_arrays


def outcome_of(
    job: Job, usual: Matcher, units: UnitMap, matched: Matched, waveforms: Waveforms
) -> Outcome:
    """Adds the job's notes on motion that was not followed."""
    bank, trajectory, rate = usual.bank, matched.trajectory, job.recording.sampling_rate
    n_units = len(waveforms.values)
    learned, motion, fades = to_arrays(bank, units), None, np.zeros(n_units, bool)
    labels, is_unit = matched.spikes.labels, units.numbers >= 0
    counts = np.bincount(labels[labels >= 0], minlength=len(bank))
    errors = expected_errors(usual, units.numbers, counts, matched.tallies)
    errors, totals = (
        np.bincount(units.numbers[is_unit], a[is_unit], n_units) for a in (errors, counts)
    )
    if n_faint := counts[units.numbers == BACKGROUND].sum():
        job.remarks.append(f"Left out {n_faint} faint spikes of background activity.")
    if n_echoes := counts[units.numbers == ECHO].sum():
        job.remarks.append(f"Left out {n_echoes} events that are further parts of units' spikes.")
    spikes = units.apply(
        units.without(stowaways(usual, matched.spikes), matched.spikes),
        bank,
        trajectory,
        job.recording.n_samples,
    )
    if job.follows_motion:
        job.notes += lost_at_a_jump(spikes, n_units, rate)
    if not trajectory.is_still:
        # A unit fades if even the best of its templates does.
        missed, at_best = np.ones((2, n_units))
        for of_units, of_templates in zip(
            (missed, at_best), shares_missed(bank, trajectory), strict=True
        ):
            np.minimum.at(of_units, units.numbers[is_unit], of_templates[is_unit])
        fades = missed > Limits.most_missed
        if len(leaving := np.flatnonzero(fades & (at_best < Limits.clear))):
            job.notes.append(
                f"Unit {listing(leaving)}: drifts off the probe or away from its sites for part of "
                "the recording, and spikes are missed there."
            )
    if probe := trajectory.probe:
        times_s = trajectory.chunks.middles() / rate
        motion = Motion(times_s, probe.node_depths, trajectory.values, probe.node_shanks)
        learned["raster"] = trajectory.raster
    if job.groups is not None:
        learned["groups"] = np.unique(job.groups, return_inverse=True)[1]
    return Outcome(spikes, waveforms, learned, motion, fades, errors / np.maximum(totals, 1))
