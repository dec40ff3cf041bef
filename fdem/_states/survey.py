"""A first look: which channels are live, their levels, and what is flat for them."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .levels import memory, wanders
from .parameters import Describing, Surveying


class Survey(NamedTuple):
    """Each array has a row for each live channel. The defaults are those of fdem 0.2."""

    channels: NDArray  # of the recording
    baselines: NDArray
    scales: NDArray  # which bring each to a spread of 1
    levels: NDArray  # (channels, n_levels - 1): the edges of its histogram, once scaled
    holds: NDArray  # the samples for which one value is a fault
    memories: NDArray  # and in which it forgets its level
    roundings: NDArray = np.empty(0)  # what a straight line's second differences stay within
    lines: NDArray = np.empty(0)  # and the samples for which such a line is filler
    is_related: NDArray = np.array(False)  # whether correlations between the channels count

    def levels_for(self, frame: int) -> NDArray:
        """In frames shorter than a channel's memory its level wanders, so it has one bin."""
        return np.where(Describing.memories * self.memories[:, None] <= frame, self.levels, np.inf)

    @classmethod
    def of(cls, recording: Recording) -> Self:
        x = _excerpts(recording)
        found = {
            c: _of_channel(row) for c, row in enumerate(x) if c not in recording._origin.unused
        }
        # A channel that is mostly flat where others are not is broken, or marks events.
        liveliest = max((share for share, _ in found.values()), default=0)
        live = [c for c, (share, _) in found.items() if share > liveliest / 2]
        if not live:
            raise ValueError(
                "the recording never changes, or is all NaN; check that it is the right file, and "
                "its dtype"
            )
        columns = map(np.array, zip(*(found[c][1] for c in live), strict=True))
        return cls(np.array(live), *columns)._replace(is_related=np.array(len(live) > 1))


def _excerpts(recording: Recording) -> NDArray:
    """(channels, n), from all over the recording."""
    size = min(Surveying.most_values // recording.n_channels, Surveying.most_samples)
    if recording.n_samples <= size:
        return np.ascontiguousarray(recording.read().T, np.float64)
    length = max(size // Surveying.n_excerpts, 4 * Surveying.least_hold)
    starts = np.linspace(0, recording.n_samples - length, max(size // length, 1)).astype(int)
    return np.ascontiguousarray(np.vstack([recording.read(s, s + length) for s in starts]).T, "f8")


def _of_channel(x: NDArray) -> tuple[float, tuple]:
    """The share of x that is live, and the survey's row."""
    lengths = held_lengths(x)
    hold = _beyond_habit(lengths, Surveying.least_hold)
    live = x[np.repeat(lengths < hold, lengths) & np.isfinite(x)]
    if len(live) == 0 or live.min() == live.max():
        return 0, ()
    rounding = _rounding(live)
    lengths = straight_lengths(live, rounding)
    line = _beyond_habit(lengths, Surveying.least_line)
    live = live[np.repeat(lengths < line, lengths)]
    values = np.sort(live)
    if len(values) < line <= lengths.max() or values[0] == values[-1]:  # all lines, as times are
        return 0, ()
    levels = values[np.arange(1, Describing.n_levels) * len(values) // Describing.n_levels]
    baseline, spread = values[len(values) // 2], levels[-1] - levels[0] or values[-1] - values[0]
    return len(values) / len(x), (
        baseline,
        1 / spread,
        (levels - baseline) / spread,
        hold,
        np.inf if wanders(live) else memory(live),
        rounding,
        line,
    )


def _beyond_habit(lengths: NDArray, least: int) -> int:
    """The length from which such a stretch is a fault, and not the signal's way."""
    rank = min(max(lengths.sum() // Surveying.habit_every, 5), len(lengths))
    habit = np.partition(lengths, -rank)[-rank] if len(lengths) > 2 * rank else 1
    return max(least, Surveying.habits * int(habit))


def _rounding(x: NDArray) -> float:
    """A rounded line's second differences are one count at most, or float32's own rounding."""
    steps, bends = np.diff(np.unique(x)), np.abs(np.diff(x, 2))
    size = 4 * np.abs(x).max()
    count = max(1.5 * steps.min(), np.finfo(np.float32).eps * size)
    if len(bends) == 0:
        return 0
    return max(min(count, Surveying.straightness * bends.mean()), np.finfo(np.float64).eps * size)


def held_lengths(x: NDArray) -> NDArray:
    """Of each run of one value."""
    return np.diff(np.flatnonzero(x[1:] != x[:-1]), prepend=-1, append=len(x) - 1)


def straight_lengths(x: NDArray, rounding: float) -> NDArray:
    """Of each run that goes on as it began."""
    with np.errstate(all="ignore"):
        is_bent = ~(np.abs(np.diff(x.astype(np.float64), 2)) <= rounding)
    return np.diff(np.flatnonzero(is_bent) + 1, prepend=-1, append=len(x) - 1)
