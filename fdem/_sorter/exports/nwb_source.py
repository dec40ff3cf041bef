"""What an NWB export takes from the NWB file that was sorted."""

import uuid
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._extras import require
from ..._threads import spans

_SESSION = (
    *("session_description", "session_start_time", "timestamps_reference_time", "session_id"),
    *("experimenter", "experiment_description", "institution", "lab", "keywords", "protocol"),
    *("related_publications", "notes", "surgery", "pharmacology", "virus", "slices"),
)
_SUBJECT = (
    *("subject_id", "species", "strain", "genotype", "sex", "age", "date_of_birth", "weight"),
    "description",
)
_STAMPS_AT_ONCE = 1 << 22


def from_source(path: str, series_path: str, times: NDArray) -> tuple[Any, NDArray, NDArray | None]:
    """A new file with that session and its electrodes; the electrode of each channel; and the
    seconds of these samples, if the series has a timestamp for each.
    """
    pynwb = require("pynwb", "nwb")
    with require("h5py", "nwb").File(path, "r") as stored, pynwb.NWBHDF5IO(file=stored) as io:
        source, series = io.read(), stored[series_path]
        file = pynwb.NWBFile(identifier=str(uuid.uuid4()), **_fields(source, _SESSION))
        if source.subject is not None:
            file.subject = pynwb.file.Subject(**_fields(source.subject, _SUBJECT))
        _copy_electrodes(source, file)
        stamps = series.get("timestamps")
        is_timed = stamps is not None and len(stamps) > times.max(initial=-1)
        return file, series["electrodes"][:], _at(stamps, times) if is_timed else None


def _fields(owner: Any, names: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(owner, name, None) for name in names}
    return {
        name: list(value[:]) if hasattr(value, "shape") else value
        for name, value in values.items()
        if value is not None
    }


def _copy_electrodes(source: Any, file: Any) -> None:
    """With every column that holds a number or a text for each."""
    table, groups = source.electrodes, {}
    for name, device in source.devices.items():
        file.create_device(name=name, description=device.description)
    for name, group in source.electrode_groups.items():
        device = file.devices[group.device.name]
        groups[name] = file.create_electrode_group(name, group.description, group.location, device)
    columns = {name: list(table[name][:]) for name in table.colnames}
    own = [groups[group.name] for group in columns.pop("group")]
    columns = {name: cells for name, cells in columns.items() if all(map(np.isscalar, cells))}
    for row, number in enumerate(table.id[:]):
        file.add_electrode(
            id=int(number),
            group=own[row],
            location=columns["location"][row],
            enforce_unique_id=False,
        )
    for name, cells in columns.items():
        if name not in file.electrodes.colnames:
            file.add_electrode_column(name, table[name].description, data=cells)


def _at(stamps: Any, times: NDArray) -> NDArray:
    seconds = np.empty(len(times))
    for some in spans(len(stamps), _STAMPS_AT_ONCE):
        own = slice(*np.searchsorted(times, [some.start, some.stop]))
        seconds[own] = stamps[some][times[own] - some.start]
    return seconds
