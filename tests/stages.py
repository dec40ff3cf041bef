"""Inputs for single stages of the sorter."""

import numpy as np

from fdem._io.opening import as_recording
from fdem._sorter.job import Job
from fdem._sorter.preprocessing.filter_bank import LowRank
from fdem._sorter.preprocessing.survey import survey
from fdem._sorter.preprocessing.whitened import WhitenedTraces
from fdem._sorter.templates.template import SpikeStats, Template
from fdem._threads import Threads

RATE = 30_000


def job_for(traces, depths=None):
    depths = np.arange(traces.shape[1]) * 20.0 if depths is None else depths
    return Job(
        recording=as_recording(traces, RATE),
        positions=depths[:, None],
        band_hz=(300, 5000),
        excluded={},
        rng=np.random.default_rng(0),
        threads=Threads(1),
        executor=None,
        progress=None,
    )


def whitened_traces(traces, depths=None):
    job = job_for(traces, depths)
    return WhitenedTraces.learn(job, survey(job))


def template(whitened, sizes, n_spikes, peak_channel=None):
    """Of rank 1, with these sizes on the channels; its energy is the sum of their squares."""
    ms = (np.arange(whitened.length) - whitened.before) / whitened.per_ms
    shape = 0.4 * np.exp(-(((ms - 0.6) / 0.4) ** 2)) - np.exp(-((ms / 0.17) ** 2))
    peak_channel = np.argmax(sizes) if peak_channel is None else peak_channel
    channels = whitened.channels[peak_channel]
    low_rank = LowRank(
        channels, np.take(sizes, channels)[None], shape[None] / np.linalg.norm(shape)
    )
    return Template.of(whitened, peak_channel, low_rank, 0, SpikeStats(n_spikes, 1e-3, 0.05, 0))
