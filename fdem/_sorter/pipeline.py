"""The default method, from a surveyed recording to units."""

import numpy as np

from .core.job import Job
from .core.motion import Motion
from .core.probe import Probe
from .core.spike_table import Learned, Outcome, SpikeTable, Waveforms
from .core.trajectory import Trajectory
from .curation.isolation import expected_errors
from .curation.limits import fading, lost_at_a_jump
from .curation.unit_map import HIDDEN, UnitMap
from .curation.units import find_units
from .learning.last_round import last_round
from .learning.rounds import Learner
from .matching.matcher import Matcher
from .matching.sweep import Matched, Sweep, detect_everywhere
from .motion.estimation import estimate_motion, over_time, seems_to_move
from .parameters import Detection, Templates
from .preprocessing.survey import Survey
from .preprocessing.whitened import WhitenedTraces
from .results.serialisation import from_arrays, to_arrays
from .tracking.transfer import transferred

WINDOW_MS = Templates.ms


def default_band(sampling_rate: float) -> tuple[float, float]:
    """The field's usual band, kept clear of the Nyquist frequency."""
    return 300.0, min(5000.0, 0.4 * sampling_rate)


def detect(job: Job, survey: Survey) -> SpikeTable:
    return detect_everywhere(job, WhitenedTraces.learn(job, survey), Detection.for_reporting)


def sort(job: Job, survey: Survey) -> Outcome:
    """Whiten; estimate motion and learn templates; match them everywhere; merge them into units."""
    whitened = WhitenedTraces.learn(job, survey)
    learner = _learn(job, whitened)
    learner.sample.forget()
    if not (bank := learner.bank):
        job.notes.clear()  # with no units, what became of the motion is beside the point
        no_units = Waveforms.everywhere(np.empty((0, whitened.length * whitened.step, 1)))
        return Outcome(detect_everywhere(job, whitened, Detection.for_unsorted), no_units, {})
    sweep = Sweep(job, learner.trajectory, survey.noise)
    sweep.match(bank, averaged=learner.sample.chunks)
    job.begin("finding rare cells")
    if late := last_round(job, learner.sample, learner.trajectory, bank, sweep.take_leftovers()):
        bank, chunks = late
        sweep.match(bank, averaged=chunks, only=chunks)
    job.begin("judging the units")
    usual, matched = Matcher(bank.at_knots(bank.usual_knots)), sweep.result()
    return _outcome(job, usual, matched, *find_units(job, survey.noise, usual, matched))


def resort(job: Job, survey: Survey, learned: Learned, waveforms: Waveforms) -> Outcome:
    """Carry earlier templates over to where this recording has moved, and match them."""
    earlier, units = from_arrays(survey.traces, job.band_hz[1], learned, job.positions)
    job.begin("following the units")
    bank, trajectory = transferred(job, earlier)
    sweep = Sweep(job, trajectory, survey.noise)
    sweep.match(bank, averaged=[])
    job.begin("judging the units")
    usual = Matcher(bank.at_knots(bank.usual_knots))
    return _outcome(job, usual, sweep.result(), units.carried(earlier, bank), waveforms)


def _learn(job: Job, whitened: WhitenedTraces) -> Learner:
    """Footprints are fixed; or follow the probe's displacement; or else, if they change, time."""
    learner = Learner(job, whitened, Trajectory.still(job.chunks))
    probe = Probe.of(job.positions, job.groups, whitened.traces.channels)
    if job.follows_motion and probe and seems_to_move(job, whitened, probe, learner.sample.read):
        learner = Learner(job, whitened, estimate_motion(job, whitened, probe))
    if not learner.learn(unless_changing=job.follows_motion and learner.trajectory.is_still):
        learner = Learner(job, whitened, over_time(job))
        learner.learn()
    return learner


def _outcome(
    job: Job, usual: Matcher, matched: Matched, units: UnitMap, waveforms: Waveforms
) -> Outcome:
    """Label the spikes by unit, say how far to trust each unit, and note what was not followed."""
    bank, trajectory, rate = usual.bank, matched.trajectory, job.recording.sampling_rate
    learned, motion, n_units = to_arrays(bank, units), None, len(waveforms.values)
    counts = np.bincount(matched.spikes[3] + 1, minlength=len(bank) + 1)[1:]
    errors = expected_errors(usual, units.numbers, counts, matched, n_units)
    n_events = len(matched.spikes[0])
    spikes = units.apply(matched.spikes, bank, job.recording.n_samples, trajectory)
    if counts[units.numbers == HIDDEN].any():
        n_faint = n_events - len(spikes.times)
        job.remarks.append(f"Left out {n_faint} faint spikes of background activity.")
    if job.follows_motion:
        job.notes += lost_at_a_jump(spikes, n_units, rate)
    fades, notes = fading(bank, trajectory, units.numbers, n_units)
    job.notes += notes
    if probe := trajectory.probe:
        times_s = trajectory.chunks.middles() / rate
        motion = Motion(times_s, probe.node_depths, trajectory.values, probe.node_shanks)
        learned["raster"] = trajectory.raster
    if job.groups is not None:
        learned["groups"] = np.unique(job.groups, return_inverse=True)[1]
    spikes = spikes._replace(conditions=matched.conditions)
    return Outcome(spikes, waveforms, learned, motion, fades, errors)
