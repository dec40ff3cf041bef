"""A first look: which channels are live, their levels, and what is flat for them."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .parameters import Describing, Surveying


class Survey(NamedTuple):
    """Each has a row for each live channel."""

    channels: NDArray  # of the recording
    baselines: NDArray
    scales: NDArray  # which bring each to a spread of 1
    levels: NDArray  # (channels, n_levels - 1): the edges of its histogram, once scaled
    holds: NDArray  # the samples for which one value is a fault
    memories: NDArray  # and in which it forgets its level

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
        return cls(np.array(live), *map(np.array, zip(*(found[c][1] for c in live), strict=True)))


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
    rank = min(max(len(x) // Surveying.habit_every, 5), len(lengths))
    habit = np.partition(lengths, -rank)[-rank] if len(lengths) > 2 * rank else 1
    hold = max(Surveying.least_hold, Surveying.habits * int(habit))
    live = x[np.repeat(lengths < hold, lengths) & np.isfinite(x)]
    values = np.sort(live)
    if len(values) == 0 or values[0] == values[-1]:
        return 0, ()
    levels = values[np.arange(1, Describing.n_levels) * len(values) // Describing.n_levels]
    baseline, spread = values[len(values) // 2], levels[-1] - levels[0] or values[-1] - values[0]
    return len(values) / len(x), (
        baseline,
        1 / spread,
        (levels - baseline) / spread,
        hold,
        _memory(live),
    )


def _memory(x: NDArray) -> float:
    """The lag beyond which x hardly moves further. Quantiles pass over the steps between states."""
    lags = 1 << np.arange((len(x) // 4).bit_length())
    some = np.arange(0, len(x) - lags.max(initial=0), 1 + len(x) // Surveying.n_moves)
    moves = np.sort(np.abs(x[some + lags[:, None]] - x[some]))[:, len(some) * 3 // 4]
    has_settled = moves[:-2] >= Surveying.settled * moves[2:]
    return float(lags[has_settled.argmax()]) if has_settled.any() else np.inf


def held_lengths(x: NDArray) -> NDArray:
    """Of each run of one value."""
    return np.diff(np.flatnonzero(x[1:] != x[:-1]), prepend=-1, append=len(x) - 1)
