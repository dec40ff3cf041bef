"""Whether waveforms change over time, in a recording that was taken to be still."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.indexing import members
from ..matching.training_spikes import ChunkResult, joined_spikes
from ..parameters import Change, Evidence
from ..templates.bank import TemplateBank
from ..templates.features import FeatureExtractor


def changes_over_time(bank: TemplateBank, results: list[ChunkResult]) -> bool:
    """Noise, bursts and overlaps differ from one second to the next, and drift does not. So the
    mean product of deviations a second or so apart is the energy of the slow change alone.
    """
    if not results:
        return False
    training = joined_spikes(results)
    extractor, half_second = FeatureExtractor(bank.whitened), bank.whitened.traces.samples(500)
    verdicts = []
    for template, spikes in zip(bank.templates, members(training.labels, len(bank)), strict=True):
        spikes = spikes[np.argsort(training.times[spikes], kind="stable")]
        spikes = spikes[np.diff(training.times[spikes] // half_second, prepend=-1) > 0]
        if len(spikes) < Evidence.sd**2 + Change.window:  # too few ever to be significant
            continue
        own = extractor.of_waveforms(template.waveform[None], np.array([template.peak_channel]))
        points = training.features[spikes] + training.amplitudes[spikes, None, None] * own
        points = (points - np.median(points, axis=0)).reshape(len(spikes), -1)
        # Directions alone, as a few collisions would drown the rest.
        lengths = np.linalg.norm(points, axis=1) + 1e-9
        points /= lengths[:, None]
        later = sliding_window_view(points[2:], Change.window, axis=0).mean(axis=2)
        cosines = np.einsum("nf,nf->n", points[: len(later)], later)
        is_real = cosines.mean() > Evidence.sd * cosines.std() / np.sqrt(len(cosines))
        verdicts.append(is_real and cosines.mean() * np.median(lengths) ** 2 > Change.least_energy)
    return sum(verdicts) > Change.share * len(verdicts)
