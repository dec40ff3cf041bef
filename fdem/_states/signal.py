"""The channels that are used, as scaled rows of float32, with faults marked and interpolated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from .._io.recording import Recording
from .._kernels import spectra_kernels
from .._kernels.arrays import FLOAT32, aligned_empty, readable
from .flatness import hold_lengths, in_long_runs, line_lengths
from .parameters import Glitches
from .survey import Survey

_MAX_VALUE = 1e12  # times a channel's spread; beyond it, float32 cannot hold the sums of squares
_MAX_FLOAT32_DECADES = 30  # of a scale that can be applied in float32


@dataclass(frozen=True, eq=False)
class Cleaner:
    """Scales samples as a survey says, and finds the flat, filled-in, wild and missing ones."""

    survey: Survey

    @cached_property
    def context(self) -> int:
        """The samples that must be seen on each side of a stretch to know all of its faults."""
        lengths = np.append(self.survey.min_holds, self.survey.min_lines)
        return int(lengths[np.isfinite(lengths)].max(initial=0))

    @cached_property
    def _max_plain_value(self) -> float:
        """The scaled size below which a value is neither a glitch nor too large, in any channel."""
        return float(self.survey.glitch_limits.min(initial=_MAX_VALUE))

    def clean(self, samples: NDArray, start: int, stop: int) -> tuple[NDArray, NDArray | None]:
        """Return a stretch of samples (n, all channels) as rows (used channels, stop - start).

        Beyond the ends of `samples`, the rows are mirrored. The second result has the same shape,
        and says which values are faulty and were interpolated. It is None if none can be.
        """
        if len(self.survey.channels) < samples.shape[1]:
            samples = samples.take(self.survey.channels, axis=1)
        may_hold = self._channels_that_may_hold(samples)
        may_be_straight = self._channels_that_may_be_straight(samples)
        is_within = start >= 0 and stop <= len(samples)
        if is_within and not len(may_hold) and not len(may_be_straight):
            rows = self._scaled(samples[start:stop])
            peak = max(rows.max(initial=0), -rows.min(initial=0))  # NaN if any value is
            if peak < self._max_plain_value:
                return rows, None
            if peak < _MAX_VALUE and not len(self.channels_with_wild_values(rows)):
                return rows, None

        rows = self._scaled(samples)
        is_faulty = ~(np.abs(rows) < _MAX_VALUE)
        for channel in may_hold:
            lengths = hold_lengths(samples[:, channel])
            is_faulty[channel] |= in_long_runs(lengths, self.survey.min_holds[channel])
        for channel in may_be_straight:
            lengths = line_lengths(samples[:, channel], self.survey.roundings[channel])
            is_faulty[channel] |= in_long_runs(lengths, self.survey.min_lines[channel])
        may_glitch = self.channels_with_wild_values(rows)
        for channel in may_glitch:
            is_faulty[channel] |= _is_glitch(rows[channel], self.survey.glitch_limits[channel])
        interpolate_faults(rows, is_faulty)
        period = max(2 * (len(samples) - 1), 1)
        mirrored = np.abs((np.arange(start, stop) + period // 2) % period - period // 2)
        faults = is_faulty.take(mirrored, axis=1) if is_faulty.any() or len(may_glitch) else None
        return rows.take(mirrored, axis=1), faults

    def _scaled(self, samples: NDArray) -> NDArray:
        """Return samples (n, channels) as rows of float32, about 0 and with a spread of 1."""
        baselines = self.survey.baselines
        scales = self.survey.scales
        fits_float32 = samples.dtype == FLOAT32 and self._scales_fit_float32
        with np.errstate(all="ignore"):
            if samples.dtype.itemsize > 2 and not fits_float32:  # scale before rounding
                samples = (samples - baselines) * scales
                baselines = np.zeros(len(scales))
                scales = np.ones(len(scales))
            samples = readable(samples, FLOAT32)
        rows = aligned_empty(samples.shape[::-1], FLOAT32)
        kernels = spectra_kernels(FLOAT32)
        kernels.to_rows(samples, baselines.astype(FLOAT32), scales.astype(FLOAT32), rows)
        return rows

    @cached_property
    def _scales_fit_float32(self) -> bool:
        """Whether every channel can be scaled in float32 without overflow or underflow."""
        return bool(np.abs(np.log10(np.abs(self.survey.scales))).max() < _MAX_FLOAT32_DECADES)

    def channels_with_wild_values(self, rows: NDArray) -> NDArray:
        """Return the channels whose scaled rows pass their limit for a glitch."""
        limits = self.survey.glitch_limits
        watched = np.flatnonzero(limits < np.inf)
        if not len(watched):
            return watched
        return watched[(np.abs(rows[watched]) > limits[watched, None]).any(axis=1)]

    def _channels_that_may_hold(self, samples: NDArray) -> NDArray:
        """Screen for holds on a coarse grid, of which any faulty hold spans four points."""
        can_fail = np.isfinite(self.survey.min_holds)
        if not can_fail.any():
            return np.empty(0, int)
        coarse = samples[:: int(self.survey.min_holds.min()) // 4]
        repeats = coarse[1:] == coarse[:-1]
        repeats = repeats[2:] & repeats[1:-1] & repeats[:-2]
        return np.flatnonzero(repeats.any(axis=0) & can_fail) if repeats.any() else np.empty(0, int)

    def _channels_that_may_be_straight(self, samples: NDArray) -> NDArray:
        """Screen for lines on a coarse grid, of which any faulty line spans six points."""
        can_fail = np.isfinite(self.survey.min_lines)
        if not can_fail.any():
            return np.empty(0, int)
        with np.errstate(all="ignore"):
            coarse = samples[:: int(self.survey.min_lines.min()) // 6].astype(np.float64)
            is_straight = np.abs(np.diff(coarse, 2, axis=0)) <= self.survey.roundings
        is_straight = is_straight[2:] & is_straight[:-2]
        return np.flatnonzero((is_straight[1:] & is_straight[:-1]).any(axis=0) & can_fail)


@dataclass(frozen=True, eq=False)
class Signal:
    """A recording that is read through a `Cleaner`."""

    recording: Recording
    cleaner: Cleaner

    @property
    def survey(self) -> Survey:
        """The scales of the channels that are used, and their limits for faults."""
        return self.cleaner.survey

    def read(self, segment: int, start: int, stop: int) -> tuple[NDArray, NDArray | None]:
        """Return a stretch of one segment and its faults, as `Cleaner.clean` does."""
        source = self.recording._segments[segment]
        low = max(start - self.cleaner.context, 0)
        high = min(stop + self.cleaner.context, source.shape[0])
        return self.cleaner.clean(source.read(low, high), start - low, stop - low)


def _is_glitch(row: NDArray, limit: float) -> NDArray:
    """Return whether each value passes the limit while nearly all values around it are quiet."""
    is_loud = np.abs(row) > Glitches.loud_fraction * limit
    n_loud = convolve1d(is_loud.astype(int), np.ones(2 * Glitches.reach + 1, int), mode="constant")
    return (np.abs(row) > limit) & (n_loud <= Glitches.max_length)


def interpolate_faults(rows: NDArray, is_faulty: NDArray) -> None:
    """Replace the faulty values of each row, in place, by lines between their good neighbours."""
    for row in np.flatnonzero(is_faulty.any(axis=1)):
        bad = np.flatnonzero(is_faulty[row])
        good = np.flatnonzero(~is_faulty[row])
        rows[row, bad] = np.interp(bad, good, rows[row, good]) if len(good) else 0
