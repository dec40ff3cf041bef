"""What a result remembers of its recording, for the exports and the report."""

import os
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import product
from pathlib import Path, PureWindowsPath
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._io.clock import Clock
from ..._io.recording import Recording
from ..._io.segments import raw_files
from ..._storage.saved import Saved

# A recording is known by a few stretches, since reading all of it would take as long as a sort.
# They are spread over it, as any one of them may lie in a gap that was filled with zeros.
_N_CHECKED_STRETCHES = 8
_CHECKED_SAMPLES = 256


@dataclass(frozen=True)
class SourceRecord:
    """The description of a result's recording. Its fields are plain values, and are saved."""

    clock: dict[str, Any]  # as `Clock.to_json` gives it
    needs_timestamps: bool = False  # whether that lacks those of an NWB file
    format: str | None = None
    stream: str | None = None
    opened_with: dict[str, Any] | None = None  # the arguments of `open_recording`
    microvolts: list[float | None] | None = None
    groups: list[int] | None = None
    part: dict[str, Any] | None = None  # of a selection: the fields of its `Part`
    has_lines: bool = False
    dtype: str | None = None  # of the samples in the checksums
    checksums: list[list[int]] = field(default_factory=list)  # each is [start, stop, CRC-32]
    header_positions: list[list[float | None]] | None = None  # even if the user gave others
    is_in_former_order: bool = False  # see `Origin.former_order`

    @classmethod
    def of(cls, recording: Recording, groups: NDArray | None) -> Self:
        """Describe a recording whose channels were sorted in these groups."""
        origin = recording._origin
        source = cls(
            clock=recording._clock.to_json(),
            format=origin.format,
            stream=origin.stream,
            opened_with=origin.opened_with or _arguments_for_raw_files(recording),
            microvolts=json_numbers(recording.microvolts),
            groups=None if groups is None else groups.tolist(),
            part=None if origin.part is None else origin.part._asdict(),
            has_lines=bool(origin.lines),
            dtype=recording.dtype.str,
            checksums=_checksums_of(recording),
            header_positions=json_numbers(recording.channel_positions),
            is_in_former_order=origin.is_in_former_order,
        )
        # Files are opened again when needed. Some readers keep theirs open, and then Windows
        # would not let the user move or delete them.
        if origin.opened_with is None:
            vars(source)["_recording"] = recording
        return source

    @classmethod
    def from_saved(cls, saved: Saved) -> Self:
        """Restore the source of a result that has just been loaded."""
        source = cls(**saved.facts["source"])
        Clock.from_json(source.clock)  # so that damage is reported when the result is loaded
        vars(source)["_folder"] = saved.facts["folder"]
        return source

    def has_samples_of(self, recording: Recording) -> bool:
        """Return whether a recording of the same shape matches every saved checksum."""
        return all(
            _checksum(recording, start, stop, self.dtype or recording.dtype) == checksum
            for start, stop, checksum in self.checksums
        )

    def other_places(self) -> Iterator[list[Path]]:
        """Yield where its files may be, if they moved along with the saved result.

        Such files are under the same last folders, beside the result or above it. That also holds
        where another system has mounted both. Without a checksum, no other place is trusted.
        """
        if not (self.opened_with and self.checksums and "_folder" in vars(self)):
            return
        folder = vars(self)["_folder"]
        names = [PureWindowsPath(path).parts[1:] for path in self.opened_with["path"]]  # \ or /
        # Only leading folders that all the files have in common can be dropped.
        depths = range(min(map(len, names)))
        common_depths = [depth for depth in depths if len({parts[:depth] for parts in names}) == 1]
        for ancestor, depth in product((folder, *folder.parents), common_depths):
            paths = [ancestor.joinpath(*parts[depth:]) for parts in names]
            if all(map(os.path.exists, paths)):
                yield paths

    @property
    def recording(self) -> Recording | None:
        """A recording that fdem did not open from files, until the result is saved or pickled."""
        return vars(self).get("_recording")

    @property
    def first_sample(self) -> int:
        """The index of the result's first sample in the recording that was opened."""
        return self.part["start"] if self.part else 0

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self)

    def scales(self, n_channels: int) -> tuple[NDArray, str]:
        """Return each channel's factor to microvolts and that unit; or ones and no unit."""
        if not any(self.microvolts or ()):
            return np.ones(n_channels), ""
        return np.abs(np.array(self.microvolts, float)), " µV"


def _arguments_for_raw_files(recording: Recording) -> dict[str, Any] | None:
    """Return how to open a recording that is whole headerless files, such as a memory map."""
    files = raw_files(recording._segments)
    if files is None or "columns" in files:
        return None
    return {
        "path": files["paths"],
        "sampling_rate": recording.sampling_rate,
        "n_channels": recording.n_channels,
        "dtype": files["dtype"],
    }


def _checksums_of(recording: Recording) -> list[list[int]]:
    """Return [start, stop, CRC-32] for each of some stretches from first sample to last."""
    length = min(_CHECKED_SAMPLES, recording.n_samples)
    starts = np.linspace(0, recording.n_samples - length, _N_CHECKED_STRETCHES).astype(np.int64)
    return [
        [start, start + length, _checksum(recording, start, start + length, recording.dtype)]
        for start in np.unique(starts).tolist()
    ]


def _checksum(recording: Recording, start: int, stop: int, dtype: DTypeLike) -> int:
    """Return the CRC-32 of some samples as `dtype`, so that a copy in a wider type matches."""
    with np.errstate(invalid="ignore", over="ignore"):  # such values simply do not match
        return zlib.crc32(recording.read(start, stop).astype(dtype).tobytes())


def json_numbers(values: NDArray | None) -> list | None:
    """Return an array as nested lists, with None for NaN, which JSON lacks."""
    if values is None:
        return None
    numbers = np.asarray(values, float)
    return np.where(np.isfinite(numbers), numbers.astype(object), np.array(None)).tolist()
