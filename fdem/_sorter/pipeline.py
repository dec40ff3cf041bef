"""The default method, from a surveyed recording to units."""

import numpy as np

from .curation.units import find_units
from .job import Job
from .matching.matcher import Matcher
from .matching.sweep import detect_everywhere, match_everywhere
from .parameters import Detection, Learning, Templates
from .preprocessing.survey import Survey
from .preprocessing.whitened import WhitenedTraces
from .results.serialisation import from_arrays, to_arrays
from .results.spike_table import Learned, SpikeTable, Waveforms
from .templates.learning import learn_templates

WINDOW_MS = Templates.ms


def default_band(sampling_rate: float) -> tuple[float, float]:
    """The field's usual band, kept clear of the Nyquist frequency."""
    return 300.0, min(5000.0, 0.4 * sampling_rate)


def detect(job: Job, survey: Survey) -> SpikeTable:
    return detect_everywhere(job, WhitenedTraces.learn(job, survey), Detection.for_reporting)


def sort(job: Job, survey: Survey) -> tuple[SpikeTable, Waveforms, Learned]:
    """The labelled spikes, the units' waveforms, and what `resort` needs."""
    whitened = WhitenedTraces.learn(job, survey)
    templates = learn_templates(job, whitened)
    if not templates:
        no_units = Waveforms.everywhere(np.empty((0, whitened.length * whitened.step, 1)))
        return detect_everywhere(job, whitened, Detection.for_unsorted), no_units, {}
    matcher = Matcher(whitened, templates)
    averaged = set(job.live_chunks.first(Learning.sample_s))
    found, waveforms = match_everywhere(job, matcher, survey.noise, averaged)
    units, means = find_units(matcher, found, waveforms, job.recording.n_samples)
    return units.apply(found, whitened, job.recording.n_samples), means, to_arrays(matcher, units)


def resort(job: Job, survey: Survey, learned: Learned) -> SpikeTable:
    matcher, units = from_arrays(survey.traces, job.band_hz[1], learned)
    found, _ = match_everywhere(job, matcher, survey.noise, averaged=set())
    return units.apply(found, matcher.whitened, job.recording.n_samples)
