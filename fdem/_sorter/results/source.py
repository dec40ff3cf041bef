"""What a result remembers of its recording, for the exports and the report."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._io.recording import Recording


@dataclass(frozen=True)
class Source:
    """Its fields are plain, and are saved. Results from before format 3 have the defaults."""

    format: str | None = None
    stream: str | None = None
    opened_with: dict[str, Any] | None = None  # the arguments of `open_recording`
    start_times_s: list[float] = field(default_factory=list)  # of the segments
    clock_zero: str | None = None  # when those count from, in ISO 8601
    microvolts: list[float | None] | None = None
    groups: list[int] | None = None
    part: dict[str, Any] | None = None  # of a selection: the fields of its `Part`
    clock_s: list[float] = field(default_factory=list)  # and its `Origin.clock_s`
    has_lines: bool = False

    @classmethod
    def of(cls, recording: Recording, groups: NDArray | None) -> Self:
        origin, gains = recording._origin, recording.microvolts
        source = cls(
            origin.format,
            origin.stream,
            origin.opened_with,
            list(origin.start_times_s),
            None if origin.clock_zero is None else origin.clock_zero.isoformat(),
            None if gains is None else [g if np.isfinite(g) else None for g in gains.tolist()],
            None if groups is None else groups.tolist(),
            None if origin.part is None else origin.part._asdict(),
            list(origin.clock_s),
            bool(origin.lines),
        )
        vars(source)["_recording"] = recording
        return source

    @property
    def recording(self) -> Recording | None:
        """Until the result is saved or pickled. An array could not be found again otherwise."""
        return vars(self).get("_recording")

    @property
    def first_sample(self) -> int:
        """In the recording that was opened."""
        return self.part["start"] if self.part else 0

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self)

    def scales(self, n_channels: int) -> tuple[NDArray, str]:
        """What turns each channel's values into microvolts, and that unit; else 1, and none."""
        if not any(self.microvolts or ()):
            return np.ones(n_channels), ""
        return np.abs(np.array(self.microvolts, float)), " µV"
