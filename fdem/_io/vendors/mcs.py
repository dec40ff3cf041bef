"""Multi Channel Systems' HDF5. SpikeInterface refuses a stream that starts after time 0."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._extras import require
from ..recording import Origin, Recording
from ..segments import stretch
from .clocks import unbroken, warn_of_jumps
from .streams import Stream, zero_of

_STREAMS = "Data/Recording_0/AnalogStream"


@dataclass(frozen=True)
class McsSegment:
    path: Path
    dataset: str  # of shape (channels, samples)
    shape: tuple[int, int]
    dtype: np.dtype

    def read(self, start: int, stop: int) -> NDArray:
        with _opened(self.path) as file:
            return np.ascontiguousarray(file[self.dataset][:, start:stop].T)


def describes(path: Path) -> bool:
    if not require("h5py", "ephys").is_hdf5(path):
        return False
    with _opened(path) as file:
        return "McsHdf5ProtocolType" in file.attrs


def streams(path: Path, asked: str | None) -> list[Stream]:
    """Unless another is asked for, the raw electrodes are read, and not a filter's output."""
    with _opened(path) as file:
        found = {name: _texts(stream.attrs) for name, stream in file[_STREAMS].items()}
    numbered = f"Stream_{asked}"
    return [
        Stream(f"{name} {own.get('Label', '')}".strip(), partial(_open, path, name), _is_raw(own))
        for name, own in found.items()
        if name == numbered or numbered not in found
    ]


def _opened(path: Path) -> Any:
    return require("h5py", "ephys").File(path, "r")


def _texts(attributes: Any) -> dict[str, str]:
    """MCS pads them with spaces."""
    return {
        name: " ".join((value.decode("latin-1") if isinstance(value, bytes) else value).split())
        for name, value in attributes.items()
        if isinstance(value, bytes | str)
    }


def _is_raw(stream: dict[str, str]) -> bool:
    """A stream that was derived from no other has a source of zeros."""
    is_derived = stream.get("SourceStreamGUID", "").strip("0-")
    return stream.get("DataSubType", "Electrode") == "Electrode" and not is_derived


def _open(path: Path, name: str) -> Recording:
    """Each row of the stamps has a run's start in microseconds, and its first and last sample."""
    with _opened(path) as file:
        stream = file[_STREAMS][name]
        data, channels = stream["ChannelData"], np.sort(stream["InfoChannel"][:], order="RowIndex")
        whole = McsSegment(path.absolute(), data.name, data.shape[::-1], data.dtype)
        times, firsts, lasts = stream["ChannelDataTimeStamps"][:].T.tolist()
        ticks = int(file["Data"].attrs.get("DateInTicks", 0))  # of 100 ns, since the year 1
    if lasts[-1] + 1 != whole.shape[0]:
        raise ValueError(f"it times {lasts[-1] + 1} samples, and holds {whole.shape[0]}")
    period = int(channels["Tick"][0])
    runs = unbroken(np.array(times), 1 + np.subtract(lasts, firsts), period)
    segments = [stretch(whole, firsts[a], lasts[b - 1] + 1) for a, b in runs]
    origin = Origin(
        start_times_s=tuple(times[a] / 1e6 for a, _ in runs),
        clock_zero=zero_of("0001-01-01", -ticks / 1e7) if ticks else None,
        channel_names=tuple(f"Ch{number}" for number in channels["ChannelID"]),
    )
    warn_of_jumps(path, segments, origin.start_times_s, 1e6 / period)
    volts = channels["ConversionFactor"] * 10.0 ** channels["Exponent"]
    microvolts = np.where(channels["Unit"] == b"V", 1e6 * volts, np.nan)
    return Recording(segments, 1e6 / period, None, None, microvolts, origin)
