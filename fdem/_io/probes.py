"""Where the channels are: from a probeinterface file, or a table of positions."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .._tables.cells import is_number, key, numbers
from .._tables.grid import read_grid
from .._tables.options import TableOptions

_MICROMETRES = {"um": 1, "mm": 1e3, "m": 1e6}
_ROLES = {"x": "x", "y": "y", "z": "z", "xcoords": "x", "ycoords": "y", "channel": "channel",
          "ch": "channel", "group": "group", "shank": "group"}  # fmt: skip


def read_probe(path: Path, n_channels: int) -> tuple[NDArray, NDArray | None]:
    """Positions (n_channels, 2 or 3) in micrometres, NaN where a channel has none; and groups."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; check the path of the probe")
    is_probe_file = path.suffix.lower() in (".json", ".prb")
    channels, places, labels = (
        _from_probeinterface(path) if is_probe_file else _from_table(path, n_channels)
    )
    if len(set(channels)) < len(channels) or not all(0 <= c < n_channels for c in channels):
        raise ValueError(
            f"{path} does not fit a recording of {n_channels} channels; it must place each of the "
            f"channels 0 to {n_channels - 1} at most once"
        )
    positions, groups = np.full((n_channels, places.shape[1]), np.nan), np.zeros(n_channels, int)
    positions[channels] = places
    if labels is None:
        return positions, None
    groups[channels] = np.unique(labels, return_inverse=True)[1]
    return positions, groups


def _from_probeinterface(path: Path) -> tuple[NDArray, NDArray, NDArray]:
    library = require("probeinterface", "ephys")
    read = library.read_prb if path.suffix.lower() == ".prb" else library.read_probeinterface
    try:
        probes = read(path).probes
    except Exception as error:  # each reader fails in its own way
        raise ValueError(
            f"{path} is not a probeinterface file ({error!r}); save it again"
        ) from None
    if any(probe.device_channel_indices is None for probe in probes):
        raise ValueError(f"{path} has no wiring; set its device_channel_indices, and save it again")
    channels = np.concatenate([probe.device_channel_indices for probe in probes])
    places = np.vstack([p.contact_positions * _MICROMETRES[p.si_units] for p in probes])
    labels = np.repeat(np.arange(len(probes)), [probe.get_contact_count() for probe in probes])
    return channels[channels >= 0], places[channels >= 0], labels[channels >= 0]


def _from_table(path: Path, n_channels: int) -> tuple[NDArray, NDArray, NDArray | None]:
    """Columns headed x, y, and perhaps z, channel and group; or bare x, y and perhaps z."""
    rows = read_grid(path, TableOptions())
    placed = [i for i, row in enumerate(rows) if sum(map(is_number, row)) >= 2]
    roles: list[str | None] = ["x", "y", "z"]
    headers = (
        [
            [_ROLES.get(key(c).split(" ")[0].removesuffix("_um")) for c in row]
            for row in rows[: placed[0]]
        ]
        if placed
        else []
    )
    roles = next((header for header in headers if "x" in header), roles)
    columns = dict(zip(roles, zip(*(rows[i] for i in placed), strict=True), strict=False))
    axes = [list(columns[axis]) for axis in "xyz" if any(c != "" for c in columns.get(axis, ()))]
    places = (
        numbers([cell for axis in axes for cell in axis], None).reshape(len(axes), len(placed)).T
    )
    if (
        len(axes) < 2
        or not np.isfinite(places).all()
        or (not headers and len(axes) < sum(c != "" for c in rows[0]))
    ):
        raise ValueError(
            f"{path} is no table of positions; give each channel a row, with x and y in micrometres"
        )
    if "channel" in columns:
        channels = np.nan_to_num(numbers(columns["channel"], None), nan=-1).astype(int)
        channels -= len(channels) == n_channels and channels.min() == 1  # counted from 1
    elif len(places) == n_channels:
        channels = np.arange(n_channels)
    else:
        raise ValueError(
            f"{path} has {len(places)} positions for {n_channels} channels; give one for each, or "
            "add a column 'channel'"
        )
    return (
        channels,
        places,
        np.array(list(map(key, columns["group"]))) if "group" in columns else None,
    )
