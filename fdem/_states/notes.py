"""What was left out of a result, and what does not fit it, in words."""

import numpy as np

from .._checks import listing
from .._io.recording import Recording
from .model import Model
from .parameters import Choosing
from .pipeline import Labelled
from .survey import Survey

_MOST_SPANS = 5


def notes_on(
    model: Model, found: Labelled, recording: Recording, asked: int | None = None
) -> list[str]:
    rate, notes = recording.sampling_rate, []
    if len(left_out := np.delete(recording.channel_names, model.survey.channels)):
        notes.append(f"Left out channel {listing(left_out, 32)} (flat, missing, or no signal).")
    if (is_lost := found.labels < 0).any():
        seconds = np.diff(found.starts, append=recording.n_samples)[is_lost].sum() / rate
        notes.append(
            f"State -1 is {seconds:.4g} s, flat, filled in or missing, in {is_lost.sum()} spans."
        )
    if asked and (n_found := len(set(found.labels) - {-1})) < asked:
        notes.append(f"Only {n_found} of the {asked} states were found; try a shorter window_s.")
    if found.usual_distance > Choosing.misfit * model.usual_distance + 1e-6:
        notes.append(
            "Most of this recording is unlike all of the states; check its gain, or find its own."
        )
    elif len(model.classes) and len(spans := found.misfits / rate):
        longest = np.sort(np.argsort(spans[:, 0] - spans[:, 1])[:_MOST_SPANS])
        named = ", ".join(f"{start:.6g} to {stop:.6g} s" for start, stop in spans[longest])
        notes.append(f"{np.diff(spans).sum():.4g} s fit no class. Label these next: {named}.")
    return notes


def notes_on_scale(learned: Survey, recording: Recording) -> list[str]:
    try:
        new = Survey.of(recording)
    except ValueError:  # it is all flat, which has its own note
        return []
    both, ours, theirs = np.intersect1d(learned.channels, new.channels, return_indices=True)
    ratios = np.abs(learned.scales[ours] / new.scales[theirs])
    changed = [
        f"{recording.channel_names[c]} ({ratio:.2g} times)"
        for c, ratio in zip(both, ratios, strict=True)
        if not 1 / Choosing.rescaled < ratio < Choosing.rescaled
    ]
    advice = "Unless this recording is mostly in one state, check its gain and units."
    return [f"The spread has changed on channel {listing(changed)}. {advice}"] * bool(changed)
