"""A sorting as an NWB units table."""

import datetime
import uuid
from pathlib import Path

from ... import __version__
from ..._atomic import atomic_write, check_replaceable
from ..._extras import require
from ..detection.peaks import members
from ..results.spikes import SortedSpikes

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
    """Whether it holds fdem's units, and nothing that was added since."""
    with require("h5py", "nwb").File(path, "r") as file:
        return (
            file["session_description"].asstr()[()].startswith(_DESCRIPTION)
            and not any(len(file.get(group, ())) for group in _EMPTY_GROUPS)
            and set(file["units"]) <= {"id", "spike_times", "spike_times_index", *_COLUMNS}
        )


def export_nwb(sorting: SortedSpikes, path: Path, overwrite: bool) -> None:
    pynwb, rate = require("pynwb", "nwb"), sorting.sampling_rate
    file = pynwb.NWBFile(
        session_description=f"{_DESCRIPTION} {__version__}. The start time is not known.",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.datetime.fromtimestamp(0, datetime.UTC),
    )
    file.units = pynwb.misc.Units(
        name="units", description="Units found by fdem", resolution=1 / rate
    )
    names = [name for name in _COLUMNS if name in (sorting.units.dtype.names or ())]
    for name in names if len(sorting.units) else ():
        file.add_unit_column(name, _COLUMNS[name])
    for unit, spikes in zip(
        sorting.units, members(sorting.labels, len(sorting.units)), strict=True
    ):
        file.add_unit(
            spike_times=sorting.times[spikes] / rate, **{n: unit[n].item() for n in names}
        )
    with atomic_write(path, overwrite, _is_export) as draft, pynwb.NWBHDF5IO(draft, "w") as io:
        io.write(file)
