"""A sorting as an NWB units table."""

import uuid
import warnings
import zlib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import __version__
from ..._atomic import atomic_write, check_replaceable
from ..._extras import require
from ..._io.recording import Recording
from ..._leftovers import mark_of
from ..core.indexing import members
from ..results.spikes import SortedSpikes
from .nwb_source import from_source

_OUTLINE = "fdem_outline"  # an attribute of the file, by which fdem knows it again
_DESCRIPTION = "Units sorted by fdem"
_EMPTY_GROUPS = (
    *("acquisition", "analysis", "general", "intervals", "processing", "scratch"),
    *("stimulus/presentation", "stimulus/templates"),
)
_COLUMNS = {
    "channel": "where the unit is largest, counted from 0",
    "snr": "the template's peak, in sd of the noise",
    "refractory_violations": "the share of intervals under 1.5 ms",
    "verdict": "good, multi-unit, noise or absent",
    "contamination": "the share of spikes from other cells, going by refractory violations",
    "missed": "the share of spikes under the threshold, going by the amplitudes",
    "presence": "the share of the recording in which it fires",
    "x_um": "its place on the probe, in micrometres",
    "y_um": "its place on the probe, in micrometres",
    "amplitude_uv": "the template's peak, in microvolts",
}


def check_nwb(path: Path, overwrite: bool) -> None:
    require("pynwb", "nwb")
    check_replaceable(path, overwrite, _is_export)


def _is_export(path: Path) -> bool:
    """Whether it holds fdem's units, and nothing that was added since. fdem 0.1 kept no outline."""
    with require("h5py", "nwb").File(path, "r") as file:
        if _OUTLINE in file.attrs:
            return bool(file.attrs[_OUTLINE] == _outline(file))
        return (
            file["session_description"].asstr()[()].startswith(_DESCRIPTION)
            and not any(len(file.get(group, ())) for group in _EMPTY_GROUPS)
            and set(file["units"]) <= {"id", "spike_times", "spike_times_index", *_COLUMNS}
        )


def _outline(file: Any) -> int:
    """A checksum of the names and shapes of all that is in an HDF5 file."""
    parts: list[str] = []
    file.visititems(lambda name, part: parts.append(f"{name} {getattr(part, 'shape', '')}"))
    return zlib.crc32("\n".join(parts).encode())


def export_nwb(
    sorting: SortedSpikes, recording: Recording | None, path: Path, overwrite: bool
) -> None:
    pynwb, source = require("pynwb", "nwb"), recording and recording._origin.nwb
    check_nwb(path, overwrite)
    seconds, electrodes = _seconds(sorting), None
    if source:
        file, electrodes, stamps = from_source(*source, sorting.times)
        seconds = seconds if stamps is None else stamps
    else:
        if sorting._source.format == "nwb" and recording is None:
            warnings.warn(
                "the NWB file that was sorted is not at hand, so the export lacks its session and "
                "electrodes; give it as source",
                stacklevel=3,
            )
        file = _bare_file(pynwb, sorting._source.clock_zero)
    file.units = pynwb.misc.Units(
        name="units",
        description=f"{_DESCRIPTION} {__version__}",
        resolution=1 / sorting.sampling_rate,
        electrode_table=file.electrodes,
    )
    names = [name for name in _COLUMNS if name in (sorting.units.dtype.names or ())]
    for name in names if len(sorting.units) else ():
        file.add_unit_column(name, _COLUMNS[name])
    for unit, spikes in zip(
        sorting.units, members(sorting.labels, len(sorting.units)), strict=True
    ):
        row = {name: unit[name].item() for name in names}
        if electrodes is not None:
            index = int(electrodes[unit["channel"]])
            row |= {"electrodes": [index], "electrode_group": file.electrodes["group"][index]}
        file.add_unit(spike_times=seconds[spikes], **row)
    with atomic_write(path, overwrite, _is_export) as draft:
        with pynwb.NWBHDF5IO(draft, "w") as io:
            io.write(file)
        with require("h5py", "nwb").File(draft, "r+") as written:
            written.attrs[_OUTLINE] = _outline(written)
    mark_of(path).unlink(missing_ok=True)


def _bare_file(pynwb: Any, clock_zero: str | None) -> Any:
    """A system that states no time zone is taken to be in this machine's."""
    start = datetime.fromisoformat(clock_zero) if clock_zero else datetime.fromtimestamp(0, UTC)
    return pynwb.NWBFile(
        session_description=f"{_DESCRIPTION} {__version__}."
        + " The start time is not known." * (clock_zero is None),
        identifier=str(uuid.uuid4()),
        session_start_time=start if start.tzinfo else start.astimezone(),
    )


def _seconds(sorting: SortedSpikes) -> NDArray:
    """On the source's clock. A segment that restarts it follows straight on from the last."""
    rate, firsts = sorting.sampling_rate, sorting.segment_starts
    stated = np.array(sorting._source.start_times_s or np.zeros(len(firsts)))
    pauses = np.maximum(np.diff(stated) - np.diff(firsts) / rate, 0)
    return sorting.times / rate + np.append(stated[0], pauses).cumsum()[sorting.segments]
