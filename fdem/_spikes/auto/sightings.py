"""What a round of learning sees in its sample: spikes of known templates, and new events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..chunks import Chunk
from .detection import FAINT, aligned, find_events
from .matching import Matcher
from .residual import misfits, unexplained
from .space import Space
from .windows import Placed


class Sightings(NamedTuple):
    """A known spike's owner is its template. Past those, an event's is its channel and sign."""

    ticks: NDArray
    owners: NDArray
    amplitudes: NDArray
    times: NDArray  # in the recording's samples
    features: NDArray  # of the residual, in which a known spike is no longer


class Look(NamedTuple):
    chunk: Chunk
    spikes: Placed  # all that fit, in the margins too
    sightings: Sightings


def look_at(space: Space, matcher: Matcher | None, chunk: Chunk, x: NDArray) -> Look:
    """Turns x into the residual."""
    spikes, homes = Placed(), np.empty(0, np.int64)
    if matcher:
        spikes, homes = matcher.match(x), matcher.homes
        matcher.subtract(x, spikes)
    events = find_events(space, x, FAINT)
    if matcher:
        if (poor := misfits(matcher, spikes, events)).any():
            matcher.subtract(x, spikes.take(poor), sign=-1)
            spikes, events = spikes.take(~poor), find_events(space, x, FAINT)
        events = unexplained(matcher, spikes, events)
    new = aligned(space, x, events)
    new = new._replace(owners=len(homes) + 2 * new.owners + (x[events.channels, events.rows] > 0))
    seen = space.within(chunk, Placed(*map(np.append, spikes, new)))
    features = space.features(x, seen.ticks, homes_of_owners(space, homes)[seen.owners])
    times = space.traces.first(chunk) + space.offsets(seen)
    return Look(chunk, spikes, Sightings(*seen, times, features))


def homes_of_owners(space: Space, template_homes: NDArray) -> NDArray:
    return np.append(template_homes, np.repeat(np.arange(len(space.channels)), 2))
