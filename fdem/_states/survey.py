"""A first look at a recording: which channels carry a signal, their sizes, and what is a fault."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .flatness import (
    hold_lengths,
    in_long_runs,
    line_lengths,
    line_rounding,
    min_fault_length,
    resting_channels,
)
from .labels import Labels
from .levels import level_memory, level_memory_under_cycle
from .parameters import ChannelLevels, Describing, Faults, Glitches, Resting, Scales, Surveying


class Survey(NamedTuple):
    """What is known of the channels that are used. Each array has a row for each of them."""

    channels: NDArray  # their indices in the recording
    baselines: NDArray  # their medians
    scales: NDArray  # the factors that bring each to a spread of 1
    level_edges: NDArray  # (channels, bins - 1): of the histogram of the scaled values
    memories: NDArray  # the samples in which each forgets its level; inf if it never does
    power_floors: NDArray  # the least power that counts, once scaled
    min_holds: NDArray  # the samples from which one value is a fault; inf for a resting sensor
    min_lines: NDArray  # the samples from which a straight line is filler; inf if it never is
    roundings: NDArray  # what a straight line's second differences stay within
    glitch_limits: NDArray  # the scaled size from which a lone value is a glitch; inf if none is
    uses_correlations: NDArray  # a single boolean: whether those between channels are features

    @classmethod
    def of(cls, recording: Recording, labels: Labels | None = None) -> Self:
        """Survey a recording from excerpts. Labels help to tell a resting sensor from a fault."""
        samples, rows = _excerpts(recording)
        candidates = [c for c in range(len(rows)) if c not in recording._origin.unused]
        is_whole = len(samples) == recording.n_samples
        usable: dict[int, _ChannelSurvey] = {}
        if candidates:
            rests = resting_channels(rows[candidates], labels and labels.at(samples))
            for index, is_resting in zip(candidates, rests, strict=True):
                x = rows[index]
                channel = _survey_resting(x) if is_resting else _survey_one(x, is_whole)
                if channel is not None:
                    usable[index] = channel
        if not usable:
            raise ValueError(
                "the recording never changes, or is all NaN; check that it is the right file, and "
                "its dtype"
            )
        # A channel that is mostly faulty where others are not is broken, or marks events.
        best_fraction = max(channel.good_fraction for channel in usable.values())
        usable = {
            index: channel
            for index, channel in usable.items()
            if channel.good_fraction > best_fraction / 2
        }

        def column(field: str) -> NDArray:
            return np.array([getattr(channel, field) for channel in usable.values()], float)

        channels = np.array(list(usable))
        is_resting = np.isinf(column("min_hold"))
        return cls(
            channels=channels,
            baselines=column("baseline"),
            scales=column("scale"),
            level_edges=column("level_edges"),
            memories=_allow_for_cycles(column("memory"), recording, channels, is_resting),
            power_floors=column("power_floor"),
            min_holds=column("min_hold"),
            min_lines=column("min_line"),
            roundings=column("rounding"),
            glitch_limits=column("glitch_limit"),
            uses_correlations=np.array(len(usable) > 1),
        )

    def counts_level(self, frame: int) -> NDArray:
        """Return, for each channel, whether its level is steady in frames of this many samples."""
        return ChannelLevels.memories_per_frame * self.memories <= frame

    def with_gain(self, gains: NDArray | float, offsets: NDArray | float) -> "Survey":
        """Return the survey of the same signal after it is multiplied and then shifted."""
        return self._replace(
            baselines=self.baselines * gains + offsets,
            scales=self.scales / gains,
            roundings=self.roundings * np.abs(gains),
        )


class _ChannelSurvey(NamedTuple):
    """One channel's row of a `Survey`, and the fraction of its samples that are not faulty."""

    good_fraction: float
    baseline: float
    scale: float
    level_edges: NDArray
    memory: float
    power_floor: float
    min_hold: float
    min_line: float
    rounding: float
    glitch_limit: float


def channel_medians(recording: Recording) -> NDArray:
    """Return each channel's median in excerpts of a recording, or NaN if it has no values."""
    medians = np.ma.median(np.ma.masked_invalid(_excerpts(recording)[1]), axis=1)
    return np.ma.filled(medians, np.nan)


def _excerpts(recording: Recording) -> tuple[NDArray, NDArray]:
    """Return the indices of samples from all over the recording, and their values (channels, n)."""
    size = min(Surveying.max_values // recording.n_channels, Surveying.max_samples)
    if recording.n_samples <= size:
        starts = np.zeros(1, int)
        length = recording.n_samples
    else:
        length = max(size // Surveying.n_excerpts, 4 * Faults.min_hold)
        starts = np.linspace(0, recording.n_samples - length, max(size // length, 1)).astype(int)
    values = np.vstack([recording.read(start, start + length) for start in starts])
    samples = (starts[:, None] + np.arange(length)).ravel()
    return samples, np.ascontiguousarray(values.T, np.float64)


def _survey_one(x: NDArray, is_whole: bool) -> _ChannelSurvey | None:
    """Survey a channel on its samples that are not faulty. Return None if it has no signal.

    Unless x `is_whole`, it holds only excerpts, and there may be glitches between those.
    """
    holds = hold_lengths(x)
    min_hold = min_fault_length(holds, Faults.min_hold)
    good = x[~in_long_runs(holds, min_hold) & np.isfinite(x)]
    if len(good) == 0 or good.min() == good.max():
        return None
    rounding = line_rounding(good)
    lines = line_lengths(good, rounding)
    min_line = min_fault_length(lines, Faults.min_line)
    good = good[~in_long_runs(lines, min_line)]
    is_all_lines = len(good) < min_line <= lines.max()  # as a column of times is
    if is_all_lines or good.min() == good.max():
        return None
    is_wild = _is_wild(good)
    # Wild values that come often, or last, belong to the signal.
    may_have_glitches = (is_wild.any() or not is_whole) and is_wild.sum() <= Glitches.max_count
    glitch_limit = _wild_deviation(good) if may_have_glitches else np.inf
    if may_have_glitches:
        good = good[~is_wild]
    baseline, scale, level_edges = _distribution(good)
    return _ChannelSurvey(
        len(good) / len(x),
        baseline,
        scale,
        level_edges,
        memory=level_memory(good),
        power_floor=Describing.power_floor,
        min_hold=min_hold,
        min_line=min_line,
        rounding=rounding,
        glitch_limit=glitch_limit * scale,
    )


def _wild_deviation(x: NDArray) -> float:
    """Return the distance from x's median beyond which a value is wild; inf if x hardly varies."""
    typical = np.quantile(np.abs(x - np.median(x)), Glitches.quantile)
    return float(Glitches.fault_ratio * typical) or np.inf


def _is_wild(x: NDArray) -> NDArray:
    """Return whether each of some finite values lies far beyond nearly all of the others."""
    return np.abs(x - np.median(x)) > _wild_deviation(x)


def _survey_resting(x: NDArray) -> _ChannelSurvey:
    """Survey a sensor that rests. Nothing flat is a fault of it, and its level always counts."""
    good = x[np.isfinite(x)]
    return _ChannelSurvey(
        len(good) / len(x),
        *_distribution(good),
        memory=1,
        power_floor=Resting.power_floor,
        min_hold=np.inf,
        min_line=np.inf,
        rounding=0,
        glitch_limit=np.inf,
    )


def _distribution(x: NDArray) -> tuple[float, float, NDArray]:
    """Return x's median, the factor that brings its spread to 1, and its scaled histogram edges."""
    values = np.sort(x)
    edges = values[np.arange(1, ChannelLevels.n_bins) * len(values) // ChannelLevels.n_bins]
    median = values[len(values) // 2]
    spread = edges[-1] - edges[0] or values[-1] - values[0]
    return median, 1 / spread, (edges - median) / spread


def _allow_for_cycles(
    memories: NDArray, recording: Recording, channels: NDArray, is_resting: NDArray
) -> NDArray:
    """Return the channels' memories, allowing for a regular cycle in each.

    A cycle may be longer than an excerpt, so this reads the whole recording. A large one is
    described in frames too short to hold such a cycle, and is left alone.
    """
    if recording.n_samples * len(channels) > Scales.max_reread_values:
        return memories
    rows = recording.select(channels=channels.tolist()).read().T.astype(np.float64)
    memories = memories.copy()
    for index in np.flatnonzero(~is_resting):
        x = rows[index]
        is_good = np.isfinite(x)
        is_good[is_good] = ~_is_wild(x[is_good])
        if not is_good.all():
            x = np.interp(np.arange(len(x)), np.flatnonzero(is_good), x[is_good])
        memories[index] = level_memory_under_cycle(x, memories[index])
    return memories
