"""The default method, from a surveyed recording to units."""

import numpy as np

from .core.job import Job
from .core.probe import Probe
from .core.spike_table import Learned, Outcome, SpikeTable, Waveforms
from .core.trajectory import Trajectory
from .curation.units import find_units
from .learning.last_round import latecomers
from .learning.rounds import Learner
from .matching.matcher import Matcher
from .matching.sweep import Sweep, detect_everywhere
from .motion.estimation import estimate_motion, over_time, seems_to_move
from .parameters import Detection, Templates
from .preprocessing.survey import Survey
from .preprocessing.whitened import WhitenedTraces
from .results.outcome import outcome_of
from .results.serialisation import from_arrays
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
    if late := latecomers(job, learner.sample, learner.trajectory, bank, sweep.strays):
        bank, chunks = late
        sweep.match(bank, averaged=chunks, only=chunks)
    job.begin("judging the units")
    usual, matched = Matcher(bank.at_knots(bank.usual_knots)), sweep.result()
    units, waveforms = find_units(learner.sample, usual, matched)
    return outcome_of(job, usual, units, matched, waveforms)


def resort(job: Job, survey: Survey, learned: Learned, waveforms: Waveforms) -> Outcome:
    """Carry earlier templates over to where this recording has moved, and match them."""
    earlier, units = from_arrays(survey.traces, job.band_hz[1], learned, job.positions)
    job.begin("following the units")
    bank, trajectory = transferred(job, earlier)
    sweep = Sweep(job, trajectory, survey.noise)
    sweep.match(bank, averaged=[])
    job.begin("judging the units")
    usual = Matcher(bank.at_knots(bank.usual_knots))
    return outcome_of(job, usual, units.carried(earlier, bank), sweep.result(), waveforms)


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
