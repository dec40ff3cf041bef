"""A sorting as an NWB units table."""

import datetime
import uuid
from pathlib import Path

from .. import __version__
from .._drafts import drafting
from .._extras import require
from .._spikes.events import members
from .._spikes.results import SortedSpikes


def export_nwb(sorting: SortedSpikes, path: Path, overwrite: bool) -> None:
    pynwb, rate = require("pynwb", "nwb"), sorting.sampling_rate
    file = pynwb.NWBFile(
        session_description=f"Units sorted by fdem {__version__}. The start time is not known.",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.datetime.fromtimestamp(0, datetime.UTC),
    )
    file.units = pynwb.misc.Units(
        name="units", description="Units found by fdem", resolution=1 / rate
    )
    columns = {
        "channel": "where the unit is largest, counted from 0",
        "snr": "the template's peak, in sd of the noise",
        "refractory_violations": "the share of intervals under 1.5 ms",
        "verdict": "good, multi-unit or noise",
    }
    for name, description in columns.items() if len(sorting.units) else ():
        file.add_unit_column(name, description)
    for unit, spikes in zip(
        sorting.units, members(sorting.labels, len(sorting.units)), strict=True
    ):
        file.add_unit(
            spike_times=sorting.times[spikes] / rate, **{n: unit[n].item() for n in columns}
        )
    with drafting(path, overwrite) as draft, pynwb.NWBHDF5IO(draft, "w") as io:
        io.write(file)
