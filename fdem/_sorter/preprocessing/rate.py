"""The rate at which spikes are matched. All that follows takes time in proportion to it."""

import numpy as np

from ..core.job import Job
from ..parameters import Metrics, Templates, Whitening
from .survey import Survey
from .whitening import frame_spectra, quiet_power


def at_the_lowest_rate(job: Job, survey: Survey) -> tuple[Survey, int]:
    """The survey in the band to match in, and the step between the samples that are kept.

    One step more than the user's band allows holds a lower band, which is taken if the spikes
    have next to nothing above it.
    """
    rate, bandpass = job.recording.sampling_rate, survey.traces.bandpass
    step = max(1, int(rate / (Whitening.oversampling * job.band_hz[1])))
    if rate / (Whitening.oversampling * (step + 1)) < Whitening.least_held_hz:
        return survey, step
    if _share_above(survey, step, 1 / (Whitening.oversampling * (step + 1))) > Whitening.spared:
        return survey, step
    top = min(1 / (Whitening.least_oversampling * (step + 1)), bandpass.band[1])
    return survey.through(bandpass.up_to(top), job.threads), step + 1


def _share_above(survey: Survey, step: int, top: float) -> float:
    """Of the spikes' energy, once whitened, past `top` cycles a sample; or 1, if they are few."""
    spectra, quiet = frame_spectra(survey, step)
    cycles, (channels, frames) = np.linspace(0, 0.5 / step, spectra.shape[2]), np.nonzero(~quiet)
    ratios = np.abs(spectra[channels, frames]) ** 2 / quiet_power(spectra, quiet)[channels]
    excess = (ratios - 1) * survey.traces.bandpass.response(2 * np.pi * cycles) ** 2
    if len(excess := excess[excess.sum(axis=1) > Templates.faintest]) < Metrics.fewest_spikes:
        return 1.0
    return float(excess[:, cycles > top].sum() / excess.sum())
