"""Spectra for the user to look at, from a few frames that are read again."""

import numpy as np
from numpy.typing import NDArray

from .._spectra.periodogram import frequencies
from .channels import stated_scales
from .frames import Framer

_MOST_FRAMES = 64  # for a state: a bin's mean is then good to about 12%


def hertz(framer: Framer) -> NDArray:
    views = framer.views
    return frequencies(len(views.taper))[views.bins] * framer.signal.recording.sampling_rate


def densities_at(framer: Framer, centres: NDArray) -> NDArray:
    """(frames, live channels, frequencies), in the recording's stated units squared for each Hz."""
    signal, views = framer.signal, framer.views
    firsts, size = signal.recording.segment_starts, len(views.taper)
    segments = np.searchsorted(firsts, centres, "right") - 1
    starts = centres - firsts[segments] - views.length // 2
    starts, span = starts - views.margin, size + 2 * views.margin
    if np.ptp(segments) == 0 and np.ptp(starts) < 4 * span * len(
        starts
    ):  # close enough for one read
        whole = signal.read(segments[0], starts.min(), starts.max() + span)[0]
        rows = [whole[:, first : first + span] for first in starts - starts.min()]
    else:
        rows = [
            signal.read(s, first, first + span)[0]
            for s, first in zip(segments, starts, strict=True)
        ]
    variances = views.variances(np.hstack(rows), span, len(rows))
    gains = np.array([scale.gain for scale in stated_scales(signal.recording)])
    gains = gains[signal.survey.channels] / signal.survey.scales
    return variances * (size / signal.recording.sampling_rate * gains[:, None] ** 2)


def state_spectra(framer: Framer, centres: NDArray, probabilities: NDArray) -> NDArray:
    """(states, channels, frequencies), from windows that hardly overlap."""
    recording, labels = framer.signal.recording, probabilities.argmax(axis=1)
    spectra = np.full(
        (probabilities.shape[1], recording.n_channels, len(framer.views.bins)), np.nan
    )
    for state, spectrum in enumerate(spectra):
        own = np.flatnonzero(labels == state)
        own = own if len(own) else np.argsort(probabilities[:, state])[-1:]
        # A window at the edge of a run holds some of the next, which may be far louder.
        inner = own[np.isin(own - 2, own) & np.isin(own + 2, own)]
        own = inner if len(inner) else own
        some = own[:: max(2, 1 + len(own) // _MOST_FRAMES)]
        spectrum[framer.signal.survey.channels] = densities_at(framer, centres[some]).mean(axis=0)
    return spectra
