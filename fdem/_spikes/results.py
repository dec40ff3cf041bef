"""What detection and sorting return."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Spikes:
    """The spikes of a recording, in time order. See `detect_spikes`.

    Attributes
    ----------
    times : ndarray of shape (n_spikes,)
        The int64 sample of each peak, counted through all segments.
    channels : ndarray of shape (n_spikes,)
        Where each spike is largest.
    amplitudes : ndarray of shape (n_spikes,)
        Signed peaks of the filtered traces, in the recording's units.
    sampling_rate : float
        In Hz.
    n_samples : int
        The length of the recording.
    segment_starts : ndarray of shape (n_segments,)
        The first sample of each file or segment.
    excluded_channels : dict of int to str
        The channels left out, and why.
    blanked : ndarray of shape (n_spans, 2)
        The first sample of each gap or artefact, on any channel, and the sample after its last.
    notes : tuple of str
        What was left out, and why the result is empty or small if it is. Each is also a warning.
    """

    times: NDArray
    channels: NDArray
    amplitudes: NDArray
    sampling_rate: float
    n_samples: int
    segment_starts: NDArray
    excluded_channels: dict[int, str]
    blanked: NDArray
    notes: tuple[str, ...]

    @property
    def segments(self) -> NDArray:
        """ndarray of shape (n_spikes,): the file or segment that each spike is in."""
        return np.searchsorted(self.segment_starts, self.times, side="right") - 1

    @property
    def segment_times(self) -> NDArray:
        """ndarray of shape (n_spikes,): each spike's sample within its own segment."""
        return self.times - self.segment_starts[self.segments]

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Spikes: {len(self)} in {self.n_samples / self.sampling_rate:.1f} s>"


@dataclass(frozen=True, eq=False, repr=False)
class Sorting(Spikes):
    """Spikes with the unit that fired each. See `sort_spikes`.

    Attributes
    ----------
    labels : ndarray of shape (n_spikes,)
        Units count from 0; noise is -1.
    templates : ndarray of shape (n_units, n_times, n_channels)
        Each unit's mean filtered waveform, in the recording's units, with its peak at index
        ``n_times // 3``.
    units : structured ndarray of shape (n_units,)
        With the fields `channel`, `n_spikes`, `rate_hz`, `snr` (the template's peak in noise sd),
        `refractory_violations` (the share of intervals under 1.5 ms) and `verdict` ("good",
        "multi-unit" or "noise").

    See Also
    --------
    Spikes : The other attributes.
    """

    labels: NDArray
    templates: NDArray
    units: NDArray

    def __repr__(self) -> str:
        seconds = self.n_samples / self.sampling_rate
        return f"<Sorting: {len(self.templates)} units, {len(self)} spikes in {seconds:.1f} s>"
