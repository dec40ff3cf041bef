"""The default method: whiten, learn templates from a sample, then match them to everything."""

import numpy as np

from ..cleaning.survey import Survey
from ..findings import Findings, Learned, Waveforms
from ..job import Job
from .detection import CLEAR, LIKELY
from .learning import learn_templates
from .matching import Matcher
from .sample import SAMPLE_S
from .sorter import from_arrays, to_arrays
from .space import TEMPLATE_MS, Space
from .sweep import detect_everywhere, match_everywhere
from .units import find_units

WINDOW_MS = TEMPLATE_MS


def default_band(sampling_rate: float) -> tuple[float, float]:
    return 300.0, min(5000.0, 0.4 * sampling_rate)


def detect(job: Job, survey: Survey) -> Findings:
    return detect_everywhere(job, Space.learn(job, survey), LIKELY)


def sort(job: Job, survey: Survey) -> tuple[Findings, Waveforms, Learned]:
    """The labelled spikes, the units' waveforms, and what `resort` needs."""
    space = Space.learn(job, survey)
    templates = learn_templates(job, space)
    if not templates:
        no_units = Waveforms.everywhere(np.empty((0, space.length * space.step, 1)))
        return detect_everywhere(job, space, CLEAR), no_units, {}
    matcher = Matcher(space, templates)
    averaged = set(job.live_chunks.first(SAMPLE_S))
    found, waveforms = match_everywhere(job, matcher, survey.noise, averaged)
    units, means = find_units(matcher, found, waveforms, job.recording.n_samples)
    return units.apply(found, space, job.recording.n_samples), means, to_arrays(matcher, units)


def resort(job: Job, survey: Survey, learned: Learned) -> Findings:
    matcher, units = from_arrays(survey.traces, job.band_hz[1], learned)
    found, _ = match_everywhere(job, matcher, survey.noise, averaged=set())
    return units.apply(found, matcher.space, job.recording.n_samples)
