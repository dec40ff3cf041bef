"""What detection and sorting return."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .. import _archive
from .._archive import Saved
from .._checks import one_of

_FACTS = ("sampling_rate", "n_samples", "excluded_channels", "notes", "parameters")
_ARRAYS = ("times", "channels", "amplitudes", "segment_starts", "blanked")
_SORTING_ARRAYS = ("labels", "templates", "units")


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
    parameters : dict
        The options that made the result, and the `fdem_version`.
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
    parameters: dict[str, Any]

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the result into a folder, for `fdem.load`.

        Parameters
        ----------
        folder : path
        overwrite : bool, default=False
            Whether to replace a result that is saved there.
        """
        _archive.save(folder, self._to_saved(), overwrite)

    def _to_saved(self) -> Saved:
        facts = {name: getattr(self, name) for name in _FACTS}
        return Saved("Spikes", facts, {name: getattr(self, name) for name in _ARRAYS})

    @classmethod
    def _from_saved(cls, saved: Saved) -> Self:
        fields = {name: saved.facts[name] for name in _FACTS}
        fields["notes"] = tuple(fields["notes"])
        fields["excluded_channels"] = {
            int(c): why for c, why in fields["excluded_channels"].items()
        }
        fields |= {name: saved.arrays[name] for name in _ARRAYS}
        if saved.kind == "Sorting":
            fields |= {name: saved.arrays[name] for name in _SORTING_ARRAYS}
            fields["_learned"] = saved.under("sorter/")
        return cls(**fields)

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
    _learned: dict[str, NDArray]

    def apply(
        self,
        source: Any,
        sampling_rate: float | None = None,
        *,
        n_threads: int | None = None,
        executor: Any = None,
    ) -> "Sorting":
        """Find these units in another recording, without refitting.

        Parameters
        ----------
        source : array_like of shape (n_samples, n_channels), path or recording
            From the same channels, at the same rate and gain.
        sampling_rate : float, optional
            In Hz. By default, that of this sorting.
        n_threads, executor
            As in `sort_spikes`.

        Returns
        -------
        Sorting
            With the same unit numbers and templates.
        """
        from .reuse import rerun

        return rerun(self, source, sampling_rate, n_threads, executor)

    def to_spikeinterface(self) -> Any:
        """Convert to a SpikeInterface sorting, without the events labelled -1.

        Returns
        -------
        spikeinterface.core.NumpySorting
            With a segment for each of the recording's, and the figures of `units` as properties.
        """
        from .._integrations.spikeinterface import to_spikeinterface

        return to_spikeinterface(self)

    def export(self, path: str | os.PathLike, to: str, *, overwrite: bool = False) -> None:
        """Write the units for another program, without the events labelled -1.

        Parameters
        ----------
        path : path
            A new folder for phy, or a file for NWB.
        to : {"phy", "nwb"}
        overwrite : bool, default=False
            Whether to replace an earlier export. One that phy has opened is never replaced.
        """
        from .._integrations.exports import export_nwb, export_phy

        writers = {"phy": export_phy, "nwb": export_nwb}
        writers[one_of("to", to, writers)](self, Path(path), overwrite)

    def _to_saved(self) -> Saved:
        _, facts, arrays = super()._to_saved()
        own = {name: getattr(self, name) for name in _SORTING_ARRAYS}
        sorter = {f"sorter/{name}": array for name, array in self._learned.items()}
        return Saved("Sorting", facts, {**arrays, **own, **sorter})

    def __repr__(self) -> str:
        seconds = self.n_samples / self.sampling_rate
        return f"<Sorting: {len(self.templates)} units, {len(self)} spikes in {seconds:.1f} s>"
