"""The default method: whiten, learn templates from a sample, then match them to everything."""

import numpy as np
from numpy.typing import NDArray

from ..cleaning.survey import Survey
from ..findings import Findings
from ..job import Job
from .detection import CLEAR, LIKELY
from .learning import learn_templates
from .matching import Matcher
from .space import TEMPLATE_MS, Space
from .sweep import detect_everywhere, match_everywhere
from .units import as_units

WINDOW_MS = TEMPLATE_MS


def default_band(sampling_rate: float) -> tuple[float, float]:
    return 300.0, min(5000.0, 0.4 * sampling_rate)


def detect(job: Job, survey: Survey) -> Findings:
    return detect_everywhere(job, Space(job, survey), LIKELY)


def sort(job: Job, survey: Survey) -> tuple[Findings, NDArray]:
    """The labelled spikes, and the templates (units, time, channels)."""
    space = Space(job, survey)
    templates = learn_templates(job, space)
    if not templates:
        no_units = np.empty((0, space.length * space.step, len(survey.noise)))
        return detect_everywhere(job, space, CLEAR), no_units
    matcher = Matcher(space, templates)
    found, waveforms = match_everywhere(job, matcher, survey.noise)
    return as_units(matcher, found, waveforms, job.recording.n_samples)
