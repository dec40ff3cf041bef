"""SpikeInterface's recordings, as fdem's."""

import threading
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .probes import MICROMETRES
from .recording import Origin, Recording
from .segments import BinarySegment, Segment

_reading = threading.Lock()  # some readers seek in one open file


@dataclass(frozen=True, eq=False)
class ForeignSegment:
    recording: Any
    index: int
    shape: tuple[int, int]
    dtype: np.dtype

    def read(self, start: int, stop: int) -> NDArray:
        with _reading:
            traces = self.recording.get_traces(self.index, start_frame=start, end_frame=stop)
            return np.array(traces)


def is_spikeinterface(source: Any) -> bool:
    return hasattr(source, "get_traces") and hasattr(source, "get_num_segments")


def from_spikeinterface(theirs: Any) -> Recording:
    segments = [_segment(theirs, index) for index in range(theirs.get_num_segments())]
    positions, groups = None, theirs.get_channel_groups()
    if theirs.has_channel_location():
        positions = theirs.get_channel_locations(axes="xyz" if theirs.is_probe_3d() else "xy")
        positions = positions * MICROMETRES[theirs.get_probes()[0].si_units]
    groups = None if groups is None else np.unique(groups, return_inverse=True)[1]
    gains, names = theirs.get_channel_gains(), theirs.get_property("channel_name")
    origin = Origin(
        format="spikeinterface",
        start_times_s=tuple(float(theirs.get_start_time(i)) for i in range(len(segments))),
        channel_names=tuple(
            str(name).partition("\0")[0]
            for name in (theirs.channel_ids if names is None else names)
        ),
    )
    if getattr(theirs, "electrical_series_path", None) and Path(theirs.file_path or "").is_file():
        path = Path(theirs.file_path).absolute()
        with require("h5py", "ephys").File(path, "r") as file:
            zero = datetime.fromisoformat(file["timestamps_reference_time"].asstr()[()])
        origin = origin._replace(clock_zero=zero, nwb=(str(path), theirs.electrical_series_path))
    microvolts = None if gains is None else np.asarray(gains, float)
    rate = float(theirs.get_sampling_frequency())
    return Recording(segments, rate, positions, groups, microvolts, origin)


def _segment(theirs: Any, index: int) -> Segment:
    """Flat files are read directly, which needs no lock, and lets phy read them too."""
    shape = int(theirs.get_num_samples(index)), theirs.get_num_channels()
    dtype = np.dtype(theirs.get_dtype())
    if (
        theirs.is_binary_compatible()
        and (flat := theirs.get_binary_description())["time_axis"] == 0
    ):
        path = Path(flat["file_paths"][index]).absolute()
        return BinarySegment(path, shape, dtype, flat["file_offset"])
    return ForeignSegment(theirs, index, shape, dtype)
